"""A second run beside the first, whose potential differs from it by about its error.

The shadow's prior mean is the run's own potential. It corrects the misfit that the run has left: its solver's
residual, its penalty's bias and its steps' truncation. It holds the density four times as tightly, and
reads it through another fit, whose noise and bias differ. Its orbitals are its own, so a difference
that the density does not see grows here as an error would.

Only its difference from the run matters, so one rough solve a step will do. In 2D and 3D that difference
alone is propagated.
"""

from __future__ import annotations

import numpy as np

from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.dynamics.nearby import nearby_step
from ...lattice.dynamics.shared import SharedOrbitals
from ...lattice.orbitals.algebra import cross_overlaps, mixed
from ...lattice.orbitals.densities import Motion
from ...lattice.space.polynomials import combine, step_weights
from ...parallel.backend import Array, logged
from ..initial.amplitudes import orthonormalised
from ..problem import Problem
from ..scales import ENOUGH, OUTWEIGH
from ..state import State
from ..stepping.balance import feedback_gain, imbalance
from .bars import SAMPLED

# The feedback over the run's. With noise it stays the run's, or the shadow would fit the noise.
TIGHTER, NOISY = 4.0, 1e-9
# The shadow says something only while it fits the data. Its misfit may be the first of these times the run's, plus
# the second times its distance from the run.
MISFITS, HIDDEN = 10.0, 1e-2


class Shadow:
    """`difference` is its potential less the run's, and `imbalance` what its last solve had to correct."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._lattice, self._layout = problem, problem.lattice, problem.layout
        self.restart(state)

    def restart(self, state: State) -> None:
        self.orbitals = self._run = state.orbitals
        self.difference = self.imbalance = np.zeros(self._layout.local_shape)

    def distance(self, state: State, orbitals: SharedOrbitals | None = None) -> float:
        """Between its density matrix and the run's, relative to their size."""
        own, run, weights = (orbitals or self.orbitals).blocks(), state.orbitals.blocks(), state.occupations
        pairs = (own, own), (run, run), (own, run)
        first, second, shared = (weights @ abs(cross_overlaps(self._layout, *pair)) ** 2 @ weights for pair in pairs)
        return float(np.sqrt(max(1 - shared / np.sqrt(first * second), 0)))

    def _held(self, state: State, moved: SharedOrbitals, aim: Array) -> tuple[SharedOrbitals, Array, Motion]:
        """Its orbitals and difference, moved towards the run until they fit the density again, and their motion."""
        layout, weights, now = self._layout, state.occupations, moved.motion(state.potential + self.difference)
        own, misfit = layout.total(abs(np.array([state.density, now.density]) - aim))
        allowed = MISFITS * own + 1e-12
        if (
            misfit <= allowed
            or (share := (allowed + HIDDEN * weights.sum() * self.distance(state, moved)) / misfit) >= 1
        ):
            return moved, self.difference, now
        orbitals, run = moved.blocks(), state.orbitals.blocks()
        left, _, right = layout.team.agreed(np.linalg.svd, cross_overlaps(layout, orbitals, run))
        between = share * mixed(orbitals, left @ right * (weights[:, None] == weights)) + (1 - share) * run
        held = moved.like(orthonormalised(layout, between) if self._lattice.absorber is None else between)
        return held, share * self.difference, held.motion(state.potential + share * self.difference)

    @logged("VksShadow")
    def follow(self, state: State) -> None:
        """Take the step that the run has just taken. Nothing changes before the solve, which may be halted."""
        problem, lattice, layout, solver = self._problem, self._lattice, self._layout, self._problem.solver
        aim, length = problem.target.at(state.time, second_reading=True), state.time - state.times[:2][-1]
        orbitals, before = self.orbitals, self.difference
        if length:
            moments = combine(step_weights(state.times), state.potentials)
            moved = nearby_step(orbitals, (self._run, state.orbitals), moments, before, length)
            orbitals, before, now = self._held(state, moved, aim.density)
        else:
            now = orbitals.holding(orbitals.values).motion(state.potential + before)
        gain = feedback_gain(problem, length) * (1 if problem.target.quality.noise > NOISY else TIGHTER)
        self.imbalance = imbalance(aim, now, gain) / (1 + gain * length)
        # After a step of force balance, the solver still holds that step's K.
        if not length or problem.settings.scheme == "paper" or (state.passage and state.passage.plan):
            operator, weight = (
                ForceBalance(lattice, state.orbitals, state.occupations),
                state.weight * layout.peak(aim.density),
            )
            faint = OUTWEIGH * problem.density_error(state.density, aim.density)
            solver.prepare(operator, weight, faint, problem.target.noise(state.time, aim.density).variance)
        # Without noise the residual changes little in a step, so each solve goes on from the last, and may be rougher.
        reduction = ENOUGH if problem.target.quality.noise else SAMPLED
        change = solver.estimate(self.imbalance, before, reduction * problem.tolerance, reduction)
        # Beyond the lattice's energies a difference says no more, and would slow the propagator.
        difference: Array = np.clip(before + change, -lattice.kinetic_limit, lattice.kinetic_limit)
        moves = length and layout.peak(abs(change))
        self.orbitals = orbitals.phased((before - difference) * (length / 2)) if moves else orbitals
        self.difference, self._run = problem.gauged(difference, aim.density), state.orbitals
