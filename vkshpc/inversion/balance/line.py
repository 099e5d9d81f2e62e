"""Force balance on a line. It keeps in step with a replay, and looks ahead where it does not hold the density."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...hamiltonian.line import Line
from ...orbitals.path import Path, from_whole, whole
from ...parallel.backend import Array
from ..method import Outcome
from ..problem import Data, Problem
from ..scales import FAINTEST
from ..state import HISTORY, Snapshot, State
from ..window.bonds import BondEquations
from ..window.spline import START, Jerks, Spline
from ..window.window import TIED, Plan
from .look_ahead import LookAhead
from .method import ForceBalance
from .replay import Replay
from .step import Trial, balance_step, feedback_gain, single_step
from .weight import allowed_bias

# Force balance is given up when its potential leaves its extrapolation by this many radians in a step,
# at any site. That is the first sign of a near-node, and comes before a bond can be reversed.
PHASE_JUMP = 0.05
# The look-ahead offers force balance a step after this many of its own. That is longer than most
# near-nodes last, and makes the offers' cost negligible.
OFFER_EVERY = 64


def _holds(problem: Problem, trial: Trial[Any], inherited: float) -> bool:
    """Whether force balance follows the density as well as the look-ahead would, with a margin for its delay."""
    # The look-ahead fits noise too closely, so noisy data go to it only when they are being lost.
    noise, tolerance = problem.target.quality.density_error, problem.settings.tolerance
    close = trial.state.error < tolerance / 4 + 3 * inherited + 30 * noise
    layout, density, step = problem.layout, trial.state.density, trial.state.time - trial.state.times[1]
    jump = step * layout.peak(abs(trial.jerk) * (0.03 + density / (density + FAINTEST * layout.peak(density))))
    return close and (jump < PHASE_JUMP or noise > tolerance / 100) and trial.solved


@dataclass(frozen=True, kw_only=True)
class LineBalance(ForceBalance):
    """The arrays of its own fields are whole on each rank."""

    replay: Replay
    inherited: float = 0.0  # a density error that force balance is not to blame for, and has yet to work off
    plan: Plan[Array] | None = None  # the look-ahead's, while that takes the steps
    planned: int = 0  # its steps since it last offered force balance one
    equations: BondEquations | None = None  # of its last fit

    @classmethod
    def refusal(cls, data: Data, time: float) -> str | None:
        line = data.hamiltonian.line is not None and data.hamiltonian.absorber is None
        return None if line else "it needs a line without an absorber"

    @classmethod
    def of(cls, problem: Problem, state: State, **own: Any) -> Self:
        replay = Replay.begun(whole(state.orbitals), state.time, problem.layout.gather(state.potentials[:1]))
        return super().of(problem, state, replay=replay, plan=None, **own)

    @classmethod
    def restored(cls, problem: Problem, state: State, snapshot: Snapshot) -> Self | None:
        """Version 1 has no replay. Version 2 may have a smoother's plan, whose work the window fit takes."""
        own, numbers = super().restored(problem, state, snapshot), snapshot.numbers
        if own is None or "anchor/times" not in numbers or numbers.get("smooth_windows", False):
            return own
        replay, plan = Replay(*(numbers[f"anchor/{name}"] for name in vars(own.replay))), None
        if "plan/spline" in numbers:
            # Only a closed window is followed into its tied intervals, which have the last free one's coefficient.
            stored, steps = np.insert(numbers["plan/spline"], START - 1, 0, 0), int(numbers["plan/fitted"])
            stored = np.pad(stored, ((0, TIED), (0, 0)), "edge" if steps >= len(stored) - START else "constant")
            ended = problem.ends_at(state.time)
            knots = np.array([state.time]) if ended else LookAhead(problem, state).knots(len(stored) - START)
            plan = Plan(spline := Spline(knots, Jerks()), stored[: spline.size], knots[steps], numbers["plan/misfit"])
        planned, inherited = numbers["look_ahead"].tolist()
        return replace(own, replay=replay, plan=plan, planned=int(planned), inherited=inherited)

    def snapshot(self) -> Snapshot:
        """Of a plan, the format has v with two derivatives now, and then the coefficients of the free intervals."""
        numbers: dict[str, Any] = {f"anchor/{name}": value for name, value in vars(self.replay).items()}
        if (plan := self.plan) is not None:
            onward, knots = plan.onward(self.time), plan.spline.knots
            numbers["plan/spline"] = np.delete(onward[: max(len(onward) - TIED, START + 1)], START - 1, 0)
            numbers |= {"plan/misfit": plan.spreads, "plan/fitted": (knots[knots > self.time] <= plan.settled).sum()}
        return super().snapshot() | Snapshot({}, numbers | {"look_ahead": np.array([self.planned, self.inherited])})

    @property
    def _line(self) -> Line:
        assert self.orbitals.hamiltonian.line is not None
        return self.orbitals.hamiltonian.line

    def _holding(self, values: Array) -> Self:
        return replace(self, orbitals=(orbitals := from_whole(self.orbitals, values)), density=orbitals.density())

    def _replayed(self, problem: Problem) -> Self:
        """With its newest potential in the replay. Whenever the replay moves on, the state takes over its orbitals."""
        replay = self.replay.after(self._line, self.time, problem.layout.gather(self.potential))
        moved = len(replay.times) <= len(self.replay.times) and self.plan is None
        return replace(self._holding(replay.front(self._line)[0]) if moved else self, replay=replay)

    def step(self, problem: Problem) -> Outcome:
        if self.plan is not None:
            return self._looked_ahead(problem, self.plan)
        trial, gain = balance_step(problem, self), feedback_gain(problem, problem.nominal_step)
        fading = 1 - gain * (trial.state.time - self.time) / 4
        inherited = max(self.inherited * fading, allowed_bias(problem, self.weight, 0) / gain**2)
        if not (holds := _holds(problem, trial, inherited) or len(self.times) < HISTORY) and not self.wall:
            orbitals, derivatives = self.replay.front(self._line)
            state = replace(self._holding(orbitals), inherited=inherited, planned=0, equations=None)
            if (plan := LookAhead(problem, state).start(derivatives)) is not None:
                return state._looked_ahead(problem, plan)
        after = replace(trial.state, inherited=inherited)._replayed(problem)
        return self.judged(trial._replace(state=after, holds=holds or trial.holds))

    def _looked_ahead(self, problem: Problem, plan: Plan[Array]) -> Outcome:
        state, look_ahead = self, LookAhead(problem, self, self.equations)
        if self.time >= plan.settled:
            if self.planned >= OFFER_EVERY and not look_ahead.troubled(plan):
                state = replace(self, weight=problem.solver.weights.low, planned=0, inherited=self.error)
                trial = single_step(problem, state, float(look_ahead.knots(1)[1]))
                if trial.roughness <= 1 and _holds(problem, trial, state.inherited):
                    return Outcome(replace(trial.state, plan=None, equations=None)._replayed(problem), trial.system)
            plan = look_ahead.refitted(plan)
        time = float(plan.spline.knots[np.searchsorted(plan.spline.knots, self.time, side="right")])
        path, aim = Path(problem.hamiltonian, np.array([self.time, time]), plan.spline), problem.target.at(time).density
        state = state._holding(path.on_line(whole(self.orbitals), plan.coefficients)[0])
        error = problem.density_error(state.density, aim)
        potential = problem.gauged(plan.at(time)[problem.layout.block], aim)
        after = state.then(time, potential, error=error, residual=0.0, plan=plan, equations=look_ahead.equations)
        return Outcome(replace(after, planned=state.planned + 1)._replayed(problem))
