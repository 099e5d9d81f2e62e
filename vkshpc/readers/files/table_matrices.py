"""Tables of frames by points, or of points by frames, with perhaps a label for each row and each column."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...parallel.backend import Array
from .grouping import cell_value
from .snapshot import TIME_NAMES, Hints, Snapshot, check_size, unrounded
from .table_cells import Table
from .unit_names import mentioned_unit, split_unit

LABEL = re.compile(r"(?:.*=)?\s*([-+]?[\d.,]+(?:[eEdD][-+]?\d+)?)\s*[(\[]?([^\d\s()\[\]]*)[)\]]?")

NUMBERED = re.compile(r"(\D+)(\d+)(\D*)")


def counts_rows(column: Array) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _drift(frames: Array) -> float:
    totals = frames.sum(1)
    return float(np.ptp(totals) / max(abs(totals).max(), 1e-300))


def holds_frames(frames: Array) -> bool:
    """Whether the rows all hold as many electrons. Two such rows may well be two spins."""
    return len(frames) > 2 and _drift(frames) < 0.01


def _is_label(column: Array, rest: Array) -> bool:
    """Whether a first column is a time or an index: it increases, and the rest keeps its sum without it."""
    return (
        len(column) > 1
        and bool((np.diff(column) > 0).all())
        and np.ptp(rest.sum(1)) < 0.1 * np.ptp(column) > 1e-3 * abs(rest).max()
    )


def is_ruler(row: Array) -> bool:
    steps = np.diff(row) * np.sign(row[-1] - row[0])
    return len(row) > 3 and bool(steps.min() > 0 and np.ptp(steps) < 0.1 * steps.mean())


def _labels(cells: list[str]) -> tuple[Array | None, str | None]:
    """The numbers in a header such as `-8, -7.9` or `t=0.1 fs, t=0.2 fs`, and their unit."""
    found = [LABEL.fullmatch(cell) for cell in cells]
    values = [each and cell_value(each[1]) for each in found]
    return (None, None) if None in values else (np.array(values, float), found[0] and found[0][2] or None)


def _by_number(cells: list[str], path: Path, notes: list[str]) -> Array:
    """The order of the columns by the numbers in their names, as in n1, n10, n2. Any that fall steadily are an axis."""
    found = [each for cell in cells if (each := NUMBERED.fullmatch(cell))]
    values = _labels(cells)[0]
    if values is None and len(found) == len(cells) and len({(each[1], each[3]) for each in found}) == 1:
        values = np.array([float(each[2]) for each in found])
        if len(steps := np.diff(np.sort(values))) and (steps.min() == 0 or np.ptp(steps)):
            notes.append(f"{path}: the numbers in its columns' names have gaps or repeats, which are not used")
    elif values is None or (np.diff(values) < 0).all():
        return np.arange(len(cells))
    return np.argsort(values, kind="stable")


def read_matrix(table: Table, columns: list[int], hints: Hints) -> Iterator[Snapshot]:
    if table.header:  # A column that is named as the time or the axis labels the rows, wherever it stands.
        names = [split_unit(cell)[0] for cell in table.header]
        keyed = [k for k in columns[2:] if names[k] in (*TIME_NAMES, "x")]
        columns = keyed + [k for k in columns if k not in keyed]
    path, notes = table.path, list[str]()
    rows = table.rows if columns == [*range(table.rows.shape[1])] else table.rows[:, columns]
    header = table.header and [table.header[k] for k in columns]
    if len(columns) == 1:
        table.require(columns)
        unit = header and split_unit(header[0])[1]
        yield Snapshot(str(path), rows[:, 0], stated={"values": unit} if unit else {})
        return
    on_top = hints.axis == "first-row"
    if header is None and len(rows) > 1 and (on_top or is_ruler(rows[0, 1:])):
        header, rows = [str(value) for value in rows[0]], rows[1:]
    # The corner of the labels may be NaN.
    table.require([k for k, column in zip(columns, rows.T, strict=True) if not np.isfinite(column).all()])
    transpose, row_labels, row_unit = hints.transpose or hints.axis == "first-column", None, None
    while rows.shape[1] > 1:
        name, unit = split_unit(header[0].split("\\")[0]) if header else ("", None)
        first, rest = rows[:, 0], rows[:, 1:]
        named = name in (*TIME_NAMES, "x") or (hints.axis == "first-column" and row_labels is None)
        beside = is_ruler(first) and (transpose or (not on_top and holds_frames(rest.T) and _drift(rest) > 0.1))
        if not (named or beside or _is_label(first, rest)):
            break
        transpose = transpose or name == "x" or (beside and name not in TIME_NAMES)
        if named or not counts_rows(first):
            row_labels, row_unit = first, unit
        rows, header = rest, header and header[1:]
    labelled = [k for k, cell in enumerate(table.header or []) if LABEL.fullmatch(cell)]
    table.require([k for k in labelled if k in table.text])
    if header and 0 < len(bad := [cell for cell in header if not LABEL.fullmatch(cell)]) < len(header) / 2:
        raise InputError(f"{path}, line {table.header_line or 1}: the label '{bad[0][:40]}' is not a finite number")
    if header and (np.diff(order := _by_number(header, path, notes)) < 0).any():
        rows, header = rows[:, order], [header[k] for k in order]
    column_labels, column_unit = _labels(header) if header else (None, None)
    if column_labels is not None and counts_rows(column_labels) and not (on_top or column_unit or "=" in header[0]):  # type: ignore[index]
        column_labels = None
    frames, times, axis = (rows.T, column_labels, row_labels) if transpose else (rows, row_labels, column_labels)
    if _drift(frames) > 0.1 and min(_drift(frames.T), _drift(frames.T[1:])) < 0.01:
        raise InputError(f"{path}: its {'rows' if transpose else 'columns'} look like the frames; toggle --transpose")
    if _drift(frames) > 0.1 and not transpose and is_ruler(rows[:, 0]):
        raise InputError(
            f"{path}: its first column looks like an axis; choose the values with --column, or if each column is a "
            "frame, say --axis first-column"
        )
    check_size(frames.shape[1:], str(path))
    units = dict(zip(("length", "time") if transpose else ("time", "length"), (row_unit, column_unit), strict=True))
    found = {kind: units.get(kind) or mentioned_unit(kind, table.preamble) for kind in ("time", "length", "values")}
    stated, axes = {kind: unit for kind, unit in found.items() if unit}, None if axis is None else (unrounded(axis),)
    for k, frame in enumerate(frames):
        yield Snapshot(
            f"{path}, frame {k}", frame, axes, None if times is None else float(times[k]), stated, notes=notes
        )
