"""Gaussian basis sets, by name or from a file, in PySCF's layout."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...extras import extra
from ...potentials.atoms import SYMBOLS
from .ions import file_and_name, small_text
from .text import numbers

SHELL = re.compile("SP|[SPDFGHI]")


def _named(name: str, symbol: str) -> Any:
    """CP2K's TZV2P-GTH-q1 is PySCF's gth-tzv2p."""
    alias = re.sub(r"(?i)^(.*)-gth(-q\d+)?$", r"gth-\1", name)
    basis = extra("pyscf.gto.basis")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return basis.load(alias, symbol) if re.fullmatch(r"[\w+*(),-]+", name) else None
    except (RuntimeError, LookupError, OSError, ValueError):
        return None


def _from_file(path: Path, name: str, symbol: str) -> Any:
    """In CP2K's layout an element has one header a set, and in NWChem's one a shell.

    PySCF would evaluate a line as Python, so it gets only the numbers.
    """
    entries: list[tuple[list[str], list[str]]] = []
    for line in filter(None, (line.split("#")[0].strip() for line in small_text(path).splitlines())):
        if line[0].isalpha():
            entries.append((line.upper().split(), []))
        elif entries and entries[-1][0][0] == symbol.upper():
            entries[-1][1].append(" ".join(f"{value:.17g}" for value in numbers(line, str(path))))
    own = [(words[1:], rows) for words, rows in entries if words[0] == symbol.upper() and words[1:]]
    basis, by_shell = extra("pyscf.gto.basis"), all(SHELL.fullmatch(words[0]) for words, _ in own)
    own = [(words, rows) for words, rows in own if by_shell or not name or name.upper() in words]
    if len(own) > 1 and not by_shell:
        names = ", ".join(words[-1] for words, _ in own[:8])
        raise InputError(f"{path}: has several basis sets for {symbol}; choose as {path}:NAME from {names}")
    text = "\n".join(line for words, rows in own for line in (f"{symbol} {words[0] if by_shell else 'set'}", *rows))
    try:
        return (basis.parse_nwchem if by_shell else basis.parse_cp2k).parse(text) if own else None
    except (RuntimeError, LookupError, ValueError, StopIteration):
        raise InputError(f"{path}: its numbers for {symbol} are no basis set in CP2K's or NWChem's layout") from None


def read_basis(sources: Sequence[str], elements: Sequence[int], option: str = "--basis") -> dict[str, Any]:
    """For each element, from the first source that has it."""
    found = {}
    for symbol in (SYMBOLS[number] for number in elements):
        places = ((*file_and_name(source), source) for source in sources)
        sets = (
            _from_file(path, name, symbol) if path.exists() else _named(source, symbol) for path, name, source in places
        )
        if (first := next(filter(None, sets), None)) is None:
            raise InputError(
                f"{option}: {' '.join(sources)}: is no file, and no set of PySCF, with a basis for {symbol}"
            )
        found[symbol] = first
    return found
