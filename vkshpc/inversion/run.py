"""The inversion of one spin channel: its state, and the checks and error bars that follow each step."""

from __future__ import annotations

from dataclasses import replace

from ..parallel.backend import Array
from ..parallel.layout import OrbitalVectors
from .checks.steps import Checks, Step
from .initial.start import Start
from .problem import Problem
from .snapshots import Snapshot, restored_state, snapshot_of
from .state import State
from .static.newton import Draft
from .stepping.choice import begin, step
from .uncertainty.estimate import ErrorBars
from .uncertainty.kinetic import BetterForm, better_form


class Inversion:
    """Call `begin` or `restore` first, which set `state`. `orbitals` holds that state's orbitals as PETSc vectors."""

    state: State
    checks: Checks
    orbitals: OrbitalVectors

    def __init__(self, problem: Problem) -> None:
        self.problem, self.draft = problem, Draft()
        self.bars: ErrorBars | None = None

    def _settle(self, state: State) -> None:
        self.checks = Checks(self.problem, state)
        self.orbitals = self.problem.lattice.team.own(OrbitalVectors(self.problem.layout))

    def _commit(self, state: State) -> None:
        self.orbitals.hold(state.orbitals.blocks())
        self.state = replace(state, fitted=None)

    def begin(
        self, frame: int, guess: Array | None, error_bars: bool, knows_external: bool
    ) -> tuple[Step, Start, BetterForm | None]:
        start = begin(self.problem, frame, guess, self.draft)
        self._settle(start.state)
        first = self.checks.accepted(start.state)
        form = better_form(self.problem, first, guess) if knows_external else None
        if error_bars:
            self.bars = ErrorBars.begun(self.problem, start, form, bool(self.checks.ripples) and form is None)
            first = self.bars.rated(first, start.ground)
        self._commit(start.state)
        return first, start, form

    def advance(self) -> Step:
        """One step, no further than the next frame. If it is halted or fails, the state stays as it was."""
        accepted = self.checks.accepted(step(self.problem, self.state))
        rated = accepted if self.bars is None else self.bars.rated(accepted)
        self._commit(accepted.state)
        return rated

    def snapshot(self) -> Snapshot:
        own = snapshot_of(self.state, self.orbitals.values)
        return own if self.bars is None else own | self.bars.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self._settle(state := restored_state(self.problem, snapshot))
        self._commit(state)
        self.bars = ErrorBars.restored(self.problem, state, snapshot)
