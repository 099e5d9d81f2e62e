"""Where Newton's method for a ground state starts."""

from __future__ import annotations

from math import gamma

import numpy as np

from ...lattice.lattice import Lattice
from ...parallel.backend import Array
from ..extension import Extension
from ..solvers.multigrid import neighbour_matrix

# The guess is continued flat from this share of the peak density on, or from where noise makes a tenth of a Hartree.
FAINT, NOISE_RIPPLE = 1e-6, 0.1
# The share of the Fermi energy that the one-orbital formula has not counted.
PAULI = 0.5


def _averaging(lattice: Lattice) -> list[Array]:
    """For each axis, the sum over a site's neighbours less as many times the site."""
    hops = [
        neighbour_matrix(lattice, axis, 1) + neighbour_matrix(lattice, axis, -1) for axis in range(lattice.dimension)
    ]
    return [matrix - np.diag(matrix.sum(1)) for matrix in hops]


def one_orbital(lattice: Lattice, density: Array) -> Array:
    """The potential whose nodeless state is sqrt(n), with a local Laplacian that stays accurate in the tails."""
    halves = [hops / (2 * spacing**2) for hops, spacing in zip(_averaging(lattice), lattice.grid.spacings, strict=True)]
    pull = 0 if lattice.non_local is None else lattice.non_local(np.sqrt(density))
    return np.asarray((lattice.sum_along(halves, np.sqrt(density)) - pull) / np.sqrt(density))


def first_guess(lattice: Lattice, filling: Array, aim: Array, known: Array, spread: Array) -> Array:
    """One orbital's potential, deepened for more by the Fermi energy of a uniform gas. `spread` is the noise."""
    layout, dimension, peak = lattice.layout, lattice.dimension, lattice.layout.peak(aim)
    least = -layout.peak(-spread)
    faint = np.clip(least * lattice.kinetic_diagonal / NOISE_RIPPLE, FAINT * peak, peak / 30)
    ball = np.pi ** (dimension / 2) / gamma(dimension / 2 + 1)
    fermi = 2 * np.pi**2 * (aim / (lattice.grid.cell * filling[0] * ball)) ** (2 / dimension)
    rest = one_orbital(lattice, aim + faint / 100) - PAULI * (1 - filling[0] / filling.sum()) * fermi - known
    rest = Extension(lattice)(rest, aim, faint)
    ripple = layout.peak(spread / (aim + faint)) * lattice.kinetic_diagonal
    for _ in range(int(np.clip(np.sqrt(ripple / NOISE_RIPPLE) * 10, 0, 30))):
        rest = lattice.product_along([np.eye(len(hops)) + hops / 4 for hops in _averaging(lattice)], rest)
    return np.asarray(known + rest)
