"""Where Newton's method for a ground state starts."""

from math import gamma

import numpy as np

from ...basis.basis import Basis
from ...hamiltonian.eigenstates import Eigenproblem
from ...hamiltonian.hamiltonian import Hamiltonian
from ...parallel.backend import Array
from ...space.polynomials import combine
from ...space.space import Space
from ..anderson import Anderson
from ..extension import Extension
from ..scales import FAINT, MOST_STEPS, OUTWEIGH, RESOLVED_ERROR, ROUGH, TRIES

# The share of the Fermi energy that the one-orbital formula has not counted.
PAULI = 0.5


def one_orbital(space: Space, density: Array) -> Array:
    """The potential whose nodeless state is sqrt(n), with a local Laplacian that stays accurate in the tails."""
    halves = [space.steps_to(axis, -1, 1) / (2 * spacing**2) for axis, spacing in enumerate(space.grid.spacings)]
    return space.sum_along(halves, np.sqrt(density)) / np.sqrt(density)


def blurred(space: Space, field: Array, passes: int) -> Array:
    """Each pass gives a quarter of a site's value to each neighbour along each axis."""
    blurs = [space.neighbours(axis, [1], 0) + space.steps_to(axis, -1, 1) / 4 for axis in range(space.dimension)]
    for _ in range(passes):
        field = space.product_along(blurs, field)
    return field


def rippled_below(space: Space, density: Array, spread: Array) -> float:
    """The density below which the noise that all sites have would ripple the potential, short of the bulk."""
    least, peak = -space.layout.peak(-spread), space.layout.peak(density)
    return min(least * space.kinetic_diagonal / RESOLVED_ERROR, peak / 30)


def first_guess(basis: Basis, filling: Array, aim: Array, known: Array, spread: Array) -> Array:
    """One orbital's potential, deepened for more by the Fermi energy of a uniform gas. `spread` is the noise."""
    space = basis.space
    layout, dimension, peak = space.layout, space.dimension, space.layout.peak(aim)
    faint = max(rippled_below(space, aim, spread), FAINT * peak)
    ball = np.pi ** (dimension / 2) / gamma(dimension / 2 + 1)
    fermi = 2 * np.pi**2 * (aim / (basis.weights * filling[0] * ball)) ** (2 / dimension)
    rest = one_orbital(space, aim + faint / OUTWEIGH) - PAULI * (1 - filling[0] / filling.sum()) * fermi - known
    rest = Extension(space)(rest, aim, faint)
    ripple = layout.peak(spread / (aim + faint)) * space.kinetic_diagonal
    return known + blurred(space, rest, int(np.clip(np.sqrt(ripple / RESOLVED_ERROR) * 10, 0, 30)))


def improved_guess(
    hamiltonian: Hamiltonian, filling: Array, aim: Array, potential: Array
) -> tuple[Array, Array, float]:
    """A better potential, its rough states and their density's error, by cheap rounds that need no converged states.

    Each rescales the states to the density, and takes the potential that they then ask for, site by site. That
    mends the short-range errors, as at a pseudo-atom, on which Newton's steps would have to be short.
    """
    layout, extend, faint = hamiltonian.layout, Extension(hamiltonian.space), FAINT * hamiltonian.layout.peak(aim)
    weights = np.pad(filling, (0, 2))
    states = Eigenproblem(hamiltonian, potential, density=aim).starts(len(weights), None)
    best, least, waited, accelerate = (potential, states), np.inf, 0, Anderson(5, np.sqrt(aim), hamiltonian.team)
    for number in range(MOST_STEPS):
        problem = Eigenproblem(hamiltonian, potential, density=aim)
        energies, states, _ = problem.refined(states.astype(np.float32), 0.0, 2 if number else 10)
        states = states.astype(float)
        density = combine(weights, states**2)
        error = layout.total(abs(density - aim)) / filling.sum()
        best, least, waited = ((potential, states), error, 0) if error < 0.9 * least else (best, least, waited + 1)
        if least < ROUGH or waited == TRIES // 2:
            break
        scaled = states * np.sqrt((aim + faint) / (density + faint))
        misses = combine(np.diag(energies), scaled) - hamiltonian(potential, scaled)
        change = extend(combine(weights, scaled * misses) / (aim + faint), aim, OUTWEIGH * faint)
        potential, states = accelerate(potential, change / 2), scaled
    return *best, float(least)


def exchange(basis: Basis, filling: Array, density: Array) -> Array:
    """The exchange potential of the 3D electron gas, which is most of a molecule's or a solid's v_xc."""
    return -np.cbrt(6 / np.pi * density / (filling[0] * basis.weights)) * (basis.space.dimension == 3)
