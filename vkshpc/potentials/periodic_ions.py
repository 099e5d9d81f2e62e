"""Pseudopotentials in a periodic cell, from their Fourier transforms, as a plane-wave code builds them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod

import numpy as np
from scipy.linalg import block_diag

from ..hamiltonian.wave_projectors import WaveProjectors
from ..parallel.backend import Array
from ..space.grid import Grid
from .atoms import Atom
from .pseudopotentials import Radial, Shell, Species, screened

# A radial integral takes so many points, and a table of its values so many wave numbers.
RADIAL_POINTS, TABLE_POINTS = 1500, 300
# A projector that has lost its short waves ends where it has fallen to this share of its peak.
FILTERED_END = 1e-6


def _bessel(momentum: int, values: Array, points: Array, at: Array) -> Array:
    """The integrals of x^2 f(x) j_l(q x) at each q, for rows of values of f at even `points` from zero."""
    from scipy.special import spherical_jn

    return np.asarray(values * points**2 * points[1] @ spherical_jn(momentum, np.outer(points, at)))


def _transform(radial: Radial, reach: float, lengths: Array) -> Array:
    """That of a spherical function that ends at `reach`."""
    from scipy.interpolate import CubicSpline

    r, table = np.linspace(0, reach, RADIAL_POINTS), np.linspace(0, lengths.max(), 2 * TABLE_POINTS)
    return np.asarray(CubicSpline(table, 4 * np.pi * _bessel(0, radial(r), r, table))(lengths))


def _forms(shell: Shell, lengths: Array) -> Array:
    r = np.linspace(0, shell.reach, RADIAL_POINTS)
    return _bessel(shell.momentum, np.array([radial(r) for radial in shell.radials]), r, lengths)


def superposed(grid: Grid, atoms: Sequence[Atom], form: Callable[[int, Array], Array]) -> Array:
    """The sum of a spherical function at each atom and its images. `form` gives its transform for an atomic number.

    Under a cutoff it has only the waves up to twice the orbitals' sphere.
    """
    indices = np.ix_(*map(np.arange, grid.shape))
    squares, spectrum = 2 * grid.wave_energies(indices), np.zeros(grid.shape, complex)
    inside, numbers = (
        squares <= 8 * (grid.cutoff or np.inf),
        [np.fft.fftfreq(size, 1 / size)[k] for size, k in zip(grid.shape, indices, strict=True)],
    )
    for number in {atom.number for atom in atoms}:
        places = np.array([atom.position for atom in atoms if atom.number == number]) - grid.origin
        turns = places @ grid.reciprocal.T
        phases = sum(prod(np.exp(-1j * m * turn) for m, turn in zip(numbers, each, strict=True)) for each in turns)
        spectrum[inside] += form(number, np.sqrt(squares[inside])) * np.asarray(phases)[inside]
    return np.asarray(np.fft.ifftn(spectrum).real / grid.cell)


def short_range(kind: Species, radius: float, r: Array) -> Array:
    """The local potential, less that of a Gaussian charge."""
    return kind.local(r) + kind.charge * screened(r, radius)


def gaussian_charge(kind: Species, radius: float, lengths: Array) -> Array:
    """The transform of that charge's potential, in a uniform background."""
    return -4 * np.pi * kind.charge * np.exp(-((lengths * radius) ** 2) / 2) / np.where(lengths > 0, lengths**2, np.inf)


def ewald_radius(grid: Grid) -> float:
    """That of a Gaussian charge that the grid resolves."""
    return 2.2 * max(grid.spacings)


def periodic_potential(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> Array:
    """The ions' local potential under a cutoff. Sampling it at the grid's points would fold shorter waves back in."""

    def form(number: int, lengths: Array) -> Array:
        kind, radius = species[number], ewald_radius(grid)
        rest = _transform(partial(short_range, kind, radius), max(kind.reach, 7 * radius), lengths)
        return rest + gaussian_charge(kind, radius, lengths)

    return superposed(grid, atoms, form)


def core_density(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> Array | None:
    cores = {number: kind.core for number, kind in species.items() if kind.core is not None}
    if not (atoms := [atom for atom in atoms if atom.number in cores]):
        return None
    return superposed(grid, atoms, lambda number, lengths: _transform(cores[number], species[number].reach, lengths))


def wave_projectors(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> WaveProjectors | None:
    lengths = np.linspace(0, np.sqrt(2 * (grid.cutoff or 0)), TABLE_POINTS)
    forms = {number: [_forms(shell, lengths) for shell in kind.shells] for number, kind in species.items()}
    shells = [
        (atom, *pair) for atom in atoms for pair in zip(species[atom.number].shells, forms[atom.number], strict=True)
    ]
    rows = [(atom.position, shell.momentum, form) for atom, shell, table in shells for form in table]
    strengths = block_diag(*(shell.strengths for _, shell, _ in shells))
    return WaveProjectors(*map(np.array, zip(*rows, strict=True)), strengths) if rows else None  # type: ignore[call-arg]


def without_short_waves(shell: Shell, grid: Grid) -> Shell:
    """The same within the cutoff's sphere, but with no waves that the grid would fold back into that.

    So its values at the points are exact for the orbitals, and it stays short in range (King-Smith, Payne and Lin,
    Phys. Rev. B 44, 13063).
    """
    from scipy.interpolate import CubicSpline
    from scipy.special import erfc

    kept, middle = np.sqrt(2 * (grid.cutoff or 0)), np.pi / max(grid.spacings)
    tail = np.sqrt(-np.log(FILTERED_END))
    width = max((middle - kept) / tail, 0.5)
    lengths, r = (
        np.linspace(0, kept + 2 * tail * width, 2 * TABLE_POINTS),
        np.linspace(0, shell.reach + 2 * tail / width, RADIAL_POINTS),
    )
    forms = _forms(shell, lengths) * erfc((lengths - kept) / width - tail) / np.pi
    values = _bessel(shell.momentum, forms, lengths, r)
    reach = r[(abs(values) > FILTERED_END * abs(values).max(1)[:, None]).any(0)].max()
    return shell._replace(radials=[CubicSpline(r, each) for each in values], reach=reach)
