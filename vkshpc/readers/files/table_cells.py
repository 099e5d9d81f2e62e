"""A text table as a header and a matrix of numbers, whatever its separators are.

The first lines show the layout. The rest is parsed in batches, so only the numbers are held.
"""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...parallel.backend import Array
from ...space.grid import AXIS_NAMES
from .foreign import SUPPORTED
from .grouping import cell_value, grouping_mark
from .snapshot import DENSITY_NAMES, TIME_NAMES, check_memory
from .text import extent, text_lines
from .unit_names import known_unit, split_unit

LARGEST_TABLE = 2**30
BATCH_CHARACTERS, SAMPLE_ROWS, MOST_IDLE_LINES = 2**20, 200, 10**5
COMMENTS = ("#", "%", "!", "//", "```")
# A spreadsheet's errors look like comments.
ERROR_CELL = re.compile(r"#(N/A|(DIV/0|VALUE|NUM|REF|NULL)!|NAME\?)")
COMMA_IN_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?")
NO_VALUE = ("n/a", "na", "none", "null", "?")
KEY_NAMES = (*TIME_NAMES, *AXIS_NAMES)

Line = tuple[int, str]


@dataclass
class Table:
    """`rows` has NaN for each cell that is no finite number, and `flaws` describes the first one of each column.

    `text` lists the columns that are mostly not numbers. `preamble` is all that comes before the rows.
    """

    path: Path
    header: list[str] | None
    header_line: int
    preamble: str
    text: list[int]
    rows: Array = field(default_factory=lambda: np.empty(0))
    flaws: dict[int, tuple[int, str]] = field(default_factory=dict)

    def require(self, columns: Sequence[int]) -> None:
        if found := [self.flaws[column] for column in columns if column in self.flaws]:
            raise InputError(f"{self.path}, line {min(found)[0]}: {min(found)[1]}")

    def title(self, column: int) -> str:
        return f"'{self.header[column]}'" if self.header and self.header[column] else f"column {column + 1}"


def _separator(line: str) -> str | None:
    """None stands for runs of blanks."""
    for mark in ";|":
        if mark in line:
            return mark
    words = line.split()
    commas = [word.strip('"') for word in words if "," in word]
    if commas and not (len(words) > 1 and all(map(COMMA_IN_NUMBER.fullmatch, commas))):
        return ","
    return "\t" if "\t" in line.strip() else None


def _split(line: str, separator: str | None) -> list[str]:
    line = line.lstrip().lstrip("#%!/") if _is_comment(line) else line.split("#")[0].rstrip("\n")
    if separator is None:
        # A unit in brackets belongs to the name before it.
        joined = re.sub(r"(?<![)\]\s])\s+[(\[][^)\]]*[)\]]", lambda unit: "".join(unit[0].split()), line)
        return [word.strip("\"'") for word in joined.split()]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip().strip("'") for cell in cells]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENTS)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _filled(lines: Iterator[str], path: Path) -> Iterator[Line]:
    """The numbered lines that hold anything."""
    idle = 0
    for k, line in enumerate(lines, 1):
        line = ERROR_CELL.sub("n/a", line) if "#" in line else line
        content = line.strip(' \t\n,;|"')
        idle = idle + 1 if not content or content.startswith(COMMENTS) else idle - (idle > 0)
        if idle > MOST_IDLE_LINES:
            raise InputError(
                f"{path}, line {k}: has had over {MOST_IDLE_LINES} comments and empty rows; it is no table"
            )
        if content:
            yield k, line


def _batch(lines: Iterator[Line], least_rows: int = 0, most_rows: float = np.inf) -> list[Line]:
    batch, room, rows = [], BATCH_CHARACTERS, 0
    for line in lines:
        batch.append(line)
        room, rows = room - len(line[1]) - 32, rows + (not least_rows or not _is_comment(line[1]))
        if (room < 0 and rows >= least_rows) or rows >= most_rows:
            break
    return batch


