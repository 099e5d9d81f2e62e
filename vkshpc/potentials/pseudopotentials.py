"""Norm-conserving pseudopotentials, and their values at the points of a grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import factorial, gamma, prod
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..errors import InputError
from ..hamiltonian.projectors import Projectors, sparse_rows, support_of
from ..parallel.backend import Array
from ..space.grid import Grid
from .atoms import SYMBOLS, Atom

Radial = Callable[[Array], Array]
# A Gaussian times a low power is negligible from this many of its radii on.
RADII = 8.5


class Shell(NamedTuple):
    """The projectors of one angular momentum, each zero beyond `reach`, and their strengths."""

    momentum: int
    radials: list[Radial]
    strengths: Array
    reach: float


class Species(NamedTuple):
    """`local` is -charge / r beyond `reach`."""

    charge: float
    local: Radial
    reach: float
    shells: list[Shell]
    core_correction: bool = False
    gth: list[Any] | None = None  # its parameters, in the layout of CP2K and PySCF


def _screened(distance: Array, radius: float) -> Array:
    """The potential of a unit Gaussian charge."""
    from scipy.special import erf

    distance = np.maximum(distance, 1e-30)
    return erf(distance / (np.sqrt(2) * radius)) / distance


def gth_species(
    electrons: Sequence[float], radius: float, terms: Sequence[float], shells: Sequence[tuple[float, Array]]
) -> Species:
    """The form of Goedecker, Teter and Hutter. For l = 0, 1, ... it has `electrons`, and a radius and a matrix h."""
    charge = float(sum(electrons))

    def local(r: Array) -> Array:
        squares = (r / radius) ** 2
        return np.exp(-squares / 2) * np.polyval([0, *terms[::-1]], squares) - charge * _screened(r, radius)

    def radial(power: int, width: float, r: Array) -> Array:
        return (r / width) ** power * np.exp(-((r / width) ** 2) / 2) * np.sqrt(2 / width**3 / gamma(power + 1.5))

    made = [
        Shell(momentum, [partial(radial, momentum + 2 * k, width) for k in range(len(matrix))], matrix, RADII * width)
        for momentum, (width, matrix) in enumerate(shells)
        if len(matrix)
    ]
    listed = [[width, len(matrix), matrix.tolist()] for width, matrix in shells]
    parameters = [[*map(round, electrons)], radius, len(terms), list(terms), len(shells), *listed]
    return Species(charge, local, RADII * radius, made, gth=parameters)


def _harmonics(momentum: int, offsets: Array, distance: Array) -> Iterator[Array]:
    """The real spherical harmonics."""
    from scipy.special import lpmv

    cosine, turn = offsets[2] / np.maximum(distance, 1e-30), np.arctan2(offsets[1], offsets[0])
    for m in range(momentum + 1):
        norm = np.sqrt((2 * momentum + 1) / (4 * np.pi) * factorial(momentum - m) / factorial(momentum + m))
        polar = norm * lpmv(m, momentum, cosine.clip(-1, 1))
        yield from [np.sqrt(2) * polar * wave(m * turn) for wave in (np.cos, np.sin)] if m else [polar]


def _around(grid: Grid, atom: Atom, reach: float) -> tuple[Array, Array, Array]:
    """The flat indices of the points within reach, their offsets and their distances. Images repeat an index."""
    numbers, offsets = [], []
    for axis, step, centre in zip(grid.axes, grid.spacings, atom.position, strict=True):
        near = np.arange(np.ceil((centre - reach - axis[0]) / step), (centre + reach - axis[0]) / step).astype(int)
        near = near if grid.periodic else near[(near >= 0) & (near < len(axis))]
        numbers.append(near % len(axis))
        offsets.append(axis[0] + step * near - centre)
    vectors = np.array(np.meshgrid(*offsets, indexing="ij"))
    inside = (distance := np.linalg.norm(vectors, axis=0)) < reach
    return np.ravel_multi_index(np.ix_(*numbers), grid.shape)[inside], vectors[:, inside], distance[inside]


def _form_factor(radial: Radial, reach: float, waves: Array) -> Array:
    """The Fourier transform of a spherical function that ends at `reach`."""
    from scipy.interpolate import CubicSpline

    r, step = np.linspace(0, reach, 4000, retstep=True)
    table = np.linspace(0, waves.max(), 1000)
    return np.asarray(
        CubicSpline(table, 4 * np.pi * step * np.sinc(np.outer(table, r) / np.pi) @ (r**2 * radial(r)))(waves)
    )


def _short_range(kind: Species, radius: float, r: Array) -> Array:
    return kind.local(r) + kind.charge * _screened(r, radius)


def _periodic_potential(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> Array:
    """The ions' local potential in a periodic box, split as by Ewald into Gaussian charges and a short-range rest.

    A plane-wave code keeps the waves of that rest up to twice the orbitals' sphere. Sampling it at the grid's points
    would fold shorter waves back in.
    """
    radius, near, spectrum = 2.2 * max(grid.spacings), np.zeros(prod(grid.shape)), np.zeros(grid.shape, complex)
    waves = np.ix_(*(2 * np.pi * np.fft.fftfreq(*axis) for axis in zip(grid.shape, grid.spacings, strict=True)))
    squares = sum(k**2 for k in waves)
    coulomb = 4 * np.pi * np.exp(-squares * radius**2 / 2) / np.where(squares > 0, squares, np.inf)
    for number, kind in species.items():
        rest, reach, form = partial(_short_range, kind, radius), max(kind.reach, 7 * radius), -kind.charge * coulomb
        if grid.cutoff:
            form = (form + _form_factor(rest, reach, np.sqrt(squares))) * (squares <= 8 * grid.cutoff)
        for atom in (atom for atom in atoms if atom.number == number):
            places = zip(waves, atom.position, grid.axes, strict=True)
            spectrum += form * prod(np.exp(-1j * k * (centre - axis[0])) for k, centre, axis in places)
            if not grid.cutoff:
                sites, _, r = _around(grid, atom, reach)
                near += np.bincount(sites, rest(r), len(near))
    return np.fft.ifftn(spectrum).real / grid.cell + near.reshape(grid.shape)


def _local_potential(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> Array:
    if grid.periodic:
        return _periodic_potential(grid, atoms, species)
    potential = np.zeros(grid.shape)
    for atom in atoms:
        squares = sum((x - centre) ** 2 for x, centre in zip(np.ix_(*grid.axes), atom.position, strict=True))
        potential += species[atom.number].local(np.sqrt(squares))
    return potential


def ionic_terms(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> tuple[Array, Projectors | None]:
    """The whole local potential, and the projectors. `species` is keyed by atomic number."""
    supports, blocks = [], []
    for atom in atoms:
        if not grid.periodic and not all(x[0] < at < x[-1] for x, at in zip(grid.axes, atom.position, strict=True)):
            place = ", ".join(f"{at:.4g}" for at in atom.position)
            raise InputError(f"atoms: {SYMBOLS[atom.number]} at ({place}) bohr is outside the grid; check the origin")
        for shell in species[atom.number].shells:
            sites, offsets, r = _around(grid, atom, shell.reach)
            for harmonic in _harmonics(shell.momentum, offsets, r):
                kept = [support_of(radial(r) * harmonic) for radial in shell.radials]
                supports += [(sites[chosen], values) for chosen, values in kept]
                blocks.append(shell.strengths)
    projectors = Projectors(sparse_rows(supports, prod(grid.shape)), block_diag(*blocks)) if blocks else None
    return _local_potential(grid, atoms, species), projectors
