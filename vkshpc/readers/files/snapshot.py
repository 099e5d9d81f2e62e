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
from .text import number
from .unit_names import OTHERS, TIMES, known_unit

MOST_POINTS, LONGEST_AXIS = 2**28, 2**14
# Of a frame or a table, while it is imported.
COPIES = 5
DENSITY_NAMES, POTENTIAL_NAMES = ("density", "n", "rho"), ("v_ext", "vext", "v", "potential")
TIME_NAMES = ("time", "t", "times")
AXIS_PLACES = ("first-row", "first-column")
# Words in the titles that programs give their files.
PROGRAMS = {
    SourceBasis.PLANE_WAVES: r"pwscf|abinit|cpmd|qbox|castep|jdftx|dftk",
    SourceBasis.GAUSSIANS: r"quickstep|cp2k|pyscf|psi4|\borca\b|nwchem|turbomole|molpro|multiwfn|"
    r"q-?chem|gamess|molcas|dalton|from (total|alpha|beta) \w+ density",
    # Some of these can use plane waves too, which then show in the density.
    SourceBasis.ATOMIC: r"abacus|siesta|denchar|openmx|fhi-?aims|conquest|onetep|dftb|\badf\b",
}
# As in "t = 2.0E-01 au". A capital T is a temperature, and 12:30 is a time of day.
TITLE_TIME = re.compile(
    r"(?<![\w/.-])(?:t|[Tt]ime|TIME)\s*(?:[(\[](?P<before>[^)\]]*)[)\]]\s*)?[=:]\s*"
    r"(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)(?![\d:/-]|[.,]\d)[ \t]*[(\[]?(?P<after>[^\s,;=)\]]*)"
)
SPIN_DIFFERENCE = re.compile(r"spin[\s_-]+(\w+\s+)?(density|polari[sz]ation)|magneti[sz]ation", re.IGNORECASE)
ONE_SPIN = re.compile(
    r"(?<![a-z])(alpha|beta|up|down|dn|majority|minority)(?![a-z])|[:=]\s*(no|false|0)\b", re.IGNORECASE
)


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
    comments: str = ""  # above a table that holds this frame alone
    directions: Array | None = None  # of the axes, as in a `Grid`

    @property
    def basis(self) -> SourceBasis | None:
        """That of the program which its title names."""
        return next((basis for basis, names in PROGRAMS.items() if re.search(names, self.title, re.IGNORECASE)), None)

    @property
    def is_spin_density(self) -> bool:
        """Whether its title says that it is spin up less spin down."""
        return bool(SPIN_DIFFERENCE.search(self.title)) and not ONE_SPIN.search(self.title)

    def time_in_au(self, unit: str | None) -> float | None:
        """Its own time, or else that in its title. `unit` is that of a time which names none."""
        if self.time is not None:
            return self.time * TIMES[unit or "au"]
        for found in TITLE_TIME.finditer(self.title or self.comments):
            word = (found["before"] or found["after"]).rstrip(".")
            if (own := known_unit("time", word)) or not OTHERS.fullmatch(word):
                return number(found["value"]) * TIMES[own or unit or "au"]
        return None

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
