"""Densities in text tables: which columns hold what, and frames from rows that each hold one point."""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, suggestion
from ...parallel.backend import Array
from ...space.grid import AXIS_NAMES
from .grouping import cell_value
from .snapshot import DENSITY_NAMES, TIME_NAMES, Hints, Snapshot, check_size, unrounded
from .table_cells import Table, read_cells
from .table_matrices import counts_rows, holds_frames, is_ruler, read_matrix
from .unit_names import ENERGIES, LENGTHS, known_unit, mentioned_unit, split_unit

INDEX_NAMES = ("", "index", "unnamed: 0", "frame", "step")
# A column with such a word in its name is at most a part of the density.
PARTIAL = re.compile(r"up|down|dn|alpha|beta|spin|err|std|diff|delta|dot|core|\d")


class Columns(NamedTuple):
    time: int | None
    coordinates: list[int]
    values: int


def _on_grid(coordinates: Array, values: Array, where: str, fill: bool) -> Snapshot:
    """Scatter rows in any order on their product grid. Octopus leaves out points beyond its box."""
    axes, indices = zip(*(np.unique(column, return_inverse=True) for column in coordinates.T), strict=True)
    missing = prod(shape := tuple(map(len, axes))) - len(values)
    if missing > (20 * len(values) if fill else 0):
        raise InputError(
            f"{where}: its {len(values)} rows do not fill the {' x '.join(map(str, shape))} grid of their "
            "coordinates; rows are missing, or the grid is not rectangular, which is not supported"
        )
    check_size(shape, where)
    field = np.full(shape, np.nan)
    field[indices] = values
    if np.isfinite(field).sum() < len(values):
        raise InputError(f"{where}: a grid point appears more than once")
    return Snapshot(where, np.nan_to_num(field, copy=False), tuple(unrounded(axis) for axis in axes))


def _chosen(table: Table, column: str) -> int:
    """By its name, with or without its unit, or by its number from 1."""
    header = table.header or []
    for names in (header, [split_unit(cell)[0] for cell in header]):
        if not column.isdigit() and (found := [k for k, name in enumerate(names) if name in (column, column.lower())]):
            return found[0]
    if column.isdigit() and 1 <= int(column) <= table.rows.shape[1]:
        return int(column) - 1
    advice = suggestion(column, filter(None, header)) if any(header) else "it has no header, so give a number"
    raise InputError(f"{table.path}: has no column '{column}' among its {table.rows.shape[1]}; {advice}")


def _ask(table: Table, candidates: list[int]) -> InputError:
    listed = ", ".join(map(table.title, candidates[:12]))
    return InputError(f"{table.path}: the values may be in any of {listed}; choose one with --column")


def _by_name(table: Table, names: dict[int, str], hints: Hints) -> Columns | None:
    """None if the other columns are the frames."""
    coordinates = [k for axis in AXIS_NAMES for k, name in names.items() if name == axis]
    time = next((k for k, name in names.items() if name in TIME_NAMES), None)
    if hints.column:
        return Columns(time, coordinates, _chosen(table, hints.column))
    rest = [k for k, name in names.items() if k != time and k not in coordinates and name not in INDEX_NAMES]
    exact = [k for k in rest if names[k] in (*hints.names, "re")]
    numeric = [k for k in rest if k not in table.text]
    similar = [k for k in numeric if set(re.split(r"[\W_]", names[k])) & set(hints.names)]
    similar = similar if len(similar) == 1 and not PARTIAL.search(names[similar[0]]) else []
    if len(found := exact or similar or numeric) == 1:
        return Columns(time, coordinates, found[0])
    if time is None and [names[k] for k in coordinates] == ["x"] and numeric:
        numbered = len({re.sub(r"[-+\d.,]+(e[-+]?\d+)?", "", names[k]) for k in numeric}) == 1
        if numbered or holds_frames(table.rows[:, numeric].T):
            return None
    raise _ask(table, found) if found else InputError(f"{table.path}: has no column besides its coordinates")


