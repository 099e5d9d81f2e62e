"""Where Newton's method for a ground state starts."""

from __future__ import annotations

from math import gamma

import numpy as np

from ...lattice.lattice import Lattice
from ...lattice.orbitals.eigenstates import Eigenproblem
from ...lattice.space.polynomials import combine
from ...parallel.backend import Array
from ..anderson import Anderson
from ..extension import Extension
from ..scales import FAINT, OUTWEIGH

# The guess is continued flat where the density is faint, or from where noise makes ripples of this many Hartree.
NOISE_RIPPLE = 0.1
# The share of the Fermi energy that the one-orbital formula has not counted.
PAULI = 0.5
# Rounds of local corrections end at this error of the density, or once this many have brought no gain.
ROUNDS, NEAR_ENOUGH, PATIENCE = 40, 1e-3, 4


def one_orbital(lattice: Lattice, density: Array) -> Array:
    """The potential whose nodeless state is sqrt(n), with a local Laplacian that stays accurate in the tails."""
    halves = [lattice.steps_to(axis, -1, 1) / (2 * spacing**2) for axis, spacing in enumerate(lattice.grid.spacings)]
    return np.asarray(lattice.sum_along(halves, np.sqrt(density)) / np.sqrt(density))


def blurred(lattice: Lattice, field: Array, passes: int) -> Array:
    """Each pass gives a quarter of a site's value to each neighbour along each axis."""
    blurs = [lattice.neighbours(axis, [1], 0) + lattice.steps_to(axis, -1, 1) / 4 for axis in range(lattice.dimension)]
    for _ in range(passes):
        field = lattice.product_along(blurs, field)
    return field


def rippled_below(lattice: Lattice, density: Array, spread: Array) -> float:
    """The density below which the noise that all sites have would ripple the potential, short of the bulk."""
    least, peak = -lattice.layout.peak(-spread), lattice.layout.peak(density)
    return min(least * lattice.kinetic.diagonal / NOISE_RIPPLE, peak / 30)


def first_guess(lattice: Lattice, filling: Array, aim: Array, known: Array, spread: Array) -> Array:
    """One orbital's potential, deepened for more by the Fermi energy of a uniform gas. `spread` is the noise."""
    layout, dimension, peak = lattice.layout, lattice.dimension, lattice.layout.peak(aim)
    faint = max(rippled_below(lattice, aim, spread), FAINT * peak)
    ball = np.pi ** (dimension / 2) / gamma(dimension / 2 + 1)
    fermi = 2 * np.pi**2 * (aim / (lattice.grid.cell * filling[0] * ball)) ** (2 / dimension)
    rest = one_orbital(lattice, aim + faint / OUTWEIGH) - PAULI * (1 - filling[0] / filling.sum()) * fermi - known
    rest = Extension(lattice)(rest, aim, faint)
    ripple = layout.peak(spread / (aim + faint)) * lattice.kinetic.diagonal
    return np.asarray(known + blurred(lattice, rest, int(np.clip(np.sqrt(ripple / NOISE_RIPPLE) * 10, 0, 30))))


def improved_guess(lattice: Lattice, filling: Array, aim: Array, potential: Array) -> tuple[Array, Array, float]:
    """A better potential, its rough states and their density's error, by cheap rounds that need no converged states.

    Each rescales the states to the density, and takes the potential that they then ask for, site by site. That
    mends the short-range errors, as at a pseudo-atom, on which Newton's steps would have to be short.
    """
    layout, extend, faint = lattice.layout, Extension(lattice), FAINT * lattice.layout.peak(aim)
    weights = np.pad(filling, (0, 2))
    states = Eigenproblem(lattice, potential, density=aim).starts(len(weights), None)
    best, least, waited, accelerate = (potential, states), np.inf, 0, Anderson(5, np.sqrt(aim), lattice.team)
    for number in range(ROUNDS):
        problem = Eigenproblem(lattice, potential, density=aim)
        energies, states, _ = problem.refined(states.astype(np.float32), 0.0, 2 if number else 10)
        states = states.astype(float)
        density = combine(weights, states**2)
        error = layout.total(abs(density - aim)) / filling.sum()
        best, least, waited = ((potential, states), error, 0) if error < 0.9 * least else (best, least, waited + 1)
        if least < NEAR_ENOUGH or waited == PATIENCE:
            break
        scaled = states * np.sqrt((aim + faint) / (density + faint))
        misses = combine(np.diag(energies), scaled) - lattice.hamiltonian(potential, scaled)
        change = extend(combine(weights, scaled * misses) / (aim + faint), aim, OUTWEIGH * faint)
        potential, states = accelerate(potential, change / 2), scaled
    return *best, float(least)


def exchange(lattice: Lattice, filling: Array, density: Array) -> Array:
    """The exchange potential of the 3D electron gas, which is most of a molecule's or a solid's v_xc."""
    return np.asarray(-np.cbrt(6 / np.pi * density / (filling[0] * lattice.grid.cell)) * (lattice.dimension == 3))
