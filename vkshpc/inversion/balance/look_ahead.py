"""Plans for the next few steps on a line, where force balance alone loses the density.

Near a node the grid may have no potential that balances the force at some instant. One that
starts early enough still keeps the density close. The window is fitted by dense algebra, so this is
for 1D, where alone a node cuts the system in two. Arrays are whole here.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
import scipy

from ...errors import SolverError
from ...orbitals.path import whole
from ...parallel.backend import Array, logged
from ..data.density import FramesNeeded
from ..problem import Problem
from ..scales import FEATURE_SITES, SIGMAS, TRIES
from ..state import State
from ..window.bonds import TURN, BondEquations, BondFit, Charges
from ..window.spline import START, Jerks, Spline
from ..window.window import LEAD, MOST_UNKNOWNS, TIED, Plan, Window, minimised, step_times

# Where a fit misses by more, this share of its misfit is expected next time. With all of it, a higher weight would
# cause a larger misfit, and so a higher weight again.
SHARE = 0.6
# A fit is in trouble from this share of the least misfit on. Waiting longer leaves too little time to act.
TROUBLE = 0.7 * SHARE
# A reversed bond costs as much as this many times the force beside it. Much less leaves bonds
# reversed; much more forbids the passage of a true node.
BARRIER = 15


class LookAhead:
    """Fits windows from one state. A plan's spreads are the misfits that the bonds have lately had to allow for.

    `equations` are those of the last fit, which serve again while they are apt.
    """

    def __init__(self, problem: Problem, state: State, equations: BondEquations | None = None) -> None:
        self._problem, self._state, self._target, self.equations = problem, state, problem.target, equations
        # The penalty's weight on a bond is set by the misfit that is expected there, which is at least this.
        self._least_misfit = SIGMAS * problem.close * problem.target.electrons

    def knots(self, count: int) -> Array:
        """The time now, and the ends of up to `count` steps. Fewer mean that the trace ends there."""
        problem, time = self._problem, self._state.time
        end = min(self._target.usable_times(problem.frame_after(time))[-1], self._target.known_until)
        knots = [time, *islice(step_times(problem, time, np.array([end]), problem.longest_step), count)]
        if len(knots) <= count and not self._target.frames.final:
            raise FramesNeeded
        return np.array(knots)

    def start(self, derivatives: Array) -> Plan[Array] | None:
        """A plan that has yet to be fitted, from v and its derivatives now. None if the grid is too large."""
        time = self._state.time
        plan = Plan(Spline(np.array([time]), Jerks()), derivatives, time, np.zeros(derivatives.shape[1] - 1))
        return plan if self._objective(plan)[0].size <= MOST_UNKNOWNS else None

    def troubled(self, plan: Plan[Array]) -> bool:
        return bool(plan.spreads.max() > TROUBLE * self._least_misfit)

    def _objective(self, plan: Plan[Array]) -> tuple[BondFit, Array]:
        """That of the next window, and the unknowns that the plan has fitted already.

        A fit that is in trouble leads by one more interval, since a few percent of a violent potential is too much.
        """
        problem, state, intervals = self._problem, self._state, LEAD + self.troubled(plan) + TIED
        knots, onward = self.knots(intervals + 1), plan.onward(state.time)
        spline, tied = Spline(knots[: intervals + 1], Jerks()), min(TIED, len(knots) - 2)
        window = Window(problem, spline, np.inf, onward[:START], tied, len(knots) <= intervals + 1)
        fields = [[self._target.at(time).density, problem.known(time) + state.prior_mean] for time in window.times[1:]]
        aims, prior_mean = problem.layout.gather(np.array(fields)).swapaxes(0, 1)
        # The penalty equals the misfit at a force that turns the phase by a radian a step.
        weights = np.maximum(plan.spreads, self._least_misfit) * np.diff(window.times).max()
        turns = _turns(window, window.coefficients(window.padded(onward[START:-TIED])), prior_mean)
        nearby = scipy.ndimage.maximum_filter1d(turns, 2 * FEATURE_SITES + 1)
        barriers = BARRIER * self._least_misfit * np.minimum(nearby, 1)
        given = state.occupations, whole(state.orbitals), aims, prior_mean, weights, barriers, self.equations
        return BondFit(window, *given), onward[START:-TIED][: window.size]

    def _fit(self, objective: BondFit, fitted: Array) -> Charges:
        """On one rank, so that all agree."""
        window, team = objective.window, self._problem.space.team

        def best() -> tuple[Charges, int]:
            point = objective.at(window.padded(fitted))
            if abs(point.misfit).max() > self._least_misfit:
                # A violent potential extrapolates badly, so one that comes to rest is tried as well.
                kept = len(resting := fitted[:-TIED])
                slopes, resting = window.spline(window.times[kept + 1 :], 1), window.padded(resting)
                left = slopes @ window.coefficients(resting)
                resting[kept:] = -np.linalg.lstsq(slopes @ window.free[:, kept:], left, None)[0]
                point = min(point, objective.at(resting), key=objective.cost)
            return minimised(objective, point, TRIES), objective.solves

        point, solves = team.on_root(best, lambda error: SolverError(f"the look-ahead failed: {error!r}"))
        self.equations, team.work.iterations = objective.equations, team.work.iterations + solves
        return point

    @logged("VksLookAhead")
    def refitted(self, plan: Plan[Array]) -> Plan[Array]:
        """Fit again while the weights rise. Each fit starts from the one before."""
        faded = plan.spreads / 2
        for _ in range(TRIES):
            objective, fitted = self._objective(plan)
            point, window = self._fit(objective, fitted), objective.window
            allowed, squares = np.maximum(plan.spreads, self._least_misfit), (point.misfit**2).sum(0)
            smoothed = scipy.ndimage.gaussian_filter1d(squares, FEATURE_SITES)
            seen = SHARE * np.sqrt(smoothed * FEATURE_SITES * np.sqrt(2 * np.pi))
            haste = _turns(window, point.coefficients, objective.prior_mean) / TURN
            seen = np.minimum(np.maximum(seen, allowed * haste**2 * (haste > 1)), 1)
            plan = Plan(window.spline, point.coefficients, plan.settled, np.maximum(seen, faded))
            if (seen < 2 * allowed).all():
                break
        calm = plan.spreads.max() < TROUBLE * self._least_misfit / 2
        return replace(plan, settled=float(window.times[-1 if window.closed else 1 + calm]))


def _turns(window: Window, coefficients: Array, prior_mean: Array) -> Array:
    """The largest phase that the force beyond the prior mean on each bond makes in a step."""
    forces = np.diff(window.values[1:] @ coefficients - prior_mean)
    return np.asarray(abs(forces * np.diff(window.times)[:, None]).max(0))
