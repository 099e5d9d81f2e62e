"""The error bars of a run, step by step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...lattice.space.grid import KINETIC_FORMS
from ...lattice.space.polynomials import combine
from ...parallel.backend import Array, logged
from ..checks.edges import Edges
from ..checks.steps import Step
from ..data.quality import Basis
from ..initial.start import Start
from ..problem import Problem
from ..scales import FAINTEST, VOID
from ..snapshots import Snapshot
from ..state import MEMORY, State
from ..static.ground_state import GroundState
from .bars import MARGIN, RESOLVED_ERROR, Envelope, in_squares, unresolvable
from .kinetic import BetterForm, change_under
from .posterior import Sample, next_sample
from .shadow import Shadow
from .static import static_evidence

# From this size of its sharpest part, in Hartree, a 1D shadow run has met a near-node that it cannot pass.
STUCK = 0.3
# The noise of counts is known exactly, so their sample needs only this share of the usual margin.
COUNTED = 2 / 3


class ErrorBars:
    """Evidence comes from a shadow run under force balance, and from samples of the posterior under the window fit."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._shadow = problem, Shadow(problem, state)
        self._envelope, self._edges = Envelope(problem.lattice, problem.target.quality), Edges(problem.lattice)
        self._sample: Sample | None = None
        self._memory = np.zeros(problem.layout.local_shape)
        self._lasting = 0.0  # the error from differences of the orbitals that the density does not see
        self._cut, self._ringing, self._form, self._rippled = 0.0, 0.0, -1, False
        self._basis_error = 0.0 if (stated := problem.target.frames.basis_error()) is None else stated

    @classmethod
    def begun(cls, problem: Problem, start: Start, form: BetterForm | None, rippled: bool) -> ErrorBars:
        bars, state, ground = cls(problem, start.state), start.state, start.ground
        bars._form, aim = KINETIC_FORMS.index(form.name) if form else -1, problem.aim(state)
        bars._rippled = rippled or problem.target.quality.basis not in (None, Basis.CORRECTED)
        misfit = 0 * aim if ground is None or ground.levels is None else abs(ground.levels.density - aim)
        bars._ringing = bars._envelope.ringing(state.potential - problem.known(state.time), aim, misfit)
        return bars

    @classmethod
    def restored(cls, problem: Problem, state: State, snapshot: Snapshot) -> ErrorBars | None:
        """None for a run that had no error bars."""
        fields, numbers = snapshot.fields, snapshot.numbers
        if "twin/numbers" not in numbers:
            return None
        bars = cls(problem, state)
        bars._shadow.orbitals = state.orbitals.like(fields["twin/orbitals"])
        bars._shadow.difference, bars._memory = fields["twin/fields"][:2]
        bars._lasting, bars._cut, bars._ringing = numbers["twin/numbers"][-3:].tolist()
        bars._form, bars._rippled = int(numbers["twin/form"]), bool(numbers.get("rippled", 0))
        if state.plan is not None:
            bars._sample = Sample(state.plan.basis, fields["sample/spline"], fields["sample/orbitals"])
        return bars

    def snapshot(self) -> Snapshot:
        """The third field and the first number are unused. They keep a result's restart state as version 1 has it."""
        shadow, sample = self._shadow, self._sample
        fields = {
            "twin/orbitals": shadow.orbitals.blocks(),
            "twin/fields": np.array([shadow.difference, self._memory, 0 * self._memory]),
        }
        if sample is not None:
            fields |= {"sample/spline": sample.spline, "sample/orbitals": sample.orbitals}
        numbers = np.array([0.0, self._lasting, self._cut, self._ringing])
        return Snapshot(
            fields,
            {"twin/numbers": numbers, "twin/form": np.array(self._form), "rippled": np.array(int(self._rippled))},
        )

    @logged("VksErrorBars")
    def rated(self, step: Step, ground: GroundState | None = None) -> Step:
        """The step that the run has just taken, with its error bars and their mask."""
        problem, state, aim = self._problem, step.state, self._problem.aim(step.state)
        if ground is not None:
            evidence = static_evidence(problem, self._envelope, ground, state.time)
        else:
            evidence = self._from_shadow(state, aim) if state.plan is None else self._from_samples(step)
            # A sample passes through zero in time as well, so a bar falls no faster than the prior mean forgets.
            fading = np.exp((state.times[:2][-1] - state.time) / problem.nominal_step / MEMORY)
            self._memory = np.maximum(evidence, fading * self._memory * (state.plan is None))
            evidence = np.maximum(self._memory, self._lasting)
        if self._form >= 0:
            change = change_under(KINETIC_FORMS[self._form], problem.lattice, state, aim)
            evidence = in_squares(evidence, self._envelope.evidence(change, 0 * aim, np.zeros(()), aim)[0])
        if self._rippled:
            evidence = in_squares(evidence, self._envelope.rippled(state.potential - problem.known(state.time), aim))
        least = problem.settings.tolerance if state.plan else max(problem.tolerance, problem.settings.tolerance)
        evidence = in_squares(evidence, self._basis_error, self._outside(step, aim))
        error = self._envelope.bars(evidence, aim, self._ringing, least)
        return replace(step, error=error, resolved=error <= RESOLVED_ERROR, diverged=self._lasting > RESOLVED_ERROR)

    def _outside(self, step: Step, aim: Array) -> Array:
        """The bars for electrons that are beyond the box, or have left it. The potential must imitate their effect."""
        self._cut = max(self._cut, step.cut)
        if not (share := self._cut + self._problem.target.missing(step.time)):
            return np.zeros(())
        density = aim + VOID * (peak := self._problem.layout.peak(aim))
        pull = self._edges.missing(density) / np.sqrt(density) if self._cut else 0.0
        return np.asarray(MARGIN * (share * peak / density + pull))

    def _from_samples(self, step: Step) -> Array:
        state, plan = step.state, step.state.plan
        assert plan is not None
        if state.fitted is not None:
            self._sample = next_sample(state.fitted, plan, self._sample)
        assert self._sample is not None
        # The error at one time is one number, so those up to a knot away join it.
        near = state.time + np.diff(plan.knots[:2]) * np.linspace(-1, 1, 5)
        splines, envelope = plan.basis, self._envelope
        samples = combine(splines(near.clip(plan.knots[0], plan.knots[-1])), self._sample.spline)
        # The sample is a spline itself, and so lacks a spline's own error. That is 1 / 384 of the fourth difference,
        # but a quarter of it at the last frame, where the potential is extrapolated.
        share = 1 / 384 + np.exp(2 * (state.time - plan.knots[-1]) / np.diff(plan.knots).max()) / 4
        truncation = share * envelope.spread(combine(splines.fourth_differences, plan.spline), state.density)
        sharp = envelope.sharp(self._problem.departure(state))
        sampled = envelope.spread(samples, state.density) * (COUNTED if self._problem.target.quality.shots else 1)
        return in_squares(sampled, truncation, unresolvable(sharp))

    def _from_shadow(self, state: State, aim: Array) -> Array:
        problem, shadow, envelope, layout = self._problem, self._shadow, self._envelope, self._problem.layout
        if self._sample is not None:  # The window fit has just handed the run back.
            shadow.restart(state)
            self._sample = None
            return self._memory
        shadow.follow(state)
        misfit = abs(state.density - aim) + abs(shadow.imbalance) / problem.lattice.kinetic_limit
        sharp = envelope.sharp(problem.departure(state).astype(np.float32))
        evidence, typical = envelope.evidence(shadow.difference, misfit, sharp, aim)
        stuck = (
            problem.lattice.dimension == 1
            and layout.peak(envelope.sharp(shadow.difference) * (aim > FAINTEST * layout.peak(aim))) > STUCK
        )
        if len(state.occupations) > 1 and (stuck or typical > RESOLVED_ERROR):
            # Several orbitals can differ from the run's and have its density. Such a difference does not heal.
            self._lasting = max(self._lasting, min(typical, MARGIN * shadow.distance(state)))
        if stuck:
            shadow.restart(state)
        return evidence
