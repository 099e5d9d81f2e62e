"""Libraries that only some commands need."""

from importlib import import_module
from typing import Any

from .errors import InputError


def extra(name: str) -> Any:
    """A module of PySCF or TREXIO, whose extras have their names."""
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(
            f"this needs {'PySCF' if package == 'pyscf' else package}: install vkshpc with its [{package}] extra, "
            f"as by `pip install '.[{package}]'` in its folder"
        ) from None
