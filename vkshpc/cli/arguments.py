"""Splitting a command line between vkshpc and PETSc, with errors that suggest the right option."""

import argparse
import logging
import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from ..errors import InputError, suggestion

PETSC_OPTION = re.compile(
    r"-(info|(ksp|pc|mg|sub|phase|static|window|eps|st|bv|ds|mat|vec|sf|log|options|malloc|memory|on_error|fp|use)_\w+)"
)
LONG_RUN = ("stop", "resume", "overwrite", "checkpoint_every", "checkpoint_minutes", "max_minutes")


class Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            name = action.option_strings[-1] if action.option_strings else "command"
            raise InputError(f"{name}: unknown value '{value}'; {suggestion(str(value), map(str, action.choices))}")

    def separate(self, words: Sequence[str]) -> tuple[list[str], list[str]]:
        """Our own words, and PETSc's. Values are tied to their options, so that they may start with a minus."""
        ours: list[str] = []
        petsc: list[str] = []
        remaining, known = list(words), self._option_string_actions
        while remaining:
            word = remaining.pop(0)
            if word == "--":
                return [*ours, word, *remaining], petsc
            if PETSC_OPTION.fullmatch(word):
                # PETSc would take a file name after a flag such as -log_view as its output.
                has_value = remaining and not re.match(r"-\D|[^:]*\.(h5|hdf5|toml)$", remaining[0])
                petsc += [word, remaining.pop(0)] if has_value else [word]
            elif word in known and known[word].nargs is None and remaining and remaining[0] not in known:
                ours.append(f"{known[word].option_strings[-1]}={remaining.pop(0)}")
            elif re.match(r"-\D", word) and word.partition("=")[0] not in known:
                close = get_close_matches("--" + word.partition("=")[0].lstrip("-"), known, n=1)
                self.error(f"unknown option '{word}'" + (f"; did you mean '{close[0]}'?" if close else ""))
            else:
                ours.append(word)
        return ours, petsc


def finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def numbers(text: str) -> list[float]:
    return [finite(word) for word in text.split(",")]


def occupations(text: str) -> list[float]:
    """`2,2,1`, or `5*2,1` for five doubly occupied orbitals and a single one."""
    pieces = (word.rpartition("*") for word in text.split(","))
    return [finite(value) for count, _, value in pieces for _ in range(min(int(count or 1), 10**6))]


def ranges(text: str) -> list[tuple[float, float]]:
    pairs = (word.split(":") for word in text.split(","))
    return [(float(low or "-inf"), float(high or "inf")) for low, high in pairs]


def points(text: str) -> list[list[float]]:
    return [numbers(word) for word in re.split("[:;]", text)]


def names(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def picked(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those that have a value."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def unused(options: argparse.Namespace, circumstance: str, *names: str) -> None:
    for name in picked(options, *names):
        logging.getLogger("vkshpc").warning(f"--{name.replace('_', '-')} is not used {circumstance}")