def _by_position(table: Table, columns: list[int], hints: Hints) -> Columns | None:
    """The first columns that tell all rows apart are the time and the coordinates. None for a matrix."""
    if len(columns) < 2 or (is_ruler(table.rows[0, columns[1:]]) and not hints.column):
        return None
    table.require(columns[:1])
    rows, keys, codes = table.rows, 0, np.zeros(len(table.rows), np.int64)
    while keys < min(len(columns) - 1, 4) and codes.max() + 1 < len(rows):
        table.require([columns[keys]])
        levels, places = np.unique(rows[:, columns[keys]], return_inverse=True)
        codes, keys = np.unique(codes * len(levels) + places, return_inverse=True)[1], keys + 1
    # A matrix without labels may start with columns of zeros, but they do not make a product grid.
    sizes = [len(np.unique(rows[:, k])) for k in columns[:keys]]
    gridded = keys > 1 and min(sizes[-1], len(rows) // sizes[-1]) > 1 and prod(sizes) <= 2 * len(rows)
    one_line = hints.one_frame and keys == 1 and hints.dimension in (None, 1) and len(columns) <= len(rows)
    if not (hints.column or len(columns) == 2 or gridded or one_line or (len(columns) <= 5 and keys > 1)):
        return None
    keys = max(keys, 1)
    timed = keys > hints.dimension if hints.dimension else keys > 1 and not hints.one_frame
    coordinates, rest = columns[timed:keys], columns[keys:]
    if len(coordinates) > 3:
        raise InputError(f"{table.path}: its rows need over three coordinates to tell them apart; name its columns")
    if hints.column:
        rest = [_chosen(table, hints.column)]
    elif hints.names == DENSITY_NAMES:
        rest = [k for k in rest if np.nanmin(rows[:, k]) > -1e-2 * np.nanmax(rows[:, k])] or rest[:1]
    if len(rest) > 1:
        raise _ask(table, rest)
    return Columns(columns[0] if timed else None, coordinates, rest[0])


def _stated(table: Table, columns: Columns) -> dict[str, str]:
    stated = {}
    kinds = {"time": [] if columns.time is None else [columns.time], "length": columns.coordinates}
    for kind, used in (kinds | {"values": [columns.values]}).items():
        units = [unit for k in used if table.header and (unit := split_unit(table.header[k])[1])]
        if len({known_unit(kind, unit) or unit for unit in units}) > 1:
            raise InputError(f"{table.path}: its coordinates have different units ({', '.join(units)}); convert them")
        if unit := next(iter(units), None) or mentioned_unit(kind, table.preamble):
            stated[kind] = unit
    return stated


def _points(table: Table, columns: Columns, fill: bool) -> Iterator[Snapshot]:
    path, rows, (time, coordinates, values) = table.path, table.rows, columns
    if values in (time, *coordinates):
        raise InputError(f"{path}: {table.title(values)} is a time or a coordinate; choose another with --column")
    table.require([*([] if time is None else [time]), *coordinates, values])
    if time is None:
        yield _on_grid(rows[:, coordinates], rows[:, values], str(path), fill)
        return
    order = np.argsort(rows[:, time], kind="stable")
    times, starts = np.unique(rows[order, time], return_index=True)
    for moment, chosen in zip(times, np.split(order, starts[1:]), strict=True):
        frame = rows[chosen]
        snapshot = _on_grid(frame[:, coordinates], frame[:, values], f"{path}, t = {moment:g}", fill=False)
        snapshot.time = float(moment)
        yield snapshot


def read_table(path: Path, hints: Hints) -> Iterator[Snapshot]:
    table = read_cells(path)
    names = {k: split_unit(cell)[0] for k, cell in enumerate(table.header or [])}
    numeric = [k for k in range(table.rows.shape[1]) if k not in table.text]
    named = bool(set(AXIS_NAMES) & set(names.values()))
    indexed = 2 < len(numeric) <= 6 and names.get(numeric[0], "") in INDEX_NAMES
    indexed = indexed and counts_rows(table.rows[:, numeric[0]])
    if hints.transpose or hints.axis:
        if hints.column:
            raise InputError(f"{path}: --column is for rows that each hold one point, not with --transpose or --axis")
        columns = None
    else:
        columns = _by_name(table, names, hints) if named else _by_position(table, numeric[indexed:], hints)
    if columns is None:
        if hints.column and _chosen(table, hints.column) != numeric[0]:
            raise InputError(f"{path}: has no numbers in column {hints.column}")
        snapshots, stated, unused = read_matrix(table, numeric, hints), {}, table.text
    else:
        first, *labels = [table.header[k] for k in numeric[indexed:]] if table.header else ["no header"]
        if not first and None not in map(cell_value, labels):
            raise InputError(f"{path}, line {table.header_line}: a cell is empty, in column 1")
        snapshots, stated = _points(table, columns, fill=names.get(columns.values) == "re"), _stated(table, columns)
        used = [columns.time, *columns.coordinates, columns.values, *numeric[:indexed]]
        unused = [k for k in range(table.rows.shape[1]) if k not in used and table.rows[:, k].any()]
    notes = [f"{path}: not used: {', '.join(map(table.title, unused))}"] if unused and not hints.column else []
    if columns and named and (own := [names[k] for k in columns.coordinates]) != list(AXIS_NAMES[: len(own)]):
        notes.append(f"{path}: its axes {', '.join(own)} become {', '.join(AXIS_NAMES[: len(own)])}")
    for snapshot in snapshots:
        snapshot.stated, snapshot.notes = snapshot.stated | stated, snapshot.notes + notes
        snapshot.comments = table.preamble * hints.one_frame
        yield snapshot


def read_times(path: Path) -> Snapshot:
    """One row or column of times, or the column of a table that is so named."""
    table = read_cells(path)
    numeric = [k for k in range(table.rows.shape[1]) if k not in table.text]
    columns = [k for k, cell in enumerate(table.header or []) if split_unit(cell)[0] in TIME_NAMES][:1]
    if not columns and len(table.rows) > 1:
        columns = numeric[len(numeric) == 2 and counts_rows(table.rows[:, numeric[0]]) :]
        if len(columns) > 1:
            raise InputError(f"{path}: has {len(columns)} columns; a file of times needs one, or one named 't'")
    table.require(columns := columns or numeric)
    unit = (table.header and split_unit(table.header[columns[0]])[1]) or mentioned_unit("time", table.preamble)
    return Snapshot(str(path), table.rows[:, columns].ravel(), stated={"time": unit} if unit else {})


def read_pair_table(path: Path) -> Array:
    """Two columns, r and w(r), in atomic units."""
    table = read_cells(path)
    if len(numeric := [k for k in range(table.rows.shape[1]) if k not in table.text]) < 2:
        raise InputError(f"{path}: must have two columns, r and w(r)")
    if len(columns := numeric[len(numeric) == 3 and counts_rows(table.rows[:, numeric[0]]) :]) > 2:
        raise InputError(f"{path}: has {len(columns)} columns, and must have two, r and w(r)")
    table.require(columns)
    titles = [table.header[k] for k in columns] if table.header else ["", ""]
    if cell_value(titles[1]) is not None and cell_value(titles[0]) is None:
        raise InputError(f"{path}, line {table.header_line}: '{titles[0]}' is not a number")
    if split_unit(titles[1])[0] == "r":
        columns.reverse()
    factors = []
    for column, kind, units in zip(columns, ("length", "energy"), (LENGTHS, ENERGIES), strict=True):
        spelled = table.header and split_unit(table.header[column])[1]
        if spelled and spelled != "r" and not known_unit(kind, spelled):
            raise InputError(f"{path}: gives its {kind} in '{spelled}', an unknown unit")
        factors.append(units.get(known_unit(kind, spelled or "") or "", 1.0))
    return np.asarray(table.rows[:, columns] * factors).T
