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
from ...lattice.orbitals.densities import Motion
from ...lattice.space.polynomials import combine, taylor_weights
from ...parallel.backend import Array, logged
from ..anderson import Anderson
from ..initial.phases import Phases
from .stepper import Step, Stepper

MOST_ITERATIONS = 30
# Without feedback, the penalty's bias would add up. So the expected potential is the line through
# the last two, which leaves almost none, and the floor is fixed at this share of the peak density.
FLOOR = 1e-6


def backward_difference(times: list[float], values: Array) -> Array:
    """dV/dt at the newest of up to three times: (3 V_j - 4 V_j-1 + V_j-2) / 2 dt for even steps."""
    if len(times) == 1:
        return np.zeros_like(values[0])
    step = times[0] - times[1]
    return combine(taylor_weights(times[:3], times[0], step)[1] / step, values[: len(times[:3])])


class PaperScheme(Stepper):
    @property
    def _static(self) -> Array:
        static = self.target.frames.static_external
        return np.zeros(self.lattice.layout.local_shape) if static is None else static

    def gauged(self, potential: Array, orbitals: Array, aim: Motion, time: float) -> Array:
        """The constant-energy gauge: sum f <c|H|c> = 0."""
        weighted = orbitals * self.occupations.reshape(-1, *[1] * (orbitals.ndim - 1))
        energy = self.lattice.layout.dot(weighted, self.lattice.hamiltonian(potential, orbitals))
        return potential - energy / self.target.electrons

    def _euler_maclaurin(self, orbitals: Array, potential: Array, slope: Array, step: float) -> Array:
        lattice, varying = self.lattice, potential - self._static
        term: Array = varying * lattice.hamiltonian(potential, orbitals) - lattice.hamiltonian(
            self._static, varying * orbitals
        )
        return np.asarray(step**2 / 12 * (term + rotated(orbitals, np.zeros(()), slope)))

    def _implicit_half(self, drifted: Array, orbitals: Array, potential: Array, slope: Array, step: float) -> Array:
        """Iterate the equation for c(t) to round-off, at a fixed potential."""
        half = step / 2 * (potential - self._static)
        for _ in range(MOST_ITERATIONS):
            right = drifted + self._euler_maclaurin(orbitals, potential, slope, step)
            orbitals, before = rotated(right, 1 / (1 + half**2), -half / (1 + half**2)), orbitals
            if not self.lattice.layout.dot(orbitals - before, orbitals - before) > 1e-30:
                break
        return orbitals

    @logged("VksStep")
    def advance(self) -> Step:
        lattice, layout, solver = self.lattice, self.lattice.layout, self.solver
        time, history, orbitals = self.next_time(), self.potentials.values, self.orbitals.values
        step, aim, previous = time - self.time, self.target.at(time), history[0].copy()
        peak, noise = layout.peak(aim.density), self.target.noise(time, aim.density)
        expected = previous + step * backward_difference(self.times[:2], history)
        kicked = rotated(orbitals, np.ones(()), -step / 2 * (previous - self._static))
        kicked -= self._euler_maclaurin(orbitals, previous, backward_difference(self.times, history), step)
        drifted = evolve(layout, partial(lattice.hamiltonian, self._static), kicked, step)
        potential, limit = previous, self.settings.max_change
        accelerate = Anderson(6, np.sqrt(aim.density), lattice.team.sum)
        for corrections in range(MOST_ITERATIONS):
            slope = backward_difference([time, *self.times], np.array([potential, *history[:2]]))
            orbitals = self._implicit_half(drifted, orbitals, potential, slope, step)
            now = self.motion(orbitals, potential)
            if corrections == 0:
                operator = ForceBalance(lattice, orbitals, self.occupations)
                solver.prepare(operator, FLOOR * peak, 0.0, noise.variance)
            change, size, _ = solver.correct(
                aim.acceleration - now.acceleration, potential - expected, self.tolerance, 1e-3
            )
            limited = np.clip(potential + change, previous - limit, previous + limit)
            if layout.peak(abs(limited - potential - change)) > 0:
                change = limited - potential
                size = min(size, float(np.sqrt(layout.dot(change, aim.density * change))))
            if corrections and size < self.tolerance:
                break
            potential = np.clip(accelerate(potential, change), previous - limit, previous + limit)
            potential = self.gauged(potential, orbitals, aim, time)
        phases = Phases(lattice, solver, self.occupations)
        orbitals = phases.newton(
            phases.separate, orbitals, aim.rate, solver.floors.least * peak, self.tolerance / 100, steps=2
        )
        return self.accept(time, orbitals, potential, now.density, aim, size)
