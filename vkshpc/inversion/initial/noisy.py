"""A smooth potential whose ground state has about the density of a noisy frame. The first window does the rest."""

from __future__ import annotations

import numpy as np

from ...lattice.orbitals.eigenstates import Eigenproblem
from ...lattice.space.polynomials import combine
from ...parallel.backend import Array
from ..anderson import Anderson
from ..data.noise import DISTURBED, Noise, faintest_density
from ..problem import Problem
from ..static.ground_state import GroundState
from ..window.waves import CORRELATION_LENGTH

MOST_ROUNDS = 100
# A round changes the potential by this many Hartree times the density's relative excess. That is half a typical gap.
STRENGTH = 0.2


def smooth_ground_state(problem: Problem, aim: Array, known: Array, noise: Noise) -> GroundState:
    """Each round raises the potential where the blurred density is too high, as in van Leeuwen and Baerends' iteration.

    Long waves settle first. The rounds end once the misfit is within the noise, which is the discrepancy principle.
    """
    lattice, layout, waves, occupations = problem.lattice, problem.layout, problem.waves, problem.target.occupations
    filling, blur = np.sort(occupations)[::-1], np.exp(-(CORRELATION_LENGTH**2) * waves.energies / 2)
    faint = np.clip(faintest_density(problem.target.quality), DISTURBED, 0.1) * layout.peak(aim)
    expected = float(layout.total(noise.scatter))
    potential, states, best = known, None, (np.inf, known, known)
    accelerate = Anderson(8, np.sqrt(aim + faint), lattice.team.sum)
    for _ in range(MOST_ROUNDS):
        states = Eigenproblem(lattice, potential, density=aim).lowest(len(filling), states, 1e-6)[1]
        density = combine(filling, states**2)
        error = float(layout.total(abs(density - aim)))
        lattice.team.pulse(f"density error {error / filling.sum():.1e}")
        if error < best[0]:
            best = error, potential, states
        if error < expected:
            break
        excess, level = waves.scaled(np.array([density - aim, (density + aim) / 2]), blur)
        change = accelerate(potential, STRENGTH * waves.scaled(excess / (abs(level) + faint), blur)) - potential
        potential = potential + change / max(layout.peak(abs(change)), 1)
    error, potential, states = best
    order = np.argsort(np.argsort(-occupations, kind="stable"))
    return GroundState(potential, states[order], occupations, error / filling.sum())
