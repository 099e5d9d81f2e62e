"""VASP's CHGCAR and CHG: a cell in Angstrom, atoms, and the density times the cell's volume, with x fastest."""

import re
from collections.abc import Iterator
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...potentials.atoms import Atom, atomic_number
from .snapshot import Snapshot, box_axes, check_size
from .text import numbers, text_lines
from .voxels import file_bytes, read_values

COUNTS = re.compile(r"(\s*\d{1,6}(?!\d))+\s*")
COORDINATES = re.compile(r"\s*(direct|cartesian|selective|[dck]\s*$)", re.IGNORECASE)


def is_chgcar(path: Path) -> bool:
    """By its layout, since these files have any names."""
    with text_lines(path) as lines:
        head = [line[:200] for line in islice(lines, 8)]
    return (
        len(head) == 8
        and all(len(line.split()) == 3 for line in head[2:5])
        and any(COUNTS.fullmatch(head[k]) and COORDINATES.match(head[k + 1]) for k in (5, 6))
    )


def read_chgcar(path: Path) -> Iterator[Snapshot]:
    where = str(path)
    with text_lines(path) as lines:
        _, factors, *vectors, line = islice(lines, 6)
        scale, cell = numbers(re.split("[!#]", factors)[0], where), numbers("".join(vectors), where).reshape(3, 3)
        if len(scale) not in (1, 3) or not abs(np.linalg.det(cell) * scale.prod()) > 0:
            raise InputError(f"{where}: lines 2 to 5 must give a scale and a cell with a volume")
        # A negative scale is the volume itself.
        cell *= (scale := scale if scale[0] > 0 else abs(scale[:1] / np.linalg.det(cell)) ** (1 / 3))
        symbols, counts = ([], line) if COUNTS.fullmatch(line) else (line.split(), next(lines))
        copies = [int(word) for word in counts.split()]
        if (mode := next(lines).lstrip()[:1]) in "Ss":
            mode = next(lines, "").lstrip()[:1]
        *places, sizes = [line.split() for line in islice(filter(str.strip, lines), sum(copies) + 1)] or [[]]
        if len(sizes) != 3 or not all(word.isdecimal() for word in sizes):
            raise InputError(f"{where}: no grid follows its atoms; it is a POSCAR, which holds no density")
        if len(positions := numbers(" ".join(word for row in places for word in row[:3]), where)) != 3 * sum(copies):
            raise InputError(f"{where}: must list three coordinates for each of its {sum(copies)} atoms")
        positions = positions.reshape(-1, 3) * scale if mode in "CcKk" else positions.reshape(-1, 3) @ cell
        elements = [atomic_number(symbol) for symbol, count in zip(symbols, copies, strict=False) for _ in range(count)]
        atoms = [Atom(number, 0.0, tuple(place)) for number, place in zip(elements, positions, strict=False)]
        shape = tuple(map(int, sizes))
        check_size(shape, where, file_bytes(path))
        axes, directions = box_axes(np.zeros(3), cell / np.array(shape)[:, None], shape, where)
        values = read_values(lines, prod(shape), where).reshape(shape, order="F") / abs(np.linalg.det(cell))
        more = any(line.split() == sizes for line in lines)
    notes = [f"{where}: not used: the grids after its first, such as the magnetisation"] * more
    units = {"length": "Angstrom", "values": "1/A^3"}
    yield Snapshot(where, values, axes, None, units, kinetic="fourier", atoms=atoms, notes=notes, directions=directions)
