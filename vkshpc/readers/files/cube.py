"""Gaussian cube files."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from math import prod
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...parallel.backend import Array
from ...potentials.atoms import Atom, atomic_number
from .snapshot import Snapshot, box_axes, check_size
from .text import numbers, text_lines
from .unit_names import mentioned_unit
from .voxels import file_bytes, read_values

INTEGER = re.compile(r"[+-]?\d+")
NEGATIVE_COUNT = "has a negative voxel count, which means Angstrom to some programs and bohr to others"


def _is_counted_vector(line: str, lengths: tuple[int, ...]) -> bool:
    words = line.split()
    return len(words) in lengths and bool(INTEGER.fullmatch(words[0])) and not re.search(r"[a-cf-zA-CF-Z]", line)


def _cube_header(lines: Iterator[str], where: str, first: bool) -> tuple[str, list[Array]] | None:
    """The comments and the four lines of counts and vectors that follow them, or None at the end of the file."""
    seen: list[str] = []
    for line in lines:
        if line.strip() or len(seen) < 2:
            seen.append(line)
        axes_follow = len(seen) >= 4 and all(_is_counted_vector(row, (4,)) for row in seen[-3:])
        if axes_follow and _is_counted_vector(seen[-4], (4, 5)):
            return "".join(seen[:-4]), [numbers(row, where) for row in seen[-4:]]
        if len(seen) > 10:
            break
    if first:
        raise InputError(f"{where}: is not a cube file: lines 3 to 6 must each hold a count and three numbers")
    if "".join(seen).strip():
        raise InputError(
            f"{where}: is not a whole cube: the file is truncated, or has more values than its header claims"
        )
    return None


def _after_atoms(lines: Iterator[str], atoms: int, where: str, notes: list[str], found: list[Atom]) -> Iterator[str]:
    """Add the atoms to `found`, and skip the list of orbitals that a negative atom count announces."""
    filled = (line for line in lines if line.strip())
    for listed, line in enumerate(islice(filled, abs(atoms))):
        if not re.fullmatch(r"\s*([+-]?\d+([.,]0*)?|[A-Z][a-z]?)(\s+\S+){3,4}\s*", line):
            notes.append(f"{where}: its header counts {abs(atoms)} atoms, but it lists {listed}")
            return chain([line], lines)
        label, *figures = line.split()
        *_, charge, x, y, z = 0.0, *numbers(" ".join(figures), where)
        found.append(Atom(atomic_number(label), charge if 0 < charge < 200 else 0.0, (x, y, z)))
    if atoms >= 0:
        return lines
    words = (line := next(filled, "")).split()
    if not (words and all(map(INTEGER.fullmatch, words)) and int(words[0]) > 0):
        return chain([line], lines)
    if int(words[0]) > 1:
        raise InputError(f"{where}: has several values a voxel ({words[0]} orbitals); a density has one")
    return lines


def read_cubes(path: Path) -> Iterator[Snapshot]:
    """One cube, or several appended to one file. z runs fastest."""
    with text_lines(path) as lines:
        count = 0
        while found := _cube_header(lines, where := f"{path}, cube {count + 1}" if count else str(path), not count):
            title, header = found
            (atoms, *origin), box = header[0][:4], np.array(header[1:])
            if len(header[0]) == 5 and header[0][4] != 1:
                raise InputError(f"{where}: has several values a voxel ({header[0][4]:g}); a density has one")
            shape, notes = tuple(abs(int(points)) for points in box[:, 0]), list[str]()
            check_size(shape, where, file_bytes(path))
            axes, directions = box_axes(np.array(origin), box[:, 1:], shape, where)
            listed: list[Atom] = []
            values = read_values(_after_atoms(lines, int(atoms), where, notes, listed), prod(shape), where)
            stated = {kind: unit for kind in ("length", "values") if (unit := mentioned_unit(kind, title))}
            doubt = NEGATIVE_COUNT if box[:, 0].min() < 0 and "length" not in stated else None
            snapshot = Snapshot(where, values.reshape(shape), axes, None, stated, "bohr", doubt, atoms=listed)
            snapshot.notes, snapshot.title, snapshot.directions = notes, title, directions
            yield snapshot
            count += 1
