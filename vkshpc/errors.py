"""The errors that users see. Each is raised on all ranks at once."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class VkshpcError(Exception):
    """A failure with a known cause, such as a full disk or a solver that did not converge."""

    exit_status = 1


class InputError(VkshpcError):
    """A file, an argument or the installation cannot be used as it is."""

    exit_status = 2


class SolverError(VkshpcError):
    """A PETSc or SLEPc solver broke down, or did not converge."""


class NotFollowedError(VkshpcError):
    """No potential was found that reproduces the density. `result` holds the frames before that, if any."""

    exit_status = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(VkshpcError):
    """A signal ended the run, after a checkpoint. The status is EX_TEMPFAIL of sysexits.h."""

    exit_status = 75


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    known = list(known)
    close = get_close_matches(word, [name for name in known if word[:2] == name[:2]], n=1)
    close = close or get_close_matches(word, known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


def reason(error: Exception) -> str:
    """An I/O error in few words; HDF5's own run to several lines."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else " ".join(str(error).split())[:200]


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Start the message of bad input found in this block with the file's name."""
    try:
        yield
    except InputError as error:
        raise error if str(error).startswith(f"{name}: ") else InputError(f"{name}: {error}") from None
