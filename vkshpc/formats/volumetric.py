"""Gaussian cube files and XSF data grids."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, islice
from math import prod
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..inputs.text import numbers, text_lines
from ..parallel.backend import Array
from .snapshot import Snapshot, box_axes, check_size

WHOLE = re.compile(r"[+-]?\d+")
DATAGRID = re.compile(r"\s*(?:BEGIN_)?DATAGRID_?([23])D", re.IGNORECASE)
BATCH_CHARACTERS = 2**20


def _file_bytes(path: Path) -> int | None:
    return None if path.suffix == ".gz" else path.stat().st_size


def _values(lines: Iterator[str], count: int, where: str) -> Array:
    """Exactly `count` numbers, however many there are on a line. They must end with a line."""
    pieces, found, last = [], 0, ""
    while found < count:
        # A value takes at least two characters, so this batch cannot run into the next frame.
        batch, room = [], min(2 * (count - found), BATCH_CHARACTERS)
        for line in lines:
            if line.lstrip()[:4].upper() == "END_":
                lines = iter(())
                break
            batch.append(line)
            if (room := room - len(line)) <= 1:
                break
        if not batch:
            raise InputError(f"{where}: is truncated: it holds {found} of the {count} values that its header claims")
        pieces.append(numbers(text := "".join(batch), where))
        found, last = found + len(pieces[-1]), (last + text)[-200:]
    if found > count:
        raise InputError(f"{where}: holds more values than the {count} that its header claims; several values a voxel?")
    *others, final = (len(word.lstrip("+-")) for word in last.split()[-4:])
    if not last[-1].isspace() and len(set(others)) == 1 and final < others[0] > 8:
        raise InputError(f"{where}: is truncated in its last value")
    return np.concatenate(pieces)


def _is_counted_vector(line: str, lengths: tuple[int, ...]) -> bool:
    words = line.split()
    return len(words) in lengths and bool(WHOLE.fullmatch(words[0])) and not re.search(r"[a-cf-zA-CF-Z]", line)


def _cube_header(lines: Iterator[str], where: str, first: bool) -> list[Array] | None:
    """The four lines of counts and vectors that follow the comments, or None at the end of the file."""
    seen: list[str] = []
    for line in lines:
        if line.strip() or len(seen) < 2:
            seen.append(line)
        if (
            len(seen) >= 4
            and _is_counted_vector(seen[-4], (4, 5))
            and all(_is_counted_vector(row, (4,)) for row in seen[-3:])
        ):
            return [numbers(row, where) for row in seen[-4:]]
        if len(seen) > 10:
            break
    if first:
        raise InputError(f"{where}: is not a cube file: lines 3 to 6 must each hold a count and three numbers")
    if "".join(seen).strip():
        raise InputError(
            f"{where}: is not a whole cube: the file is truncated, or has more values than its header claims"
        )
    return None


def _after_atoms(lines: Iterator[str], atoms: int, where: str, notes: list[str]) -> Iterator[str]:
    """Skip the atoms, and the list of orbitals that a negative atom count announces."""
    filled = (line for line in lines if line.strip())
    for listed, line in enumerate(islice(filled, abs(atoms))):
        if not re.fullmatch(r"\s*([+-]?\d+([.,]0*)?|[A-Z][a-z]?)(\s+\S+){3,4}\s*", line):
            notes.append(f"{where}: its header counts {abs(atoms)} atoms, but it lists {listed}")
            return chain([line], lines)
    if atoms >= 0:
        return lines
    words = (line := next(filled, "")).split()
    if not (words and all(map(WHOLE.fullmatch, words)) and int(words[0]) > 0):
        return chain([line], lines)
    if int(words[0]) > 1:
        raise InputError(f"{where}: has several values a voxel ({words[0]} orbitals); a density has one")
    return lines


def read_cubes(path: Path) -> Iterator[Snapshot]:
    """One cube, or several appended to one file. z runs fastest."""
    with text_lines(path) as lines:
        count = 0
        while header := _cube_header(lines, where := f"{path}, cube {count + 1}" if count else str(path), not count):
            (atoms, *origin), box = header[0][:4], np.array(header[1:])
            if len(header[0]) == 5 and header[0][4] != 1:
                raise InputError(f"{where}: has several values a voxel ({header[0][4]:g}); a density has one")
            shape, notes = tuple(abs(int(points)) for points in box[:, 0]), list[str]()
            check_size(shape, where, _file_bytes(path))
            axes = box_axes(np.array(origin), box[:, 1:], shape, where)
            values = _values(_after_atoms(lines, int(atoms), where, notes), prod(shape), where).reshape(shape)
            yield Snapshot(where, values, axes, unit="ambiguous" if box[:, 0].min() < 0 else "bohr", notes=notes)
            count += 1


def read_xsf(path: Path) -> Iterator[Snapshot]:
    """Each data grid is a frame. Its spanning vectors reach the last point, in Angstrom, and x runs fastest."""
    count, periodic = 0, False
    with text_lines(path) as all_lines:
        lines = (line for line in all_lines if line.strip() and not line.lstrip().startswith("#"))
        for line in lines:
            periodic = periodic or line.strip().upper() in ("CRYSTAL", "SLAB", "POLYMER")
            if not (start := DATAGRID.match(line)):
                continue
            dimension, count = int(start[1]), count + 1
            where = f"{path}, grid {count}" if count > 1 else str(path)
            header: Array = np.empty(0)
            for row in lines:
                if len(header := np.append(header, numbers(row, where))) >= 4 * dimension + 3:
                    break
            if len(header) != 4 * dimension + 3 or not (np.isfinite(header).all() and header[:dimension].min() >= 2):
                raise InputError(
                    f"{where}: its data grid must start with {dimension} counts, an origin and {dimension} vectors"
                )
            shape = tuple(int(points) for points in header[:dimension])
            check_size(shape, where, _file_bytes(path))
            origin, spans = header[dimension : dimension + 3], header[dimension + 3 :].reshape(dimension, 3)
            axes = box_axes(origin, spans / (np.array(shape)[:, None] - 1), shape, where)
            snapshot = Snapshot(
                where, _values(lines, prod(shape), where).reshape(shape, order="F"), axes, unit="angstrom"
            )
            if not next(lines, "").lstrip().upper().startswith("END_"):
                raise InputError(f"{where}: END_DATAGRID does not follow its values; it is truncated or has too many")
            yield _without_periodic_copies(snapshot, axes) if periodic else snapshot
    if not count:
        raise InputError(f"{path}: holds no DATAGRID_2D or DATAGRID_3D")


def _without_periodic_copies(snapshot: Snapshot, axes: tuple[Array, ...]) -> Snapshot:
    """The grid of a periodic system repeats its first plane as its last."""
    values = snapshot.values
    kept = tuple(
        slice(-1 if np.array_equal(values.take(0, k), values.take(-1, k)) else None) for k in range(values.ndim)
    )
    snapshot.values, snapshot.axes = values[kept], tuple(axis[part] for axis, part in zip(axes, kept, strict=True))
    return snapshot
