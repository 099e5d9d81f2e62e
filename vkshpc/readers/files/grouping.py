"""Numbers whose thousands are grouped, as a spreadsheet shows them: 12,345 or 12.345 or 12'345 or 12 345."""

import re
from collections.abc import Sequence

from .text import number

GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{rest}]\d+)?") for mark, rest in (",.", ".,")}
SPACED = re.compile(r"[+-]?\d{1,3}([' \u2019]\d{3})+([.,]\d+)?")
FIGURES = re.compile(r"[+-]?[\d.,]*\d([eEdD][+-]?\d+)?")


def cell_value(cell: str, grouping: str = "") -> float | None:
    """The number in a cell. A comma is a decimal one, unless it is the table's `grouping` mark."""
    if SPACED.fullmatch(cell):
        cell = re.sub("[' \u2019]", "", cell)
    elif grouping and grouping in cell:
        if not GROUPED[grouping].fullmatch(cell):
            return None
        cell = cell.replace(grouping, "")
    try:
        return number(cell.replace(",", "."))
    except ValueError:
        return None


def grouping_mark(rows: Sequence[Sequence[str]]) -> str:
    """The comma or the point, if these rows show that it groups thousands and is no decimal mark.

    It must then stand as such a mark does wherever it occurs, and the other one must occur as a decimal mark. For the
    comma, two of them in a number or a plain number in the same column will do too.
    """
    cells = [(k, cell) for row in rows for k, cell in enumerate(row) if FIGURES.fullmatch(cell)]
    marked = {mark: [(k, cell) for k, cell in cells if mark in cell] for mark in GROUPED}
    decimal = {mark: any(not GROUPED[mark].fullmatch(cell) for _, cell in marked[mark]) for mark in GROUPED}
    for mark, other in (",.", ".,"):
        twice = any(cell.count(mark) > 1 for _, cell in marked[mark])
        mixed = mark == "," and {k for k, _ in marked[mark]} & {k for k, cell in cells if cell.isdecimal()}
        if not decimal[mark] and (decimal[other] or twice or mixed):
            return mark
    return ""
