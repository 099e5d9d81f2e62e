"""Steps taken from a window that slides ahead of them, where force balance alone loses the density.

Near a node the lattice may have no potential that balances the force at some instant. One that
starts early enough still keeps the density close. The window is fitted by dense algebra, so this is
for 1D, where alone a node cuts the system in two. Arrays are whole here.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from ...errors import SolverError
from ...parallel.backend import Array, logged
from ..checks.sharpness import wall_height
from ..data.density import FramesNeeded
from ..problem import Problem, step_towards
from ..scales import SIGMAS, TRIES
from ..state import State
from ..window.direct import MOST_UNKNOWNS
from ..window.sliding import TIED
from .bonds import TURN, Fit, Window
from .passage import Plan
from .spline import SplineBasis

# Free intervals of the window. The spline's end effects fall by 0.43 an interval, so with the tied ones
# four leave a few percent in the steps that are kept. A fit that is in trouble takes one more, since a few percent of
# a violent potential is too much. The cost grows as the cube of this number.
FREE = 4
# Where a fit misses by more, this share of its misfit is expected next time. With all of it, a higher weight would
# cause a larger misfit, and so a higher weight again.
SHARE = 0.6
# A fit is in trouble from this share of the least misfit on. Waiting longer leaves too little time to act.
TROUBLE = 0.7 * SHARE
# A reversed bond costs as much as this many times the force beside it. Much less leaves bonds
# reversed; much more forbids the passage of a true node.
BARRIER = 15
# The features of the potential at a near-node span about this many sites on each side.
REACH = 2


class LookAhead:
    """Fits the potential over the next few steps from one state, and takes the first of them."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._state, self._lattice, self._target = problem, state, problem.lattice, problem.target
        # The penalty's weight on a bond is set by the misfit that is expected there, which is at least this.
        self._least_misfit = SIGMAS * problem.close * problem.target.electrons
        plan = state.passage and state.passage.plan
        self.iterations, self._model = 0, plan.model if plan else None

    def knots(self, count: int) -> Array:
        """The time now, and the ends of up to `count` steps. Fewer mean that the trace ends there."""
        problem, knots = self._problem, [self._state.time]
        end = min(self._target.usable_times(problem.frame_after(knots[0]))[-1], self._target.known_until)
        while len(knots) <= count and knots[-1] < end:
            knots.append(step_towards(knots[-1], problem.frame_after(knots[-1]), problem.longest_step))
        if len(knots) <= count and not self._target.frames.final:
            raise FramesNeeded
        return np.array(knots)

    def start(self, spline: Array, orbitals: Array) -> Plan | None:
        """A plan from v, v' and v'' now, unless the grid is too large or a wall too steep."""
        if wall_height(self._lattice, self._state.potential, self._state.density):
            return None
        plan = Plan(spline, np.zeros(len(orbitals) - 1))
        return plan if self._window(plan, orbitals)[0].size <= MOST_UNKNOWNS else None

    def troubled(self, plan: Plan) -> bool:
        return bool(plan.misfit.max() > TROUBLE * self._least_misfit)

    def _window(self, plan: Plan, orbitals: Array) -> tuple[Window, Array]:
        """The window, and the plan's spline cut or padded to fit it."""
        free = FREE + self.troubled(plan)
        knots = self.knots(free + TIED + 1)
        closed = len(knots) <= free + TIED + 1
        basis = (
            SplineBasis(knots, max(len(knots) - 1 - TIED, 1), True) if closed else SplineBasis(knots[:-1], free, False)
        )
        fields = [
            [self._target.at(time).density, self._problem.known(time) + self._state.prior_mean]
            for time in basis.knots[1:]
        ]
        aims, prior_mean = self._lattice.layout.gather(np.array(fields)).swapaxes(0, 1)
        spline, step = np.pad(plan.spline, ((0, basis.free), (0, 0)))[: 3 + basis.free], basis.steps.max()
        # The penalty equals the misfit at a force that turns the phase by a radian a step.
        weights = np.maximum(plan.misfit, self._least_misfit) * step
        turns = maximum_filter1d(_turns(basis, spline, prior_mean), 2 * REACH + 1)
        barriers = BARRIER * self._least_misfit * np.minimum(turns, 1)
        line, occupations = self._problem.line, self._state.occupations
        return Window(line, occupations, orbitals, basis, aims, prior_mean, weights, barriers), spline

    def _fit(self, window: Window, spline: Array, settled: int) -> Fit:
        """Fit the window on one rank, so that all agree. The first `settled` coefficients come from an earlier fit."""

        def best() -> tuple[Fit, int]:
            fit = window.evaluate(spline)
            if abs(fit.misfit).max() > self._least_misfit:
                # A violent potential extrapolates badly, so one that comes to rest is tried as well.
                resting, slopes = spline.copy(), window.basis(window.basis.knots[settled - 2 :], 1)
                resting[settled:] = -np.linalg.lstsq(slopes[:, settled:], slopes[:, :settled] @ spline[:settled], None)[
                    0
                ]
                fit = min(fit, window.evaluate(resting), key=lambda each: each.cost)
            fit, self._model, solves = window.improve(fit, self._model)
            return fit, solves

        fit, solves = self._lattice.team.on_root(best, lambda error: SolverError(f"the look-ahead failed: {error!r}"))
        self.iterations += solves
        return fit

    def _refitted(self, plan: Plan, orbitals: Array) -> Plan:
        """Fit again while the weights rise. Each fit starts from the one before."""
        faded = plan.misfit / 2
        for _ in range(TRIES):
            window, spline = self._window(plan, orbitals)
            fit = self._fit(window, spline, max(min(len(plan.spline), len(spline)) - 2, 3))
            allowed = np.maximum(plan.misfit, self._least_misfit)
            seen = SHARE * np.sqrt(gaussian_filter1d((fit.misfit**2).sum(0), REACH) * REACH * np.sqrt(2 * np.pi))
            haste = _turns(window.basis, fit.spline, window.prior_mean) / TURN
            seen = np.minimum(np.maximum(seen, allowed * haste**2 * (haste > 1)), 1)
            plan = Plan(fit.spline, np.maximum(seen, faded))
            if (seen < 2 * allowed).all():
                break
        calm = 1 + (plan.misfit.max() < TROUBLE * self._least_misfit / 2)
        return replace(plan, fitted=len(window.basis.steps) if window.basis.closed else calm, model=self._model)

    @logged("VksLookAhead")
    def step(self, plan: Plan, orbitals: Array) -> tuple[float, Array, Array, Plan]:
        """The next time, the orbitals and the potential there, and the plan from there on."""
        if not plan.fitted:
            plan = self._refitted(plan, orbitals)
        basis, spline = SplineBasis(self.knots(1), 1, True), plan.spline[:4]
        (moved,) = basis.propagate(self._problem.line, spline, orbitals)
        state = np.vstack([basis(basis.knots[1:], derivative) @ spline for derivative in range(3)])
        # The last v''' goes on to the end of a closed window.
        jerks = plan.spline[min(4, len(plan.spline) - 1) :]
        rest = replace(plan, spline=np.vstack([state, jerks]), fitted=plan.fitted - 1)
        return float(basis.knots[1]), moved, state[0], rest


def _turns(basis: SplineBasis, spline: Array, prior_mean: Array) -> Array:
    """The largest phase that the force beyond the prior mean on each bond makes in a step."""
    return np.asarray(abs(np.diff(basis.at_knots[1:] @ spline - prior_mean) * basis.steps[:, None]).max(0))
