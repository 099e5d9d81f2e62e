"""Gaussian basis sets, by name or from a file, in PySCF's layout."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...extras import extra
from ...parallel.backend import Array
from ...potentials.atoms import SYMBOLS
from ..programs.pyscf import named_species
from .ions import file_and_name, small_text
from .text import numbers

SHELL = re.compile("SP|[SPDFGHI]")
CP2K_NAME = re.compile(r"(.*-GTH)(?:-q(\d+))?", re.IGNORECASE)


def _loaded(name: str, symbol: str) -> Any:
    basis = extra("pyscf.gto.basis")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return basis.load(name, symbol) if re.fullmatch(r"[\w+*(),-]+", name) else None
    except (RuntimeError, LookupError, OSError, ValueError):
        return None


def _named(name: str, symbol: str, valence: int | None) -> Any:
    """In CP2K's names, -q2 picks the set for two valence electrons. PySCF calls CP2K's TZV2P-GTH gth-tzv2p.

    A name whose suffix is another element's stands for its family's set with this element's `valence`.
    """
    if not (found := CP2K_NAME.fullmatch(name)):
        return _loaded(name, symbol)
    family, suffix = found[1].upper(), found[2]
    alias = f"gth-{family.removesuffix('-GTH')}"
    if suffix is None:
        return _loaded(alias, symbol) or _loaded(family, symbol)
    exact = _loaded(f"{family}-q{suffix}", symbol) or _loaded(f"{family}-q{valence}", symbol)
    # A set without a suffix is for the usual pseudopotential.
    return exact or (_loaded(alias, symbol) if valence in (None, named_species("gth-pade", symbol).charge) else None)


def _announced(rows: list[Array]) -> list[Array]:
    """CP2K reads as many sets, rows and columns as an entry announces, and ignores any more."""
    kept, rest = [rows[0][:1]], iter(rows[1:])
    for _ in range(int(rows[0][0])):
        _, lowest, highest, exponents, *counts = (header := next(rest))
        columns = int(sum(counts := counts[: int(highest - lowest) + 1]))
        kept += [header[: 4 + len(counts)], *(next(rest)[: 1 + columns] for _ in range(int(exponents)))]
    return kept


def _from_file(path: Path, name: str, symbol: str) -> Any:
    """In CP2K's layout an element has one header a set, and in NWChem's one a shell.

    PySCF would evaluate a line as Python, so it gets only the numbers.
    """
    entries: list[tuple[list[str], list[Array]]] = []
    for line in filter(None, (line.split("#")[0].strip() for line in small_text(path).splitlines())):
        if line[0].isalpha():
            entries.append((line.upper().split(), []))
        elif entries and entries[-1][0][0] == symbol.upper():
            # Labels such as 2s may follow a set's numbers.
            entries[-1][1].append(numbers(re.sub(r"(\s+\d[spdfg])+$", "", line), str(path)))
    own = [(words[1:], rows) for words, rows in entries if words[0] == symbol.upper() and words[1:]]
    basis, by_shell = extra("pyscf.gto.basis"), all(SHELL.fullmatch(words[0]) for words, _ in own)
    own = [(words, rows) for words, rows in own if by_shell or not name or name.upper() in words]
    if len(own) > 1 and not by_shell:
        names = ", ".join(words[-1] for words, _ in own[:8])
        raise InputError(f"{path}: has several basis sets for {symbol}; choose as {path}:NAME from {names}")
    try:
        lines = []
        for words, rows in own:
            lines.append(f"{symbol} {words[0] if by_shell else 'set'}")
            lines += (" ".join(f"{value:.17g}" for value in row) for row in (rows if by_shell else _announced(rows)))
        text = "\n".join(lines)
        return (basis.parse_nwchem if by_shell else basis.parse_cp2k).parse(text) if own else None
    except (RuntimeError, LookupError, ValueError, OverflowError, StopIteration):
        raise InputError(f"{path}: its numbers for {symbol} are no basis set in CP2K's or NWChem's layout") from None


def read_basis(
    sources: Sequence[str], elements: Sequence[int], option: str = "--basis", valences: Mapping[int, int] | None = None
) -> dict[str, Any]:
    """For each element, from the first source that has it. `valences` are the electrons of any pseudopotentials."""
    found = {}
    for symbol, valence in ((SYMBOLS[number], (valences or {}).get(number)) for number in elements):
        places = ((*file_and_name(source), source) for source in sources)
        sets = (
            _from_file(path, name, symbol) if path.exists() else _named(source, symbol, valence)
            for path, name, source in places
        )
        if (first := next(filter(None, sets), None)) is None:
            raise InputError(
                f"{option}: {' '.join(sources)}: is no file, and no set of PySCF, with a basis for {symbol}"
            )
        found[symbol] = first
    return found
