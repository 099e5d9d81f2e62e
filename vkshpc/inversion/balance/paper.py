"""The paper's scheme: the van Dijk propagator, with the phases assigned again at every step.

With H = H0 + V, where H0 is T plus any static v_ext,

    (1 + i dt V / 2) c(t) = exp(-i H0 dt) [(1 - i dt V / 2) c - f](t - dt) + f(t),
    f = dt^2 / 12 (-H0 V c + i V' c + V H c).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...kernels.pointwise import rotated
from ...orbitals.densities import real_product
from ...orbitals.krylov import evolve
from ...parallel.backend import Array
from ...response.balance import BalanceOperator
from ...space.polynomials import combine, taylor_weights
from ..anderson import Anderson
from ..initial.phases import Phases
from ..initial.start import InitialState, Start
from ..method import Outcome
from ..problem import Data, Problem, step_towards
from ..scales import FAINT, MOST_CORRECTIONS, ROUGH
from ..solvers.solver import Solves
from ..state import State
from .method import ForceBalance


def backward_difference(times: tuple[float, ...], values: Array) -> Array:
    """dV/dt at the newest of up to three times: (3 V_j - 4 V_j-1 + V_j-2) / 2 dt for even steps."""
    if len(times) == 1:
        return np.zeros_like(values[0])
    step = times[0] - times[1]
    return combine(taylor_weights(times[:3], times[0], step)[1] / step, values[: len(times[:3])])


def _gauged(problem: Problem, potential: Array, orbitals: Array, occupations: Array) -> Array:
    """The constant-energy gauge: sum f <c|H|c> = 0."""
    energy = problem.layout.total(real_product(occupations, orbitals, problem.hamiltonian(potential, orbitals)))
    return potential - energy / problem.target.electrons


class _VanDijk:
    """One step of the propagator, from a state to a time."""

    def __init__(self, problem: Problem, state: State, time: float) -> None:
        self._hamiltonian, self._state, self._time, self._step = problem.hamiltonian, state, time, time - state.time
        static, orbitals = problem.target.frames.static_external, state.orbitals.ungrouped()
        self._static = np.zeros(problem.layout.local_shape) if static is None else static
        kicked = rotated(orbitals, np.ones(()), -self._step / 2 * (state.potential - self._static))
        kicked -= self._euler_maclaurin(orbitals, state.potential, backward_difference(state.times, state.potentials))
        self._drifted = evolve(problem.layout, partial(self._hamiltonian, self._static), kicked, self._step)

    def _euler_maclaurin(self, orbitals: Array, potential: Array, slope: Array) -> Array:
        hamiltonian, varying = self._hamiltonian, potential - self._static
        term = varying * hamiltonian(potential, orbitals) - hamiltonian(self._static, varying * orbitals)
        return self._step**2 / 12 * (term + rotated(orbitals, np.zeros(()), slope))

    def __call__(self, orbitals: Array, potential: Array) -> Array:
        """Iterate the equation for c(t) to round-off from a guess, at a fixed potential."""
        times = (self._time, *self._state.times)
        slope = backward_difference(times, np.array([potential, *self._state.potentials[:2]]))
        half = self._step / 2 * (potential - self._static)
        for _ in range(MOST_CORRECTIONS):
            right = self._drifted + self._euler_maclaurin(orbitals, potential, slope)
            orbitals, before = rotated(right, 1 / (1 + half**2), -half / (1 + half**2)), orbitals
            if not self._hamiltonian.layout.dot(orbitals - before, orbitals - before) > 1e-30:
                break
        return orbitals


class PaperScheme(ForceBalance):
    name, gauge = "paper", "the total Kohn-Sham energy is zero at all times"

    @classmethod
    def refusal(cls, data: Data, time: float) -> str | None:
        if data.hamiltonian.absorber is not None or super().refusal(data, time):
            return f"{'absorber' if data.hamiltonian.absorber else 'cutoff'}: the paper's scheme has none"
        return None if data.settings.method == cls.name else "it runs only when it is asked for"

    @classmethod
    def begin(cls, problem: Problem, start: Start) -> tuple[Outcome, InitialState]:
        (state, *_), initial = super().begin(problem, start)
        potential = _gauged(problem, state.potential, initial.orbitals, state.occupations)
        return Outcome(replace(state, potentials=potential[None])), initial

    def step(self, problem: Problem) -> Outcome:
        """Without feedback, the penalty's bias would add up. So the prior mean is the line through the last two
        potentials, which leaves almost none, and the weight is fixed where sites hardly act on the bulk.
        """
        hamiltonian, layout, solver, occupations = problem.hamiltonian, problem.layout, problem.solver, self.occupations
        time = step_towards(self.time, problem.frame_after(self.time), problem.longest_step)
        aim, previous, limit = problem.target.at(time), self.potential, problem.settings.max_change
        peak, noise = layout.peak(aim.density), problem.target.noise(time, aim.density)
        mean = previous + (time - self.time) * backward_difference(self.times[:2], self.potentials)
        propagate, potential, orbitals = _VanDijk(problem, self, time), previous, self.orbitals.ungrouped()
        accelerate = Anderson(6, np.sqrt(aim.density), hamiltonian.team)
        for corrections in range(MOST_CORRECTIONS):
            orbitals = propagate(orbitals, potential)
            now = self.orbitals.like(orbitals).motion(potential)
            if corrections == 0:
                operator = BalanceOperator(self.orbitals.like(orbitals))
                system = solver.system(operator, FAINT * peak, 0.0, noise.variance, self.preconditioners)
            lacking = aim.acceleration - now.acceleration
            change, size, _ = system.correct(lacking, potential - mean, problem.tolerance, ROUGH)
            limited = np.clip(potential + change, previous - limit, previous + limit)
            if layout.peak(abs(limited - potential - change)) > 0:
                change = limited - potential
                size = min(size, float(np.sqrt(layout.dot(change, aim.density * change))))
            if corrections and size < problem.tolerance:
                break
            potential = np.clip(accelerate(potential, change), previous - limit, previous + limit)
            potential = _gauged(problem, potential, orbitals, occupations)
        solves = Solves(solver, system.preconditioners)
        phases, faint = Phases(hamiltonian, solves, occupations), solver.weights.least * peak
        orbitals = phases.newton(phases.separate, orbitals, aim.rate, faint, problem.tolerance / 100, steps=2)
        after = self.then(time, potential, orbitals=self.orbitals.like(orbitals), density=now.density, residual=size)
        return Outcome(replace(after, preconditioners=solves.preconditioners))
