"""The inversion of one spin channel: its state, and the checks and error bars that follow each step."""

from ..parallel.backend import Array, logged
from .checks.steps import Checks, Step
from .choice import Choice, restored, stand_in
from .ground_state.newton import Iterate
from .initial.start import InitialState, Start
from .method import Method, Outcome
from .problem import Problem
from .state import Snapshot
from .uncertainty.estimate import ErrorBars
from .uncertainty.kinetic import BetterForm, better_form


class Inversion:
    """Call `begin` or `restore` first, which set `state`. `history` has each method that has had the run, and why."""

    state: Method
    checks: Checks

    def __init__(self, problem: Problem, choice: Choice[Method]) -> None:
        self.problem, self.choice, self.iterate, self._work = problem, choice, Iterate(), problem.space.team.work
        self.bars: ErrorBars | None = None
        self.history: list[tuple[str, str]] = []

    def _commit(self, step: Step, outcome: Outcome, reason: str) -> Step:
        rated = step if self.bars is None else self.bars.rated(step, outcome)
        if not self.history or self.history[-1][0] != outcome.state.name:
            self.history.append((outcome.state.name, reason))
        self.state = outcome.state
        return rated

    def begin(
        self, frame: int, guess: Array | None, error_bars: bool, knows_external: bool
    ) -> tuple[Step, InitialState, BetterForm | None]:
        """From orbitals near the `guess`, or else from the ground state."""
        problem, (method, reason), start = self.problem, self.choice, Start(frame, guess, self.iterate)
        began, (outcome, initial) = self._work.iterations, method.begin(problem, start)
        if (other := stand_in(problem, outcome, outcome.state.time)) or outcome.state.name != method.name:
            reason = outcome.trouble
            outcome, initial = other.begin(problem, start) if other else (outcome, initial)
        self.checks = Checks(problem, outcome.state)
        first = self.checks.accepted(outcome.state, self._work.iterations - began)
        form = better_form(problem, first, type(outcome.state), guess) if knows_external else None
        if error_bars:
            self.bars = ErrorBars.begun(problem, outcome.state, initial, form, self.checks)
        return self._commit(first, outcome, reason), initial, form

    @logged("VksStep")
    def advance(self) -> Step:
        """One step, no further than the next frame. If it is halted or fails, the state stays as it was."""
        problem, state, began = self.problem, self.state, self._work.iterations
        trouble = (outcome := state.step(problem)).trouble
        if (other := stand_in(problem, outcome, state.time)) is not None:
            rival = other.taken_over(problem, state).step(problem)
            outcome = outcome if rival.abandoned else rival
        step = self.checks.accepted(outcome.state, self._work.iterations - began)
        return self._commit(step, outcome, f"after t = {state.time:.4g} {trouble}")

    def snapshot(self) -> Snapshot:
        return self.state.snapshot() if self.bars is None else self.state.snapshot() | self.bars.snapshot(self.state)

    def restore(self, snapshot: Snapshot, history: list[tuple[str, str]]) -> None:
        """Checkpoints of earlier releases have no `history`."""
        self.state = state = restored(self.problem, snapshot)
        self.checks, self.bars = Checks(self.problem, state), ErrorBars.restored(self.problem, state, snapshot)
        same = state.name == self.choice.method.name
        self.history = history or [(state.name, self.choice.reason if same else "it had taken over at the checkpoint")]
