"""Densities in text tables: frames by points, rows of t, x, n, or one file of x, n rows a frame (as from Octopus)."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..lattice.grid import AXIS_NAMES
from ..parallel.backend import Array
from .cells import cell_value, column_name, read_cells
from .snapshot import Snapshot, check_size, unrounded

TIME_NAMES, INDEX_NAMES = ("t", "time"), ("", "index", "unnamed: 0", "frame", "step")
DENSITY_NAMES = ("n", "density", "rho", "re")
OTHER_UNITS = re.compile(r"[(\[/]\s*(fs|as|ps|nm|a|å|ang|angstrom)\s*[)\]]?\s*$", re.IGNORECASE)


def _counts_rows(column: Array) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _on_grid(coordinates: Array, values: Array, where: str, fill: bool) -> Snapshot:
    """Scatter rows in any order on their product grid. Octopus leaves out points beyond its box."""
    axes, indices = zip(*(np.unique(column, return_inverse=True) for column in coordinates.T), strict=True)
    check_size(shape := tuple(map(len, axes)), where)
    field, counts = np.zeros(shape), np.zeros(shape, int)
    field[indices] = values
    np.add.at(counts, indices, 1)
    if counts.max() > 1:
        raise InputError(f"{where}: a grid point appears more than once")
    if not fill and counts.min() == 0:
        raise InputError(f"{where}: {(counts == 0).sum()} grid points have no row; the file is truncated or not a grid")
    return Snapshot(where, field, tuple(unrounded(axis) for axis in axes))


def _long_columns(names: list[str] | None, rows: Array, one_frame: bool) -> tuple[int | None, list[int], int] | None:
    """The columns of time, coordinates and density, if each row holds one point."""
    if names and (coordinates := [names.index(name) for name in AXIS_NAMES if name in names]):
        time = next((k for k, name in enumerate(names) if name in TIME_NAMES), None)
        rest = [k for k, name in enumerate(names) if k != time and k not in coordinates and name not in INDEX_NAMES]
        density = [k for k in rest if names[k] in DENSITY_NAMES] or rest
        if len(density) == 1:
            return time, coordinates, density[0]
        if time is not None:
            raise InputError(f"none of its columns {', '.join(names)} is clearly the density; name that one 'n'")
        return None
    if not 2 <= rows.shape[1] <= 5:
        return None
    keys = next(
        (k for k in range(1, rows.shape[1]) if len(np.unique(rows[:, :k], axis=0)) == len(rows)), rows.shape[1] - 1
    )
    if one_frame or rows.shape[1] == 2:
        return None, list(range(keys)), keys
    return (0, list(range(1, keys)), keys) if keys > 1 else None


def _conserves(frames: Array) -> float:
    totals = frames.sum(1)
    return float(np.ptp(totals) / max(abs(totals).max(), 1e-300))


def _is_label(column: Array, rest: Array) -> bool:
    """Whether a first column is a time or an index: it increases, and the rest keeps its sum without it."""
    return (
        len(column) > 1
        and bool((np.diff(column) > 0).all())
        and np.ptp(rest.sum(1)) < 0.1 * np.ptp(column) > 1e-3 * abs(rest).max()
    )


def _is_ruler(row: Array) -> bool:
    steps = np.diff(row)
    return len(row) > 3 and steps.min() > 0 and np.ptp(steps) < 0.1 * steps.mean()


def _labels(cells: list[str]) -> Array | None:
    """The numbers in a header such as `-8, -7.9` or `x=-8, x=-7.9`."""
    values = [cell_value(cell.rpartition("=")[2]) for cell in cells]
    return None if None in values else np.array(values, float)


def _wide(path: Path, header: list[str] | None, rows: Array, transpose: bool) -> Iterator[Snapshot]:
    """A matrix with perhaps a label for each row and each column."""
    name, row_labels = column_name(header[0]) if header else "", None
    if header is None and len(rows) > 1 and _is_ruler(rows[0, 1:]):
        header, rows = [str(value) for value in rows[0]], rows[1:]
    while name in (*TIME_NAMES, "x") or _is_label(rows[:, 0], rows[:, 1:]) or (transpose and _is_ruler(rows[:, 0])):
        transpose = transpose or name == "x"
        if name in (*TIME_NAMES, "x") or not _counts_rows(rows[:, 0]):
            row_labels = rows[:, 0]
        rows, header = rows[:, 1:], header and header[1:]
        name = column_name(header[0]) if header else ""
    column_labels = _labels(header) if header else None
    if column_labels is not None and _counts_rows(column_labels):
        column_labels = None
    frames, times, axis = (rows.T, column_labels, row_labels) if transpose else (rows, row_labels, column_labels)
    if _conserves(frames) > 0.1 and min(_conserves(frames.T), _conserves(frames.T[1:])) < 0.01:
        raise InputError(f"{path}: its {'rows' if transpose else 'columns'} look like the frames; toggle --transpose")
    check_size(frames.shape[1:], str(path))
    axes = None if axis is None else (unrounded(axis),)
    for k, frame in enumerate(frames):
        yield Snapshot(f"{path}, frame {k}", frame, axes, None if times is None else float(times[k]))


def read_table(path: Path, one_frame: bool, transpose: bool) -> Iterator[Snapshot]:
    header, rows = read_cells(path)
    stated = [f"{path}: column '{cell}' names a unit" for cell in header or [] if OTHER_UNITS.search(cell)]
    for snapshot in _snapshots(path, header, rows, one_frame, transpose):
        snapshot.foreign_units = stated
        yield snapshot


def _snapshots(
    path: Path, header: list[str] | None, rows: Array, one_frame: bool, transpose: bool
) -> Iterator[Snapshot]:
    if 2 < rows.shape[1] <= 6 and _counts_rows(rows[:, 0]) and (not header or column_name(header[0]) in INDEX_NAMES):
        rows, header = rows[:, 1:], header and header[1:]
    names = header and [column_name(cell) for cell in header]
    try:
        columns = None if transpose else _long_columns(names, rows, one_frame)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if rows.shape[1] == 1:
        yield Snapshot(str(path), rows[:, 0])
    elif columns is None:
        yield from _wide(path, header, rows, transpose)
    elif columns[0] is None:
        yield _on_grid(rows[:, columns[1]], rows[:, columns[2]], str(path), fill="re" in (names or []))
    else:
        rows = rows[np.argsort(rows[:, columns[0]], kind="stable")]
        times, starts = np.unique(rows[:, columns[0]], return_index=True)
        for time, frame in zip(times, np.split(rows, starts[1:]), strict=True):
            snapshot = _on_grid(frame[:, columns[1]], frame[:, columns[2]], f"{path}, t = {time:g}", fill=False)
            snapshot.time = float(time)
            yield snapshot
