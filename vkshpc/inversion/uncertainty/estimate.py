"""The error bars of a run, step by step."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...parallel.backend import Array, logged
from ...space.grid import KINETIC_FORMS
from ..checks.edges import Edges
from ..checks.steps import Checks, Step
from ..data.quality import SourceBasis
from ..initial.start import InitialState
from ..method import Method, Outcome
from ..problem import Problem
from ..scales import ENOUGH, MEMORY, RESOLVED_ERROR, SIGMAS, VOID
from ..state import Snapshot, State
from .bars import Envelope, in_squares
from .kinetic import BetterForm, change_under


class ErrorBars:
    """The evidence of the sampler of whichever method has the run, and what no method can see."""

    def __init__(self, problem: Problem, state: Method, snapshot: Snapshot | None = None) -> None:
        self._problem, self._method, self._sampler = problem, state.name, state.sampler(problem, snapshot)
        self._envelope, self._edges = Envelope(problem), Edges(problem.space)
        self._memory = np.zeros(problem.layout.local_shape)
        self._lasting, self._cut, self._ringing, self._form, self._rippled = 0.0, 0.0, 0.0, -1, False
        self._basis_error = 0.0 if (stated := problem.target.frames.basis_error()) is None else stated
        # A basis's error changes as the density moves, and its correction does not.
        self._first = None if stated is None else np.array(problem.target.given(0))
        self._moved, self._filtered_ions = np.zeros(problem.layout.local_shape), 0.0

    @classmethod
    def begun(
        cls, problem: Problem, state: Method, initial: InitialState, form: BetterForm | None, checks: Checks
    ) -> ErrorBars:
        bars, aim = cls(problem, state), state.aim(problem)
        bars._form = KINETIC_FORMS.index(form.name) if form else -1
        bars._rippled = bool(checks.ripples and not form) or problem.target.quality.basis not in (
            None,
            SourceBasis.CORRECTED,
        )
        rest, bars._filtered_ions = state.potential - problem.known(state.time), checks.filtered_ions
        bars._ringing = bars._envelope.ringing(rest, aim, initial.misfit + 0 * aim)
        return bars

    @classmethod
    def restored(cls, problem: Problem, state: Method, snapshot: Snapshot) -> ErrorBars | None:
        """None for a run that had no error bars."""
        if "twin/numbers" not in (numbers := snapshot.numbers):
            return None
        bars = cls(problem, state, snapshot)
        bars._lasting, bars._cut, bars._ringing = numbers["twin/numbers"][-3:].tolist()
        bars._form, bars._rippled = int(numbers["twin/form"]), bool(numbers.get("rippled", 0))
        bars._filtered_ions = float(numbers.get("filtered_ions", 0))
        bars._memory, bars._moved = snapshot.fields["twin/fields"][1], snapshot.fields.get("moved", bars._moved)
        return bars

    def snapshot(self, state: State) -> Snapshot:
        """The format has a shadow run for every method, and an unused field and number."""
        own, none = self._sampler.snapshot(), 0 * self._memory
        fields = {"twin/fields": np.array([own.fields.pop("difference", none), self._memory, none])}
        numbers = {"twin/numbers": np.array([0.0, self._lasting, self._cut, self._ringing]), "twin/form": self._form}
        fields["twin/orbitals"], numbers["rippled"] = state.orbitals.ungrouped(), int(self._rippled)
        numbers["filtered_ions"] = self._filtered_ions
        return Snapshot(fields | ({} if self._first is None else {"moved": self._moved}), numbers) | own

    @logged("VksErrorBars")
    def rated(self, step: Step, outcome: Outcome) -> Step:
        """The step that the run has just taken, with its error bars and their mask."""
        problem, state, aim = self._problem, outcome.state, outcome.state.aim(self._problem)
        sampler = self._sampler if state.name == self._method else state.sampler(problem, None)
        evidence = sampler.evidence(state, outcome.equations)
        self._sampler, self._method, self._lasting = sampler, state.name, max(self._lasting, sampler.lasting)
        # After a fleeting sample, a bar falls no faster than the prior mean forgets.
        fading = np.exp((state.times[:2][-1] - state.time) / problem.nominal_step / MEMORY)
        self._memory = np.maximum(evidence, fading * sampler.fleeting * self._memory)
        evidence = np.maximum(self._memory, self._lasting)
        if self._form >= 0:
            change = change_under(KINETIC_FORMS[self._form], problem.space, state, aim)
            evidence = in_squares(evidence, self._envelope.evidence(change, 0 * aim, np.zeros(()), aim)[0])
        if self._rippled:
            evidence = in_squares(evidence, self._envelope.rippled(state.potential - problem.known(state.time), aim))
        least = max(problem.settings.tolerance, problem.tolerance * (not state.fits_frames))
        if self._first is not None and len(state.times) > 1:
            self._moved = np.maximum(self._moved, self._envelope.moved(aim, self._first))
        # The stated error is what a correction leaves, which is this share of the whole.
        basis_error = self._basis_error * np.hypot(1, self._moved / ENOUGH)
        evidence = in_squares(evidence, basis_error, self._ion_bars, self._outside(step, aim))
        error = self._envelope.bars(evidence, aim, self._ringing, least)
        return replace(step, error=error, resolved=error <= RESOLVED_ERROR, diverged=self._lasting > RESOLVED_ERROR)

    @cached_property
    def _ion_bars(self) -> Array | float:
        """They belong to v_xc, which takes up all that v_ext lacks."""
        target = self._problem.target
        if not self._filtered_ions or (pattern := target.frames.ion_error()) is None:
            return 0.0
        return self._filtered_ions * self._envelope.spread(pattern[None], target.given(0).clip(0)) / 2

    def _outside(self, step: Step, aim: Array) -> Array:
        """The bars for electrons that are beyond the box, or have left it. The potential must imitate their effect."""
        self._cut = max(self._cut, step.cut)
        if not (share := self._cut + self._problem.target.missing(step.time)):
            return np.zeros(())
        density = aim + VOID * (peak := self._problem.layout.peak(aim))
        pull = self._edges.missing(density) / np.sqrt(density) if self._cut else 0.0
        return SIGMAS * (share * peak / density + pull)
