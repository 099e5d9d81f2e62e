"""The paper's scheme: the van Dijk propagator, with the phases assigned again at every step.

With H = H0 + V, where H0 is T plus any static v_ext,

    (1 + i dt V / 2) c(t) = exp(-i H0 dt) [(1 - i dt V / 2) c - f](t - dt) + f(t),
    f = dt^2 / 12 (-H0 V c + i V' c + V H c).
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...kernels.pointwise import rotated
from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.dynamics.krylov import evolve
from ...lattice.dynamics.shared import SharedOrbitals
from ...lattice.orbitals.densities import real_product
from ...lattice.space.polynomials import combine, taylor_weights
from ...parallel.backend import Array
from ..anderson import Anderson
from ..initial.phases import Phases
from ..problem import Problem, step_towards
from ..scales import ROUGH
from ..state import State

MOST_ITERATIONS = 30
# Without feedback, the penalty's bias would add up. So the prior mean is the line through
# the last two, which leaves almost none, and the weight is fixed at this share of the peak density.
WEIGHT = 1e-6


def backward_difference(times: tuple[float, ...], values: Array) -> Array:
    """dV/dt at the newest of up to three times: (3 V_j - 4 V_j-1 + V_j-2) / 2 dt for even steps."""
    if len(times) == 1:
        return np.zeros_like(values[0])
    step = times[0] - times[1]
    return combine(taylor_weights(times[:3], times[0], step)[1] / step, values[: len(times[:3])])


def paper_gauged(problem: Problem, potential: Array, orbitals: Array, occupations: Array) -> Array:
    """The constant-energy gauge: sum f <c|H|c> = 0."""
    energy = problem.layout.total(real_product(occupations, orbitals, problem.lattice.hamiltonian(potential, orbitals)))
    return np.asarray(potential - energy / problem.target.electrons)


class _VanDijk:
    """One step of the propagator, from a state to a time."""

    def __init__(self, problem: Problem, state: State, time: float) -> None:
        self._lattice, self._state, self._time, self._step = problem.lattice, state, time, time - state.time
        static, orbitals = problem.target.frames.static_external, state.orbitals.blocks()
        self._static = np.zeros(problem.layout.local_shape) if static is None else static
        kicked = rotated(orbitals, np.ones(()), -self._step / 2 * (state.potential - self._static))
        kicked -= self._euler_maclaurin(orbitals, state.potential, backward_difference(state.times, state.potentials))
        self._drifted = evolve(problem.layout, partial(self._lattice.hamiltonian, self._static), kicked, self._step)

    def _euler_maclaurin(self, orbitals: Array, potential: Array, slope: Array) -> Array:
        hamiltonian, varying = self._lattice.hamiltonian, potential - self._static
        term = varying * hamiltonian(potential, orbitals) - hamiltonian(self._static, varying * orbitals)
        return np.asarray(self._step**2 / 12 * (term + rotated(orbitals, np.zeros(()), slope)))

    def __call__(self, orbitals: Array, potential: Array) -> Array:
        """Iterate the equation for c(t) to round-off from a guess, at a fixed potential."""
        slope = backward_difference(
            (self._time, *self._state.times), np.array([potential, *self._state.potentials[:2]])
        )
        half = self._step / 2 * (potential - self._static)
        for _ in range(MOST_ITERATIONS):
            right = self._drifted + self._euler_maclaurin(orbitals, potential, slope)
            orbitals, before = rotated(right, 1 / (1 + half**2), -half / (1 + half**2)), orbitals
            if not self._lattice.layout.dot(orbitals - before, orbitals - before) > 1e-30:
                break
        return orbitals


def paper_step(problem: Problem, state: State) -> State:
    lattice, layout, solver, occupations = problem.lattice, problem.layout, problem.solver, state.occupations
    time, began = step_towards(state.time, problem.frame_after(state.time), problem.longest_step), solver.iterations
    aim, previous, limit = problem.target.at(time), state.potential, problem.settings.max_change
    peak, noise = layout.peak(aim.density), problem.target.noise(time, aim.density)
    mean = previous + (time - state.time) * backward_difference(state.times[:2], state.potentials)
    propagate, potential, orbitals = _VanDijk(problem, state, time), previous, state.orbitals.blocks()
    accelerate = Anderson(6, np.sqrt(aim.density), lattice.team)
    for corrections in range(MOST_ITERATIONS):
        orbitals = propagate(orbitals, potential)
        now = SharedOrbitals(lattice, orbitals, occupations).motion(potential)
        if corrections == 0:
            solver.prepare(ForceBalance(lattice, orbitals, occupations), WEIGHT * peak, 0.0, noise.variance)
        change, size, _ = solver.correct(
            aim.acceleration - now.acceleration, potential - mean, problem.tolerance, ROUGH
        )
        limited = np.clip(potential + change, previous - limit, previous + limit)
        if layout.peak(abs(limited - potential - change)) > 0:
            change = limited - potential
            size = min(size, float(np.sqrt(layout.dot(change, aim.density * change))))
        if corrections and size < problem.tolerance:
            break
        potential = np.clip(accelerate(potential, change), previous - limit, previous + limit)
        potential = paper_gauged(problem, potential, orbitals, occupations)
    phases, faint = Phases(lattice, solver, occupations), solver.weights.least * peak
    orbitals = phases.newton(phases.separate, orbitals, aim.rate, faint, problem.tolerance / 100, steps=2)
    shared, iterations = SharedOrbitals(lattice, orbitals, occupations), solver.iterations - began
    return state.then(time, potential, orbitals=shared, density=now.density, residual=size, iterations=iterations)
