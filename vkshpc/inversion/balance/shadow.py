"""A second run beside the first, whose potential differs from it by about its error.

The shadow's prior mean is the run's own potential. It corrects the misfit that the run has left: its solver's
residual, its penalty's bias and its steps' truncation. It holds the density four times as tightly, and
reads it through another fit, whose noise and bias differ. Its orbitals are its own, so a difference
that the density does not see grows here as an error would.

Only its difference from the run matters, so one rough solve a step will do. In 2D and 3D that difference
alone is propagated.
"""

import numpy as np

from ...basis.algebra import cross_overlaps, mixed
from ...orbitals.densities import Motion
from ...orbitals.nearby import nearby_step
from ...orbitals.orbitals import Orbitals
from ...parallel.backend import Array, logged
from ...response.balance import BalanceOperator
from ...space.polynomials import combine, step_weights
from ..data.quality import UNAMPLIFIED
from ..initial.amplitudes import orthonormalised
from ..method import Sampler
from ..problem import Problem
from ..scales import ENOUGH, FAINTEST, OUTWEIGH, RESOLVED_ERROR, SIGMAS, SLACK, WEAK
from ..solvers.solver import LinearSystem, Preconditioners
from ..state import Snapshot, State
from ..uncertainty.bars import Envelope
from .step import Balancing, feedback_gain, imbalance

# The feedback over the run's. With noise it stays the run's, or the shadow would fit the noise.
TIGHTER = 4.0
# From this size of its sharpest part, in Hartree, a 1D shadow run has met a near-node that it cannot pass.
STUCK = 0.3


class Shadow(Sampler):
    """`difference` is its potential less the run's."""

    fleeting = True

    def __init__(self, problem: Problem, state: State, snapshot: Snapshot | None) -> None:
        self._problem, self._hamiltonian, self._layout = problem, problem.hamiltonian, problem.layout
        self._envelope = Envelope(problem)
        self._preconditioners: tuple[Preconditioners | None, Preconditioners] = None, {}
        self._restart(state)
        if snapshot is not None:
            self.orbitals = state.orbitals.like(snapshot.fields["twin/orbitals"])
            self.difference = snapshot.fields["twin/fields"][0]

    def snapshot(self) -> Snapshot:
        return Snapshot({"twin/orbitals": self.orbitals.ungrouped(), "difference": self.difference}, {})

    def _restart(self, state: State) -> None:
        self.orbitals = self._run = state.orbitals
        self.difference, self._time = np.zeros(self._layout.local_shape), state.time

    def distance(self, state: State, orbitals: Orbitals | None = None) -> float:
        """Between its density matrix and the run's, relative to their size."""
        own, run, weights = (orbitals or self.orbitals).ungrouped(), state.orbitals.ungrouped(), state.occupations
        pairs = (own, own), (run, run), (own, run)
        first, second, shared = (weights @ abs(cross_overlaps(self._layout, *pair)) ** 2 @ weights for pair in pairs)
        return float(np.sqrt(max(1 - shared / np.sqrt(first * second), 0)))

    def _held(self, state: State, moved: Orbitals, aim: Array) -> tuple[Orbitals, Array, Motion]:
        """Its orbitals and difference, moved towards the run until they fit the density again, and their motion.

        It says something only while it follows the data about as the run does, apart from what a weak mode adds.
        """
        layout, weights, now = self._layout, state.occupations, moved.motion(state.potential + self.difference)
        own, misfit = layout.total(abs(np.array([state.density, now.density]) - aim))
        allowed = SLACK * own + 1e-12
        if misfit <= allowed or (share := (allowed + WEAK * weights.sum() * self.distance(state, moved)) / misfit) >= 1:
            return moved, self.difference, now
        orbitals, run = moved.ungrouped(), state.orbitals.ungrouped()
        left, _, right = layout.team.agreed(np.linalg.svd, cross_overlaps(layout, orbitals, run))
        between = share * mixed(orbitals, left @ right * (weights[:, None] == weights)) + (1 - share) * run
        held = moved.like(orthonormalised(layout, between) if self._hamiltonian.absorber is None else between)
        return held, share * self.difference, held.motion(state.potential + share * self.difference)

    def _system(self, state: Balancing, equations: LinearSystem | None, aim: Array) -> LinearSystem:
        """Its own, with the K of the run's orbitals. A step of force balance has set that up already."""
        problem, (theirs, own) = self._problem, self._preconditioners
        near = own if state.preconditioners is theirs else state.preconditioners
        if equations is not None:
            return equations.afresh(near)
        weight, faint = state.weight * self._layout.peak(aim), OUTWEIGH * problem.density_error(state.density, aim)
        noise = problem.target.noise(state.time, aim).variance
        return problem.solver.system(BalanceOperator(state.orbitals), weight, faint, noise, near)

    @logged("VksShadow")
    def _follow(self, state: Balancing, equations: LinearSystem | None) -> Array:
        """Take the step that the run has just taken, and return the imbalance that it had to correct."""
        problem, hamiltonian, layout = self._problem, self._hamiltonian, self._layout
        aim, length = problem.target.at(state.time, second_reading=True), state.time - self._time
        orbitals, before = self.orbitals, self.difference
        if length:
            moments = combine(step_weights(state.times), state.potentials)
            moved = nearby_step(orbitals, (self._run, state.orbitals), moments, before, length)
            orbitals, before, now = self._held(state, moved, aim.density)
        else:
            now = orbitals.holding(orbitals.values).motion(state.potential + before)
        gain = feedback_gain(problem, length) * (1 if problem.target.quality.noise > UNAMPLIFIED else TIGHTER)
        lacking = imbalance(aim, now, gain) / (1 + gain * length)
        system = self._system(state, equations, aim.density)
        # Without noise the residual changes little in a step, so each solve goes on from the last, and may be rougher.
        reduction = ENOUGH if problem.target.quality.noise else 1 / SIGMAS
        change = system.correct(lacking, before, reduction * problem.tolerance, reduction).change
        # Beyond the grid's energies a difference says no more, and would slow the propagator.
        difference: Array = np.clip(before + change, -hamiltonian.kinetic_limit, hamiltonian.kinetic_limit)
        moves = length and layout.peak(abs(change))
        self.orbitals = orbitals.phased((before - difference) * (length / 2)) if moves else orbitals
        self.difference, self._run = problem.gauged(difference, aim.density), state.orbitals
        # While the run needs no solves, its preconditioners grow stale, and the shadow's own go on from them.
        self._time, self._preconditioners = state.time, (state.preconditioners, system.preconditioners)
        return lacking

    def evidence(self, state: Balancing, equations: LinearSystem | None) -> Array:
        problem, envelope, layout, aim = self._problem, self._envelope, self._layout, state.aim(self._problem)
        misfit = abs(state.density - aim) + abs(self._follow(state, equations)) / problem.hamiltonian.kinetic_limit
        sharp = envelope.sharp(state.departure(problem).astype(np.float32))
        evidence, typical = envelope.evidence(self.difference, misfit, sharp, aim)
        stuck = problem.space.dimension == 1
        stuck = stuck and layout.peak(envelope.sharp(self.difference) * (aim > FAINTEST * layout.peak(aim))) > STUCK
        if len(state.occupations) > 1 and (stuck or typical > RESOLVED_ERROR):
            # Several orbitals can differ from the run's and have its density.
            self.lasting = max(self.lasting, min(typical, SIGMAS * self.distance(state)))
        if stuck:
            self._restart(state)
        return evidence
