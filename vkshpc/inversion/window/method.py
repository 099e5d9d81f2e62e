"""The window fit as a method: steps under a fitted spline. Its first knots are kept, and then the window slides on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...orbitals.path import Path
from ...parallel.backend import Array
from ...space.polynomials import POINTS, interpolation
from ..checks.sharpness import SHARP_ORDER
from ..data.quality import Quality
from ..data.stencil import Stencil
from ..initial.start import InitialState, Start, Starter
from ..method import Method, Outcome, Sampler
from ..problem import Data, Problem
from ..scales import BULK, MEMORY
from ..solvers.roughness import low_pass
from ..state import Snapshot, State
from .equations import Spreads
from .fit import FrameFit, misses, too_rough
from .frames import FrameWindow, longest_step
from .opening import first_state, first_window
from .posterior import Posterior
from .span import Span, first_waves, span_from
from .spline import START, Matern, Spline, restarted
from .timing import next_prior, settled
from .waves import Waves
from .window import Plan, step_times

# The uncertainty of n'' / n is about the error that force balance would make, in Hartree. Above the first of these, the
# window fit runs instead. In 1D the fit costs little more, so there it takes far frames from the second on.
DOUBTFUL, DOUBTFUL_ON_A_LINE = 3e-2, 1e-4


@dataclass(frozen=True, kw_only=True)
class WindowFit(Method):
    """`plan` is the potential less its prior mean. It is None until the first window has been fitted.

    `waves` is the prior for the next window.
    """

    name, fits_frames = "window", True

    waves: Waves
    plan: Plan[Spreads] | None
    excesses: Array = field(default_factory=lambda: np.ones((2, 1)))  # the times of the plan's frames, and theirs

    @classmethod
    def refusal(cls, data: Data, time: float) -> str | None:
        return "it needs more than one frame" if data.ends_at(time) else None

    @classmethod
    def suits(cls, data: Data) -> str | None:
        quality, line = data.target.quality, data.space.dimension == 1 and not data.space.banded
        if quality.shots:
            return "the frames are counts"
        if not data.hamiltonian.basis.complete:
            return "the orbitals have a cutoff"
        if line and data.hamiltonian.absorber is not None:
            return "an ionised wave makes near-nodes on a line, which force balance cannot pass with an absorber"
        far = line and quality.sure is not None and not quality.loss and quality.doubt > DOUBTFUL_ON_A_LINE
        # Beyond a line, plain noise is left to force balance for as long as that can bear it, since it is much quicker.
        noisy = data.noisy and (line or quality.noise > sum(quality.sure or [np.inf]))
        if data.target.complete or not (far or noisy or quality.doubt > DOUBTFUL):
            return None
        return f"the frames are too {'noisy' if quality.sure is None else 'far apart'} to give n''"

    @classmethod
    def reading(cls, quality: Quality) -> Quality:
        """What interpolation misses is no noise to a fit."""
        if (sure := quality.sure) is None:
            return quality
        return replace(quality, relative_noise=sure[0], absolute_noise=sure[1], coarse=True, stencil=Stencil(4, 7))

    @classmethod
    def taken_over(cls, problem: Problem, state: State) -> WindowFit:
        return state.recast(cls, waves=first_waves(problem, state.time), plan=None)

    @classmethod
    def restored(cls, problem: Problem, state: State, snapshot: Snapshot) -> WindowFit | None:
        if "window/spline" not in snapshot.fields:
            return None
        own, (settled, *spreads) = cls.taken_over(problem, state), snapshot.numbers["window/numbers"].tolist()
        fitted, coming = snapshot.numbers.get("window/taus", np.full(2, own.waves.natural)).tolist()
        waves, spline = own.waves.timed(coming), Spline(snapshot.numbers["window/knots"], Matern(fitted))
        plan = Plan(spline, snapshot.fields["window/spline"], settled, Spreads(*spreads))
        return replace(own, waves=waves, plan=plan, excesses=snapshot.numbers.get("window/excesses", own.excesses))

    def snapshot(self) -> Snapshot:
        plan = self.plan
        assert plan is not None
        numbers = {"window/knots": plan.spline.knots, "window/numbers": np.array([plan.settled, *plan.spreads])}
        numbers |= {"window/taus": np.array([plan.spline.prior.tau, self.waves.in_time.tau])}
        numbers |= {"window/excesses": self.excesses}
        return super().snapshot() | Snapshot({"window/spline": plan.coefficients}, numbers)

    def sampler(self, problem: Problem, snapshot: Snapshot | None) -> Sampler:
        assert self.plan is not None
        return Posterior(problem, self.plan, snapshot)

    @property
    def excess(self) -> float:
        return float(np.interp(self.time, *self.excesses))

    def _planned(self, found: FrameFit, span: Span, **changes: Any) -> Outcome:
        waves, spreads = next_prior(found)
        plan = Plan(found.window.spline, found.window.coefficients(found.unknowns), span.settled, spreads)
        rough = too_rough(found.window.problem, found.spreads)
        trouble = "the potential was too rough for the window fit" if rough else ""
        changes["excesses"] = np.array([found.window.times[found.window.frames], found.equations.excess])
        return Outcome(replace(self, plan=plan, waves=waves, **changes), found.equations, trouble, rough)

    @classmethod
    def begin(cls, problem: Problem, start: Start) -> tuple[Outcome, InitialState]:
        starter = Starter(problem, start, smoothed=False)
        waves = first_waves(problem, starter.time)
        span = span_from(problem, waves, starter.time)  # A stream that lacks frames learns it before long work.
        first, initial = first_state(starter)
        found, span = settled(first_window(problem, first, waves, span, initial.ground_state_error is not None), span)
        state = first.recast(cls, waves=waves, plan=None)
        orbitals = found.window.first_orbitals(found.unknowns)
        potential = starter.known + state.prior_mean + found.window.coefficients(found.unknowns)[0]
        potentials = problem.gauged(potential, density := orbitals.density())[None]
        outcome = state._planned(found, span, orbitals=orbitals, density=density, potentials=potentials)
        widest = found.spreads.trend >= problem.space.kinetic_diagonal and misses(found)
        if widest or not found.window.error(found.equations.point.densities) <= problem.error_limit:
            outcome = outcome._replace(trouble="the first window lost the density")  # As under a wrong unit of time.
        return outcome, initial._replace(orbitals=orbitals.ungrouped())

    def _without_ripples(self, problem: Problem) -> tuple[Array, Array]:
        """The prior mean and the start of a first window, after force balance.

        On inexact data, that leaves ripples in the tails. The fit would hardly remove them, so they are filtered out.
        """
        smooth = fields = np.array([self.prior_mean, self.departure(problem)])
        filters, bulk = low_pass(problem.space), BULK * problem.layout.peak(self.density)
        # So many passes of the filter remove the waves of three sites, and leave those of eight.
        for _ in range(SHARP_ORDER if problem.target.quality.noise else 0):
            smooth = problem.space.product_along(filters, smooth)
        mean, departure = fields + (smooth - fields) / (1 + (10 * self.density / bulk) ** 2)
        return mean, problem.gauged(departure, self.density)[None]

    def _refitted(self, problem: Problem) -> Outcome:
        plan, span = self.plan, span_from(problem, self.waves, self.time)
        if plan is None:
            mean, start = self._without_ripples(problem)
        else:
            onward, kept = plan.onward(self.time), int(np.searchsorted(plan.spline.knots, self.time))
            before = Spline(plan.spline.knots[kept:], prior := Matern(plan.spline.prior.tau))
            shift = min(kept / MEMORY, 1) * onward[0]
            onward -= np.multiply.outer(prior.constant(before.knots), shift)
            mean, start = self.prior_mean + shift, restarted(onward[:START], self.waves.in_time.tau / prior.tau)
        state = replace(self, prior_mean=mean)
        window = FrameWindow(problem, state, self.waves, span.knots, start, span.tied)
        unknowns = start[:0] if plan is None else window.following(before, onward)
        return state._planned(*settled(FrameFit(window, unknowns, plan.spreads if plan else None), span))

    def step(self, problem: Problem) -> Outcome:
        outcome = Outcome(self) if self.plan and self.time < self.plan.settled else self._refitted(problem)
        state: Any = outcome.state
        plan = state.plan
        time = next(
            step_times(problem, self.time, plan.spline.knots, longest_step(problem, self.waves, plan.spline.prior.tau))
        )
        points = self.time + POINTS * (time - self.time)
        known = np.array([problem.gauged(problem.known(each) + state.prior_mean, self.density) for each in points])
        path = Path(problem.hamiltonian, np.array([self.time, time]), partial(interpolation, points), plan.spline)
        (orbitals,) = path(self.orbitals, known, plan.coefficients)
        density = orbitals.density()
        potential = problem.gauged(problem.known(time) + state.prior_mean + plan.at(time), density)
        return outcome._replace(state=state.then(time, potential, orbitals=orbitals, density=density, residual=0.0))
