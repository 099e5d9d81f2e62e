"""A text table as a header and a matrix of numbers, whatever its separators are."""

from __future__ import annotations

import csv
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..inputs.text import number, text_lines
from ..parallel.backend import Array

LARGEST_TABLE = 2**30
COMMENTS = ("#", "%", "!", "//")
COMMA_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")


def _separator(line: str) -> str | None:
    """None stands for runs of blanks."""
    for mark in ";|":
        if mark in line:
            return mark
    words = line.split()
    if "," in line and not (len(words) > 1 and all(COMMA_DECIMAL.fullmatch(word.strip('"')) for word in words)):
        return ","
    return "\t" if "\t" in line.strip() and len(line.strip().split("\t")) >= len(words) else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        # A unit in brackets belongs to the name before it.
        return [
            word.strip("\"'")
            for word in re.sub(r"\s+[(\[][^)\]]*[)\]]", lambda unit: "".join(unit[0].split()), line).split()
        ]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def cell_value(cell: str) -> float | None:
    """Once a row is split, a comma in a cell can only be a decimal one."""
    try:
        return number(cell.replace(",", "."))
    except ValueError:
        return None


def read_cells(path: Path) -> tuple[list[str] | None, Array]:
    """The header, which may be the last comment before the data, and the rows. Titles and empty rows are skipped."""
    with text_lines(path) as lines:
        if path.stat().st_size > LARGEST_TABLE:
            raise InputError(f"{path}: is larger than a text table may be (1 GiB); split it into frames, or use .npy")
        filled = [(k, line.rstrip("\n")) for k, line in enumerate(lines, 1) if line.strip(' \t\n,;|"')]
    body = [line for _, line in filled if not line.lstrip().startswith(COMMENTS)]
    if not body:
        raise InputError(f"{path}: holds no numbers")
    separator = _separator(max(body[len(body) // 2 :][:50], key=len))
    headers: list[list[str]] = []
    damaged: dict[int, str] = {}  # rows before the data that are mostly numbers, by their length
    rows: list[list[float | None]] = []
    for k, line in filled:
        comment = line.lstrip().startswith(COMMENTS)
        cells = _split(line.lstrip().lstrip("#%!/") if comment else line.split("#")[0], separator)
        values = [cell_value(cell) for cell in cells]
        if comment or (not rows and (None in values or not values)):
            headers += [] if rows else [cells]
            if not comment and None in values[1:] and 2 * values.count(None) <= len(values):
                damaged[len(cells)] = f"line {k}: '{cells[values.index(None, 1)][:40]}' is not a number"
        elif None in values:
            if cells not in headers:
                bad = cells[values.index(None)]
                raise InputError(
                    f"{path}, line {k}: " + (f"'{bad[:40]}' is not a number" if bad else "a cell is empty")
                )
        elif rows and len(values) != len(rows[0]):
            raise InputError(
                f"{path}, line {k}: has {len(values)} values, but the rows before it have {len(rows[0])}; "
                "the file is truncated or ragged"
            )
        else:
            rows.append(values)
    if not rows:
        raise InputError(f"{path}, line {filled[-1][0]}: no row holds numbers alone: '{filled[-1][1][:60]}'")
    if found := damaged.get(len(rows[0])):
        raise InputError(f"{path}, {found}")
    if headers and len(headers[-1]) > len(rows[0]) > 1 and column_name(headers[-1][0]) in ("t", "time", "x"):
        raise InputError(f"{path}: its header names {len(headers[-1])} columns, but its rows fill {len(rows[0])}")
    # R and pandas may leave out the name of the index column.
    fitting = [[""] * (len(rows[0]) - len(cells)) + cells for cells in headers if len(rows[0]) - len(cells) in (0, 1)]
    named = [cells for cells in fitting if {"t", "time", "x"} & {column_name(cell) for cell in cells}]
    return next(iter(named or fitting[::-1]), None), np.array(rows, float)


def column_name(cell: str) -> str:
    """A header cell in lower case, without its unit."""
    return re.split(r"[(\[/]", cell.lower())[0].strip()