class _Parser:
    """`sample` holds the first lines, of which those from `start` on are rows."""

    def __init__(self, path: Path, sample: list[Line]) -> None:
        self._path, body = path, [line for _, line in sample if not _is_comment(line)]
        if not body:
            raise InputError(f"{path}: holds no numbers")
        typical = body[len(body) // 2 :]
        self._separator = _separator(longest := max(typical, key=len).split("#")[0])
        # Tabs may only line up columns that blanks separate.
        if self._separator == "\t" and any(
            len(words := cell.split()) > 1 and None not in map(cell_value, words) for cell in longest.split("\t")
        ):
            self._separator = None
        rows = [_split(line, self._separator) for line in typical]
        self._grouping = grouping_mark(rows)
        self._value = partial(cell_value, grouping=self._grouping)
        numeric = Counter(k for cells in rows for k, cell in enumerate(cells) if self._value(cell) is not None)
        self._numeric = sorted(k for k, count in numeric.items() if 2 * count >= len(rows))
        if not self._numeric:
            raise InputError(
                f"{path}, line {sample[-1][0]}: no row holds numbers: '{body[-1][:60].strip()}'. {SUPPORTED}"
            )
        self._width = max(self._numeric[-1] + 1, Counter(len(_trimmed(cells)) for cells in rows).most_common(1)[0][0])
        self._cells_a_row = len(rows[-1])
        self._headers: list[tuple[int, list[str]]] = []
        self.start = next((k for k, line in enumerate(sample) if self._starts_rows(*line)), len(sample))
        line, header = self._header()
        text = [k for k in range(self._width) if k not in self._numeric]
        self.table = Table(path, header, line, "".join(line for _, line in sample[: self.start]), text)

    def _is_named(self, cells: list[str]) -> bool:
        return len(cells) >= len(self._numeric) and sum(split_unit(cell)[0] in KEY_NAMES for cell in cells) > 0

    def _starts_rows(self, k: int, line: str) -> bool:
        """Otherwise the line is noted as a title or header."""
        cells = _trimmed(_split(line, self._separator))
        if not _is_comment(line):
            values = [self._value(cell) if self._value(cell) is not None else cell_value(cell) for cell in cells]
            missing = [column for column in self._numeric if column >= len(cells) or values[column] is None]
            named = any(self._is_named(cells) and cell_value(cells[-1]) is None for _, cells in self._headers)
            labels = None not in values and len(cells) == self._width - 1 > 3 and bool((np.diff(values) > 0).all())  # type: ignore[arg-type]
            if not missing or (None not in values and not labels):
                return True
            cornered = missing[0] == 0 and (len(missing) == 1 or self._width > 6) and cells[0].lower() not in NO_VALUE
            fits = len(cells) in (self._width, self._numeric[-1] + 1) or (named and cells and values[0] is not None)
            if fits and 2 * len(missing) <= len(self._numeric) and (named or not cornered):
                return True
        self._headers.append((k, cells))
        return False

    def _header(self) -> tuple[int, list[str] | None]:
        """The line that names the columns, joined with a line of units below it."""
        headers = [(k, cells) for k, cells in self._headers if cells and cells[1:2] != ["="]]  # t = 0.5 is a title.
        for _, cells in headers:
            # Octopus names an imaginary part also where it writes none.
            if len(cells) == self._width + 1 and cells[-1] == "Im":
                cells.pop()
        if (
            headers
            and len(last := headers[-1][1]) > self._width > 1
            and (split_unit(last[0])[0] in KEY_NAMES or None not in map(cell_value, last[1:]))
        ):
            needed = split_unit(last[self._width])[0] in DENSITY_NAMES or cell_value(last[self._width]) is not None
            if len(last) > self._cells_a_row or needed:
                raise InputError(f"{self._path}: its header names {len(last)} columns, but its rows fill {self._width}")
            self._width = len(last)
        # R and pandas may leave out the name of the index column.
        fitting = [(k, cells) for k, cells in headers if self._width - len(cells) in (0, 1)]
        named = [(k, cells) for k, cells in fitting if any(split_unit(cell)[0] in KEY_NAMES for cell in cells)]
        if not fitting:
            return 0, None
        line, cells = max(named[::-1] or fitting[-1:], key=lambda found: len(found[1]))
        padding = [""] * (self._width - len(cells))
        header = cells + padding if self._numeric[-1] < len(cells) and self._numeric[0] == 0 else padding + cells
        for below in (cells for k, cells in headers if k > line):
            units = [cell.strip("()[]") for cell in below]
            if len(units) <= len(header) and any(
                known_unit(kind, unit) for unit in units for kind in ("time", "length")
            ):
                header[: len(units)] = [f"{name} ({unit})" for name, unit in zip(header, units, strict=False)]
        return line, header

    def _quickly(self, batch: list[Line]) -> Array | None:
        """The rows, if all are as most files have them."""
        kinds = [float if k in self._numeric else "U1" for k in range(max(self._cells_a_row, self._width))]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                kind: object = [("", kind) for kind in kinds] if "U1" in kinds else float
                found = np.loadtxt(
                    [line for _, line in batch], kind, delimiter=self._separator, ndmin=1 + (kind is float)
                )  # type: ignore[call-overload]
        except (ValueError, UserWarning):
            return None
        if kind is not float:
            if any((found[name] != "").any() for name in found.dtype.names[self._width :]):
                return None
            found = np.column_stack([found[found.dtype.names[k]] for k in self._numeric])
        if found.shape[1] != len(self._numeric) or not np.isfinite(found).all():
            return None
        rows = np.full((len(found), self._width), np.nan)
        rows[:, self._numeric] = found
        return rows

    def _row(self, k: int, line: str, last: bool) -> list[float] | None:
        cells = _split(line, self._separator)
        if _is_comment(line) or any(_trimmed(cells) == header for _, header in self._headers):
            return None
        values = [*map(self._value, cells)]
        if len(cells) <= self._numeric[-1] or any(value is not None for value in values[self._width :][:1]):
            cause = "the file is truncated" if last else f"it is ragged, or no table. {SUPPORTED}"
            raise InputError(
                f"{self._path}, line {k}: has {len(_trimmed(cells))} values, but other rows have {self._width}; {cause}"
            )
        row = [np.nan if value is None else value for value in values[: self._width]]
        for column in np.flatnonzero(~np.isfinite(row)):
            flaw = f"'{cells[column][:40]}' is not a finite number" if cells[column] else "a cell is empty"
            if self._grouping and cell_value(cells[column]) is not None and self._grouping in cells[column]:
                flaw = f"'{cells[column][:40]}' has '{self._grouping}' as its decimal separator, unlike the first rows"
            self.table.flaws.setdefault(int(column), (k, f"{flaw}, in {self.table.title(int(column))}"))
        return row + [np.nan] * (self._width - len(row))

    def rows(self, batch: list[Line], last: bool) -> Array:
        if self._grouping != "." and (rows := self._quickly(batch)) is not None:
            return rows
        listed = [self._row(k, line, last and k == batch[-1][0]) for k, line in batch]
        return np.array([row for row in listed if row is not None]).reshape(-1, self._width)


def read_cells(path: Path) -> Table:
    size, most_rows = extent(path, LARGEST_TABLE)
    if size > LARGEST_TABLE:
        raise InputError(f"{path}: is larger than a text table may be (1 GiB); split it into frames, or use .npy")
    with text_lines(path) as text:
        lines = _filled(text, path)
        sample = _batch(lines, 8, SAMPLE_ROWS)
        parser = _Parser(path, sample)
        lines, pieces = chain(sample[parser.start :], lines), list[Array]()
        batch = _batch(lines)
        while batch:
            following = _batch(lines)
            pieces.append(parser.rows(batch, last=not following))
            if len(pieces) == 1:
                check_memory(min(most_rows * pieces[0].shape[1], size / 2), str(path))
            batch = following
    table = parser.table
    if not sum(map(len, pieces)):
        raise InputError(f"{path}: no row holds numbers. {SUPPORTED}")
    table.rows = np.concatenate(pieces)
    for column in table.text:
        table.flaws.setdefault(column, (sample[parser.start][0], f"{table.title(column)} holds no numbers"))
    return table
