"""Libraries that only some commands need."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from .errors import InputError

# The extra that has each package, if it has another name.
EXTRAS = {"ase": "ions", "upf_tools": "ions", "spglib": "ions"}


@contextmanager
def without_gpaw() -> Iterator[None]:
    """ASE would import GPAW as a plugin. That waits for all ranks, and so hangs where one of them works alone."""
    if hidden := "gpaw" not in sys.modules:
        sys.modules["gpaw"] = None  # type: ignore[assignment]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        if hidden:
            del sys.modules["gpaw"]


def extra(name: str) -> Any:
    """A module of an optional package."""
    try:
        with without_gpaw():
            return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        needed = EXTRAS.get(package, package)
        raise InputError(
            f"this needs {'PySCF' if package == 'pyscf' else package}: install vkshpc with its [{needed}] extra, "
            f"as by `pip install '.[{needed}]'` in its folder"
        ) from None
