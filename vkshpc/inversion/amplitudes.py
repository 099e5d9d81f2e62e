"""Orthonormal orbitals with a given density, near a guess: the paper's sweep, for any N and D."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..lattice.densities import density_of
from ..lattice.orbitals import inverse_root, mixed, overlaps
from ..parallel.backend import Array
from ..parallel.layout import Layout
from .anderson import Anderson

ORTHONORMAL = 1e-14
ACCEPTABLE = 1e-11


def orthonormalised(layout: Layout, orbitals: Array) -> Array:
    overlap = overlaps(layout, orbitals)
    values = np.linalg.eigvalsh(overlap)
    if not values[0] > 1e-12 * values[-1]:
        raise InputError("initial/orbitals: the orbitals are linearly dependent, or one of them is zero")
    return mixed(orbitals, inverse_root(overlap))


def _rescaled(orbitals: Array, occupations: Array, aim: Array, floor: Array | float) -> Array:
    """All orbitals times sqrt(aim / n). Where they all vanish, the first takes the whole density."""
    density = density_of(orbitals, occupations)
    matters, empty = np.maximum(density, aim) > floor, density < 1e-280
    result = orbitals * np.sqrt(np.divide(aim, density, out=np.ones_like(aim), where=matters & ~empty))
    result[0, 0] = np.where(matters & empty, np.sqrt(aim / occupations[0]), result[0, 0])
    return np.asarray(result)


def match_density(layout: Layout, guess: Array, occupations: Array, aim: Array, floor: Array | float) -> Array:
    """Alternate rescaling, which gives the density, with mixing, which gives orthonormality.

    The result is sqrt(aim / n) sum_j guess_j A_jk, so the only unknown is the small Hermitian
    matrix A, and the sweep can be accelerated without keeping fields.
    """
    identity, orbitals = np.eye(len(guess), dtype=complex), guess
    for _ in range(12):
        base, mixing, accelerate = orthonormalised(layout, orbitals), identity, Anderson(12)
        least = np.inf
        for _ in range(40):
            trial = _rescaled(mixed(base, mixing), occupations, aim, floor)
            excess = overlaps(layout, trial) - identity
            # The density fixes sum f S_jj, up to the sites below the floor.
            excess -= identity * (occupations @ excess.diagonal()) / occupations.sum()
            error = abs(excess).max()
            if not error < 100 * least:
                break
            if error < least:
                orbitals, least = trial, error
            if error < ORTHONORMAL:
                break
            mixing = accelerate(mixing.view(float), -excess.view(float) / 2).view(complex)
        if least < ACCEPTABLE:
            return orthonormalised(layout, orbitals)
    raise InputError(
        f"initial/orbitals: no orthonormal orbitals near the guess have the first frame's density (overlaps "
        f"stay off by {least:.1e}). Check the occupations, or leave the orbitals out to start from the ground state."
    )
