"""Force balance as a method: the potential at one instant after another, from n''."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

from ...errors import NotFollowedError
from ..initial.start import InitialState, Start, Starter
from ..method import Method, Outcome, Sampler
from ..problem import Data, Problem
from ..scales import OUTWEIGH
from ..solvers.solver import Stalled
from ..state import Snapshot, State
from .shadow import Shadow
from .step import Balancing, Trial, balance_step


@dataclass(frozen=True, kw_only=True)
class ForceBalance(Balancing, Method):
    name = "force-balance"

    @classmethod
    def refusal(cls, data: Data, time: float) -> str | None:
        complete = data.hamiltonian.basis.complete
        return None if complete else "under a cutoff n' itself depends on the potential, so no force can be balanced"

    @classmethod
    def suits(cls, data: Data) -> str | None:
        return "the trace has exact n' and n''" if data.target.complete else "n'' can be had from the frames"

    @classmethod
    def begin(cls, problem: Problem, start: Start) -> tuple[Outcome, InitialState]:
        initial, guess = (starter := Starter(problem, start)).orbitals(moving=True)
        state, weight = starter.balanced(initial, guess, starter.noise, starter.noise.levels[2])
        if not state.residual <= max(1e-3, 1e3 * problem.tolerance):
            raise NotFollowedError(
                f"no potential was found at t = {state.time:.6g}: the force balance keeps a residual of "
                f"{state.residual:.1e}. Check any PETSc options, and that the kinetic form is the source's"
            )
        weight, near = max(weight, problem.solver.weights.first), starter.solves.preconditioners
        return Outcome(cls.of(problem, state, weight=weight, preconditioners=near)), initial

    @classmethod
    def of(cls, problem: Problem, state: State, **own: Any) -> Self:
        return state.recast(cls, **{"weight": problem.solver.weights.first, "wanted_step": problem.longest_step} | own)

    @classmethod
    def taken_over(cls, problem: Problem, state: State) -> Self:
        return cls.of(problem, state, prior_mean=state.potential - problem.known(state.time))

    @classmethod
    def restored(cls, problem: Problem, state: State, snapshot: Snapshot) -> Self | None:
        if cls.refusal(problem, state.time):
            return None
        weight = float(snapshot.numbers.get("smoothing", problem.solver.weights.first))
        return cls.of(problem, state, weight=weight, wanted_step=float(snapshot.numbers["wanted_step"]))

    def snapshot(self) -> Snapshot:
        return super().snapshot() | Snapshot({}, {"wanted_step": self.wanted_step, "smoothing": self.weight})

    def judged(self, trial: Trial[Any]) -> Outcome:
        """Beside a steep wall a step counts as good anyway, since no other method would do better."""
        trouble = "" if trial.holds or self.wall else "force balance took too many iterations, or missed the density"
        return Outcome(trial.state, trial.system, trouble)

    def step(self, problem: Problem) -> Outcome:
        """A step that does not hold is tried with higher and higher weights, to hide a faint node."""
        state, most = self, problem.solver.weights.last
        while True:
            with suppress(Stalled):
                if (trial := balance_step(problem, state)).holds or state.weight >= most:
                    return self.judged(trial)
                state = replace(state, preconditioners=trial.state.preconditioners)
            state = replace(state, weight=min(OUTWEIGH * state.weight, most))

    def sampler(self, problem: Problem, snapshot: Snapshot | None) -> Sampler:
        return Shadow(problem, self, snapshot)
