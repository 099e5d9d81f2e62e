"""The ions' terms of the Hamiltonian, at the points of a rectangular grid."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
from scipy.linalg import block_diag

from ..errors import InputError
from ..hamiltonian.projectors import Projectors, sparse_rows, support_of
from ..parallel.backend import Array
from ..space.grid import Grid
from ..space.harmonics import real_harmonics
from .atoms import SYMBOLS, Atom
from .periodic_ions import (
    ewald_radius,
    gaussian_charge,
    periodic_potential,
    short_range,
    superposed,
    without_short_waves,
)
from .pseudopotentials import Species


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


def _sampled_periodic(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> Array:
    """Split as by Ewald, into Gaussian charges and a short-range rest."""
    radius, near = ewald_radius(grid), np.zeros(prod(grid.shape))
    for atom in atoms:
        sites, _, r = _around(grid, atom, max((kind := species[atom.number]).reach, 7 * radius))
        near += np.bincount(sites, short_range(kind, radius, r), len(near))
    far = superposed(grid, atoms, lambda number, lengths: gaussian_charge(species[number], radius, lengths))
    return far + near.reshape(grid.shape)


def _sampled_alone(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> Array:
    potential, lengths = np.zeros(grid.shape), np.multiply(grid.shape, grid.spacings)
    for atom in atoms:
        # A periodic code may list an image outside its cell.
        position = grid.origin + (atom.position - grid.origin) % lengths if grid.periodic else atom.position
        squares = sum((x - centre) ** 2 for x, centre in zip(np.ix_(*grid.axes), position, strict=True))
        potential += species[atom.number].local(np.sqrt(squares))
    return potential


def sampling_error(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species]) -> Array:
    """What the local potential gains if it is built from the waves that the grid holds, and not sampled at its points.

    Most programs do that, or filter the pseudopotential to a like effect. Only the short range differs.
    """
    periodic = Grid(grid.axes, "fourier", grid.cutoff)
    return periodic_potential(periodic, atoms, species) - _sampled_periodic(periodic, atoms, species)


def _local_potential(grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species], alone: bool) -> Array:
    if grid.periodic and not alone:
        return (periodic_potential if grid.cutoff else _sampled_periodic)(grid, atoms, species)
    return _sampled_alone(grid, atoms, species) + (sampling_error(grid, atoms, species) if grid.cutoff else 0)


def ionic_terms(
    grid: Grid, atoms: Sequence[Atom], species: Mapping[int, Species], alone: bool = False
) -> tuple[Array, Projectors | None]:
    """The whole local potential, and the projectors. `species` is keyed by atomic number.

    Ions that are `alone` have no images, even on a periodic grid.
    """
    supports, blocks = [], []
    shells = {
        number: [without_short_waves(each, grid) if grid.cutoff else each for each in kind.shells]
        for number, kind in species.items()
    }
    for atom in atoms:
        if not grid.periodic and not all(x[0] < at < x[-1] for x, at in zip(grid.axes, atom.position, strict=True)):
            place = ", ".join(f"{at:.4g}" for at in atom.position)
            raise InputError(f"atoms: {SYMBOLS[atom.number]} at ({place}) bohr is outside the grid; check the origin")
        for shell in shells[atom.number]:
            sites, offsets, r = _around(grid, atom, shell.reach)
            for harmonic in real_harmonics(shell.momentum, offsets, r):
                kept = [support_of(radial(r) * harmonic) for radial in shell.radials]
                supports += [(sites[chosen], values) for chosen, values in kept]
                blocks.append(shell.strengths)
    projectors = Projectors(sparse_rows(supports, prod(grid.shape)), block_diag(*blocks)) if blocks else None
    return _local_potential(grid, atoms, species, alone), projectors
