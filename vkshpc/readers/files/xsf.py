"""XSF data grids. The spanning vectors reach the last point, and x runs fastest."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...parallel.backend import Array
from ...potentials.atoms import Atom, atomic_number
from .snapshot import Snapshot, box_axes, check_size
from .text import numbers, text_lines
from .unit_names import ANGSTROM, mentioned_unit
from .voxels import file_bytes, read_values

DATAGRID = re.compile(r"\s*(?:BEGIN_)?DATAGRID_?([23])D", re.IGNORECASE)
PERIODIC_AXES = {"MOLECULE": 0, "POLYMER": 1, "SLAB": 2, "CRYSTAL": 3}
SECTIONS = ("ATOMS", "PRIMVEC", "PRIMCOORD", "CONVVEC", "CONVCOORD", "DIM-GROUP", "BEGIN_", "END_")
MOST_OTHER_LINES = 10**6


@dataclass
class _Structure:
    """What the lines outside the grids have said so far."""

    periodic: int | None = None  # the number of periodic axes; if it is not given, that of the cell's vectors
    cell: list[Array] = field(default_factory=list)
    atoms: list[Atom] = field(default_factory=list)
    title: str = ""
    section: str = ""

    def read(self, line: str, where: str) -> None:
        first, *rest = line.split()
        if self.section.startswith("BEGIN_BLOCK"):
            self.title += line
        elif (word := first.upper()) in PERIODIC_AXES:
            self.periodic, self.section = PERIODIC_AXES[word], ""
        elif word.startswith(SECTIONS):
            self.section = word
            self.title = "" if word.startswith("BEGIN_") else self.title
            self.cell = [] if word == "PRIMVEC" else self.cell
            self.atoms = [] if word in ("ATOMS", "PRIMCOORD") else self.atoms
        elif self.section == "DIM-GROUP":  # The older form, as ABINIT writes it.
            self.periodic, self.section = int(first) if first.isdecimal() else None, ""
        elif self.section == "PRIMVEC":
            self.cell.append(numbers(line, where))
        elif self.section in ("ATOMS", "PRIMCOORD") and len(rest) >= 3:
            self.atoms.append(Atom(atomic_number(first), 0.0, tuple(numbers(" ".join(rest[:3]), where)[:3])))

    def repeats(self, values: Array, spans: Array, axis: int) -> bool:
        """A grid that spans a period has its first plane again as its last. Its unit need not be the cell's."""
        periodic = len(self.cell) if self.periodic is None else self.periodic
        if axis >= periodic or not np.array_equal(values.take(0, axis), values.take(-1, axis)):
            return False
        if axis >= len(self.cell):
            return True
        periods = np.linalg.norm(spans[axis]) / np.linalg.norm(self.cell[axis]) * np.array([1, ANGSTROM])
        return bool((abs(periods - periods.round().clip(1)) < 0.4 / values.shape[axis]).any())


def _grid(lines: Iterator[str], dimension: int, structure: _Structure, path: Path, where: str) -> Snapshot:
    header: Array = np.empty(0)
    for row in lines:
        if len(header := np.append(header, numbers(row, where))) >= 4 * dimension + 3:
            break
    if len(header) != 4 * dimension + 3 or not (np.isfinite(header).all() and header[:dimension].min() >= 2):
        raise InputError(
            f"{where}: its data grid must start with {dimension} counts, an origin and {dimension} vectors"
        )
    shape = tuple(int(points) for points in header[:dimension])
    check_size(shape, where, file_bytes(path))
    origin, spans = header[dimension : dimension + 3], header[dimension + 3 :].reshape(dimension, 3)
    axes, directions = box_axes(origin, spans / (np.array(shape)[:, None] - 1), shape, where)
    values = read_values(lines, prod(shape), where).reshape(shape, order="F")
    if not next(lines, "").lstrip().upper().startswith("END_"):
        raise InputError(f"{where}: END_DATAGRID does not follow its values; it is truncated or has too many")
    kept = tuple(slice(-1 if structure.repeats(values, spans, axis) else None) for axis in range(dimension))
    axes = tuple(axis[part] for axis, part in zip(axes, kept, strict=True))
    snapshot = Snapshot(
        where,
        values[kept],
        axes,
        usual_length="angstrom",
        atoms=structure.atoms,
        title=structure.title,
        directions=directions,
    )
    # Octopus titles its blocks "units: coords = b, function = b^-3".
    spelled = {"length": r"coords\s*=\s*([^\s,]+)", "values": r"function\s*=\s*([^\s,]+)"}
    for kind, pattern in spelled.items():
        if unit := next(iter(re.findall(pattern, structure.title)), None) or mentioned_unit(kind, structure.title):
            snapshot.stated[kind] = unit
    if "length" not in snapshot.stated and re.search(r"(?<!/)(?<!per.)bohr(?![\^\d-])", structure.title, re.IGNORECASE):
        snapshot.doubt = "its title mentions bohr, but XSF has lengths in Angstrom"
    return snapshot


def read_xsf(path: Path) -> Iterator[Snapshot]:
    """Each data grid is a frame."""
    count, others, structure = 0, 0, _Structure()
    with text_lines(path) as all_lines:
        lines = (line for line in all_lines if line.strip() and not line.lstrip().startswith("#"))
        for line in all_lines:
            if start := DATAGRID.match(line):
                count, others, structure.section = count + 1, 0, ""
                yield _grid(lines, int(start[1]), structure, path, f"{path}, grid {count}" if count > 1 else str(path))
            elif (others := others + 1) > MOST_OTHER_LINES:
                raise InputError(f"{path}: has over {MOST_OTHER_LINES} lines in a row without a data grid")
            elif line.strip() and not line.lstrip().startswith("#"):
                structure.read(line, str(path))
    if not count:
        raise InputError(f"{path}: holds no DATAGRID_2D or DATAGRID_3D")
