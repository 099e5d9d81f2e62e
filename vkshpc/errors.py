"""The errors that users see. Each is raised on all ranks at once."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

# An option that Python callers know as a keyword, with the value that a message gives it.
SWITCH = re.compile(
    r"(?<![^ (])--(overwrite|resume|currents|change|hard-walls|error-bars|adiabatic|parts)(?: on)?(?![^ ,;)])"
)
OPTION = re.compile(
    r"(?<![^ (])--(v-ext|interaction|store-every|checkpoint-every|checkpoint-minutes|max-minutes|max-change|"
    r"tolerance|gauge|solver|scheme|method|start|stop|limit|absorber|shots|cutoff|spin|along|cut|count|"
    r"xc|hopping|dt|step|limits|value-range)(?![^ ,;:)])"
)


class _Reworded(BaseException):
    """Messages are written for the command line, and `str` rewords them for Python."""

    @property
    def _with_flags(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        message = SWITCH.sub(lambda found: f"{found[1].replace('-', '_')}=True", self._with_flags)
        return OPTION.sub(lambda found: found[1].replace("-", "_"), message)


class VkshpcError(_Reworded, Exception):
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


class Cancelled(_Reworded, KeyboardInterrupt):
    """Ctrl-C, once all ranks have stopped for it."""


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
        message = error._with_flags
        raise error if message.startswith((f"{name}: ", f"{name}, ")) else InputError(f"{name}: {message}") from None
