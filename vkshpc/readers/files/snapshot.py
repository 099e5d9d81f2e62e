"""One frame as another program wrote it, and the checks that all readers share."""

import re
from dataclasses import dataclass, field
from math import prod

import numpy as np

from ...errors import InputError
from ...inversion.data.quality import SourceBasis
from ...inversion.data.rounding import rounding_of
from ...parallel.backend import Array
from ...parallel.memory import node_memory, process_memory
from ...potentials.atoms import Atom

MOST_POINTS, LONGEST_AXIS = 2**28, 2**14
# Of a frame or a table, while it is imported.
COPIES = 5
DENSITY_NAMES, POTENTIAL_NAMES = ("density", "n", "rho"), ("v_ext", "vext", "v", "potential")
TIME_NAMES = ("time", "t", "times")
AXIS_PLACES = ("first-row", "first-column")
# Words in the titles that programs give their files.
PROGRAMS = {
    SourceBasis.PLANE_WAVES: r"pwscf|abinit|cpmd|qbox",
    SourceBasis.GAUSSIANS: r"quickstep|cp2k|pyscf|psi4|\borca\b|nwchem|turbomole|molpro|multiwfn|"
    r"from total \w+ density",
}


@dataclass(frozen=True)
class Hints:
    """What is known of a file before it is read. `names` are those that the wanted column may have."""

    dimension: int | None = None
    one_frame: bool = False
    transpose: bool = False
    column: str | None = None
    axis: str | None = None
    names: tuple[str, ...] = DENSITY_NAMES
    spin: str = ""  # the channel to take from a file that has both


@dataclass
class Snapshot:
    """Values and coordinates are in the file's own units.

    `stated` has the units of "length", "time" and "values" as the file spells them, and `usual_length` the
    format's own. `doubt` says why the length unit must be asked for. `extras` holds v_ext, occupations or k-points.
    """

    where: str
    values: Array
    axes: tuple[Array, ...] | None = None
    time: float | None = None
    stated: dict[str, str] = field(default_factory=dict)
    usual_length: str | None = None
    doubt: str | None = None
    kinetic: str | None = None
    atoms: list[Atom] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    extras: dict[str, Array] = field(default_factory=dict)
    title: str = ""
    directions: Array | None = None  # of the axes, as in a `Grid`

    @property
    def basis(self) -> SourceBasis | None:
        """That of the program which its title names."""
        return next((basis for basis, names in PROGRAMS.items() if re.search(names, self.title, re.IGNORECASE)), None)

    @property
    def usual_energy(self) -> str | None:
        """That program's unit of energy, if it is not the Hartree."""
        return "rydberg" if "pwscf" in self.title.lower() else None


def check_memory(values: float, where: str) -> None:
    needed, allowed = 8 * COPIES * values, min(node_memory(), process_memory())
    if needed > allowed:
        raise InputError(
            f"{where}: its {values:.3g} values need about {needed / 1e9:.2g} GB of memory, over the limit of "
            f"{allowed / 1e9:.2g} GB here"
        )


def check_size(shape: tuple[int, ...], where: str, file_bytes: int | None = None) -> None:
    """Refuse a header's claim before anything of that size is allocated."""
    text = " x ".join(map(str, shape))
    if file_bytes is not None and 2 * prod(shape) - 1 > file_bytes:
        raise InputError(
            f"{where}: is truncated: its header claims {text} values, more than its {file_bytes} bytes can hold"
        )
    if min(shape) < 1 or max(shape) > LONGEST_AXIS or prod(shape) > MOST_POINTS:
        raise InputError(
            f"{where}: a grid of {text} is outside the limits of {LONGEST_AXIS} points an axis and 2^28 a frame"
        )
    check_memory(prod(shape), where)


def box_axes(origin: Array, steps: Array, shape: tuple[int, ...], where: str) -> tuple[tuple[Array, ...], Array | None]:
    """The axes of a box whose step vectors are the rows of `steps`, and their directions unless x, y and z."""
    spacings, directions = steps.diagonal(), None
    if abs(steps).sum() - abs(spacings).sum() > 1e-5 * abs(steps).max():
        spacings = np.linalg.norm(steps, axis=1)
        if steps.shape != (3, 3) or not abs(np.linalg.det(steps)) > 1e-3 * spacings.prod():
            raise InputError(f"{where}: its axes are skewed or rotated, and are not those of a 3D cell")
        directions = steps / spacings[:, None]
    axes = zip(origin, spacings, shape, strict=False)
    return tuple(start + step * np.arange(count) for start, step, count in axes), directions


def unrounded(values: Array) -> Array:
    """Evenly spaced values, if these are such values up to the digits they were written with."""
    if len(values) < 3:
        return values
    index = np.arange(len(values))
    step, start = np.polyfit(index, values, 1)
    relative, absolute = rounding_of(values, rescaled=False)
    error = abs(values - start - step * index).max()
    rounded = 1e-13 * abs(values).max() < error < min(6 * (relative + absolute) * abs(values).max(), 0.05 * abs(step))
    return np.asarray(start + step * index) if rounded else values
