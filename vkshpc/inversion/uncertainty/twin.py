"""A second run beside the first, whose potential differs from it by about its error.

The twin expects the run's own potential, and corrects the misfit that the run has left: its solver's
residual, its penalty's bias and its steps' truncation. It holds the density four times as tightly, and
reads it through another fit, whose noise and bias differ. Its orbitals are its own, so a difference
that the density does not see grows here as an error would.

Only the difference matters, so one second-order step with one rough solve will do.
"""

from __future__ import annotations

import numpy as np

from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.dynamics.shared import SharedOrbitals
from ...lattice.orbitals.algebra import cross_overlaps, mixed, with_phase
from ...lattice.orbitals.densities import density_of
from ...lattice.space.polynomials import combine
from ...parallel.backend import Array, logged
from ...parallel.layout import Field
from ..initial.amplitudes import orthonormalised
from ..stepping.balance import DISTRUST, step_weights
from ..stepping.stepper import Step, Stepper

# The feedback over the run's. With noise it stays the run's, or the twin would fit the noise.
TIGHTER, NOISY = 4.0, 1e-9
# Each solve removes all but this share of the residual, down to this share of the run's tolerance.
REDUCTION = 0.1
# A twin is evidence only while it fits the data: to this many times the run's misfit, or this share of
# its distance from the run.
MISFITS, HIDDEN = 10.0, 1e-2


class Twin:
    """`difference` is its potential less the run's, and `imbalance` what its last solve had to correct."""

    def __init__(self, stepper: Stepper) -> None:
        self._run, self._lattice, self._layout = stepper, stepper.lattice, stepper.lattice.layout
        self.orbitals = stepper.lattice.team.own(Field(self._layout, (len(stepper.occupations), 2)))
        self.difference: Array = np.zeros(self._layout.local_shape)
        self.imbalance = self.difference
        self.restart()

    def restart(self) -> None:
        self.orbitals.assign(self._run.orbitals.values)
        self.difference = np.zeros(self._layout.local_shape)

    def distance(self) -> float:
        """Between its density matrix and the run's, relative to their size."""
        weights = self._run.occupations
        shared = abs(cross_overlaps(self._layout, self.orbitals.values, self._run.orbitals.values)) ** 2
        return float(np.sqrt(max(1 - weights @ shared @ weights / (weights @ weights), 0)))

    def _propagate(self, mean: Array, moment: Array, step: float) -> None:
        moved = SharedOrbitals(self._lattice, self.orbitals.values, self._run.occupations).propagated(
            mean, moment, step
        )
        self.orbitals.assign(moved.blocks())

    def _hold(self, aim: Array, step: Step) -> None:
        """Move towards the run, as far as it takes to fit the density again."""
        run, layout, orbitals = self._run, self._layout, self.orbitals.values
        own, misfit = layout.total(abs(np.array([step.density, density_of(orbitals, run.occupations)]) - aim))
        allowed = MISFITS * own + 1e-12
        if misfit <= allowed or (share := (allowed + HIDDEN * run.target.electrons * self.distance()) / misfit) >= 1:
            return
        left, _, right = np.linalg.svd(cross_overlaps(layout, orbitals, run.orbitals.values))
        alike = run.occupations[:, None] == run.occupations
        between = share * mixed(orbitals, left @ right * alike) + (1 - share) * run.orbitals.values
        self.orbitals.assign(orthonormalised(layout, between))
        self.difference = share * self.difference

    @logged("VksTwin")
    def follow(self, step: Step) -> None:
        """Take the step that the run has just taken."""
        run, lattice, layout, solver = self._run, self._lattice, self._layout, self._run.solver
        aim, length = run.target.at(step.time, second_reading=True), step.time - run.times[:2][-1]
        if length:
            mean, moment = combine(step_weights(run.times), run.potentials.values[: len(run.times)])
            self._propagate(mean + self.difference, moment, length)
            self._hold(aim.density, step)
        now = run.motion(self.orbitals.values, step.potential + self.difference)
        gain = run.gain(length) * (1 if run.target.quality.noise > NOISY else TIGHTER)
        self.imbalance = aim.acceleration - now.acceleration
        self.imbalance -= 2 * gain * (now.rate - aim.rate) + gain**2 * (now.density - aim.density)
        self.imbalance /= 1 + gain * length
        if run.solved_at != step.time:
            operator = ForceBalance(lattice, run.orbitals.values, run.occupations)
            floor = run.expectation.floor * layout.peak(aim.density)
            faint = DISTRUST * float(layout.total(abs(step.density - aim.density))) / run.target.electrons
            solver.prepare(operator, floor, faint, run.target.noise(step.time, aim.density).variance)
        change = solver.estimate(self.imbalance, self.difference, REDUCTION * run.tolerance, REDUCTION)
        # Beyond the lattice's energies a difference says no more, and would slow the propagator.
        difference: Array = np.clip(self.difference + change, -lattice.kinetic_limit, lattice.kinetic_limit)
        if length and layout.peak(abs(change)):
            self.orbitals.assign(with_phase(self.orbitals.values, (self.difference - difference) * (length / 2)))
        self.difference = difference - layout.dot(difference, aim.density) / run.target.electrons
