"""The window fit as a method: steps under a fitted spline. Its first knots are kept, and then the window slides on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...orbitals.densities import motion_of
from ...orbitals.path import Path
from ...parallel.backend import Array
from ...space.polynomials import POINTS, combine, interpolation
from ..data.density import FramesNeeded
from ..data.quality import Quality
from ..data.stencil import Stencil
from ..initial.start import InitialState, Start, Starter
from ..method import Method, Outcome, Sampler
from ..problem import Data, Problem
from ..scales import BULK, MEMORY
from ..solvers.roughness import low_pass
from ..state import Snapshot, State
from .equations import KEPT, Spreads
from .fit import FrameFit, too_rough
from .frames import FrameWindow, Opening, longest_step
from .posterior import Posterior
from .spline import START, Spline
from .waves import Waves
from .window import LEAD, TIED, Plan, step_times

# The uncertainty of n'' / n is about the error that force balance would make, in Hartree. Above the first of these, the
# window fit runs instead. In 1D the fit costs little more, so there it takes far frames from the second on.
DOUBTFUL, DOUBTFUL_ON_A_LINE = 3e-2, 1e-4
# An interval is no shorter than this share of the correlation time. A window that spans less than that time
# cannot see what its own potential does to long waves, and errors grow in them.
SHORTEST_INTERVAL = 0.2
# The frames can hardly tell a first phase from a first potential. But most runs start from a ground state, perhaps
# kicked. So both, apart from the kick, get only this share of the prior's spread. With noise or given orbitals that
# assumption is less sure, and they get the square root of this share.
OPENING_SHARE = 0.01
# This many passes of the filter remove the waves of three sites, and leave those of eight.
PASSES = 8


class Span(NamedTuple):
    """A window's knots, the time up to which it is kept, and its number of last intervals that are tied."""

    knots: Array
    settled: float
    tied: int


def _span(problem: Problem, tau: float, time: float) -> Span:
    """The window that starts at a time. Its intervals end on frames, and long ones get knots in between.

    Noise hides fast changes of the potential, so it makes the intervals longer. The sixth root is there because the
    density's response and the prior together fall as the sixth power of the frequency. A noisy fit also corrects its
    errors slowly, so it looks twice as far ahead to stay stable.
    """
    times, ends, stretch = problem.target.usable_times(problem.frame_after(time)), [time], 1 + problem.noisy
    spacing = tau * max((8 * problem.target.quality.noise) ** (1 / 6), SHORTEST_INTERVAL)
    while ends[-1] < times[-1] and len(ends) <= stretch * (KEPT + LEAD) + TIED:
        later = times[times > ends[-1]]
        ends.append(float(later[abs(later - ends[-1] - spacing).argmin()]))
    if ends[-1] > problem.target.known_until:
        raise FramesNeeded
    counts = np.ceil(np.diff(ends) / (tau / 2 + spacing) - 1e-6).astype(int)
    pieces = [np.linspace(*pair, count + 1)[1:] for pair, count in zip(pairwise(ends), counts, strict=True)]
    knots = np.concatenate([[time], *pieces])
    closed = ends[-1] == times[-1]
    return Span(knots, ends[-1], 0) if closed else Span(knots, ends[stretch * KEPT], counts[-TIED:].sum())


def _kicked(state: WindowFit, window: FrameWindow, unknowns: Array) -> tuple[WindowFit, Array]:
    """Move the quadratic part of the fitted first phase into the orbitals, where the prior does not act on it.

    A kick may be far stronger than any later force. The rest of the phase is returned too, as the start of the next
    fit.
    """
    layout, density = window.problem.layout, window.data.mean(0).clip(0)
    phase = window.problem.gauged(combine(window.phases, unknowns), density)
    amplitudes = layout.total(window.polynomials * phase * density) / layout.total(density)
    kick = (amplitudes @ layout.flat(window.polynomials)).reshape(phase.shape)
    rest = (phase - kick) * density / (density + BULK * layout.peak(density)) / window.phases[0]
    return replace(state, orbitals=state.orbitals.phased(-kick)), rest[None]


def _contradicts_rest(found: FrameFit) -> bool:
    """Whether the first phase and potential cost the prior more than all that follows."""
    costs = found.window.problem.layout.total(found.unknowns * found.equations.prior(found.unknowns))
    return bool(costs[[0, 1 + found.window.amplitudes.any()]].sum() > costs.sum() / 2)


def _first_state(starter: Starter) -> tuple[State, InitialState]:
    """Its potential would hold the density still, unless given orbitals come with frames close enough for n''."""
    problem, hamiltonian, target = starter.problem, starter.problem.hamiltonian, starter.problem.target
    initial, guess = starter.orbitals(moving=False)
    given = initial.ground_state_error is None
    if not hamiltonian.basis.complete or (starter.counted and not given):
        state = starter.state(initial, starter.search.ground_state().potential if given else guess)
    elif given and not target.quality.coarse:
        noise = target.noise(starter.time, starter.aim.density)
        state, _ = starter.balanced(initial, guess, noise, max(noise.levels[2], target.quality.doubt))
    else:
        free = motion_of(problem.layout, partial(hamiltonian, starter.known), initial.orbitals, initial.occupations)
        state, _ = starter.balanced(initial, guess, starter.noise, starter.noise.levels[0], -free.acceleration)
    if 1 in target.orders:
        moving = starter.fitted(initial.orbitals, initial.occupations).orbitals
        state = replace(state, orbitals=state.orbitals.like(moving))
    return replace(state, residual=0.0), initial


@dataclass(frozen=True, kw_only=True)
class WindowFit(Method):
    """`plan` is the potential less its prior mean. It is None until the first window has been fitted."""

    name, fits_frames = "window", True

    waves: Waves
    plan: Plan[Spreads] | None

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
        return state.recast(cls, waves=Waves(problem.space), plan=None)

    @classmethod
    def restored(cls, problem: Problem, state: State, snapshot: Snapshot) -> WindowFit | None:
        if "window/spline" not in snapshot.fields:
            return None
        own, (settled, *spreads) = cls.taken_over(problem, state), snapshot.numbers["window/numbers"].tolist()
        spline = Spline(snapshot.numbers["window/knots"], own.waves.in_time)
        return replace(own, plan=Plan(spline, snapshot.fields["window/spline"], settled, Spreads(*spreads)))

    def snapshot(self) -> Snapshot:
        plan = self.plan
        assert plan is not None
        numbers = {"window/knots": plan.spline.knots, "window/numbers": np.array([plan.settled, *plan.spreads])}
        return super().snapshot() | Snapshot({"window/spline": plan.coefficients}, numbers)

    def sampler(self, problem: Problem, snapshot: Snapshot | None) -> Sampler:
        assert self.plan is not None
        return Posterior(problem, self.plan, snapshot)

    @property
    def _tau(self) -> float:
        return self.waves.in_time.tau

    def _planned(self, found: FrameFit, span: Span, **changes: Any) -> Outcome:
        plan = Plan(found.window.spline, found.window.coefficients(found.unknowns), span.settled, found.spreads)
        rough = too_rough(found.window.problem, found.spreads)
        trouble = "the potential was too rough for the window fit" * rough
        return Outcome(replace(self, plan=plan, **changes), found.equations, trouble, rough)

    def _grown(self, problem: Problem, span: Span, opening: Opening, phase: Array) -> FrameFit:
        """Fit a first window by lengthening it in stages, since a long one is far from linear."""
        unknowns, spreads, knots = phase / (self._tau * opening.share), None, span.knots
        stage = (KEPT + LEAD) / 2 * self._tau
        for end in [*np.searchsorted(knots, np.arange(knots[0], knots[-1] - stage, stage)[1:], "right"), len(knots)]:
            tied = span.tied * (end == len(knots))
            window = FrameWindow(problem, self, self.waves, knots[:end], phase[:0], tied, opening)
            found = FrameFit(window, unknowns, spreads)
            unknowns, spreads = found.unknowns, found.spreads
        return found

    @classmethod
    def begin(cls, problem: Problem, start: Start) -> tuple[Outcome, InitialState]:
        """The first window also fits the orbitals' common phase, and with noise their common amplitude.

        The first few frames are fitted beforehand, to find any kick.
        """
        starter, waves = Starter(problem, start, smoothed=False), Waves(problem.space)
        span = _span(problem, waves.in_time.tau, starter.time)  # A stream that lacks frames learns it before long work.
        first, initial = _first_state(starter)
        state, loose = first.recast(cls, waves=waves, plan=None), Opening(problem.noisy, OPENING_SHARE**0.5)
        unknowns = none = state.potentials[:0]
        for last in [k for k, knot in enumerate(span.knots[:-1]) if problem.target.frame_at(knot) is not None][2:5:2]:
            window = FrameWindow(problem, state, waves, span.knots[: last + 1], none, 0, loose)
            state, unknowns = _kicked(state, window, FrameFit(window, unknowns, None, 2).unknowns)
        phase, sure = unknowns * state._tau * loose.share, initial.ground_state_error is not None and not problem.noisy
        found = state._grown(problem, span, loose._replace(share=OPENING_SHARE) if sure else loose, phase)
        if not problem.noisy and _contradicts_rest(found):
            found = state._grown(problem, span, loose._replace(share=1.0), phase)
        orbitals = found.window.first_orbitals(found.unknowns)
        potential = starter.known + state.prior_mean + found.window.coefficients(found.unknowns)[0]
        potentials = problem.gauged(potential, density := orbitals.density())[None]
        outcome = state._planned(found, span, orbitals=orbitals, density=density, potentials=potentials)
        if not found.window.error(found.equations.point.densities) <= problem.error_limit:
            outcome = outcome._replace(trouble="the first window lost the density")  # As under a wrong unit of time.
        return outcome, initial._replace(orbitals=orbitals.ungrouped())

    def _without_ripples(self, problem: Problem) -> tuple[Array, Array]:
        """The prior mean and the start of a first window, after force balance.

        On inexact data, that leaves ripples in the tails. The fit would hardly remove them, so they are filtered out.
        """
        smooth = fields = np.array([self.prior_mean, self.departure(problem)])
        filters, bulk = low_pass(problem.space), BULK * problem.layout.peak(self.density)
        for _ in range(PASSES if problem.target.quality.noise else 0):
            smooth = problem.space.product_along(filters, smooth)
        mean, departure = fields + (smooth - fields) / (1 + (10 * self.density / bulk) ** 2)
        return mean, problem.gauged(departure, self.density)[None]

    def _refitted(self, problem: Problem) -> Outcome:
        plan, span = self.plan, _span(problem, self._tau, self.time)
        if plan is None:
            mean, onward = self._without_ripples(problem)
        else:
            onward, kept = plan.onward(self.time), int(np.searchsorted(plan.spline.knots, self.time))
            shift = min(kept / MEMORY, 1) * onward[0]
            onward -= np.multiply.outer(self.waves.in_time.constant(plan.spline.knots[kept:]), shift)
            mean = self.prior_mean + shift
        state = replace(self, prior_mean=mean)
        window = FrameWindow(problem, state, self.waves, span.knots, onward[:START], span.tied)
        return state._planned(FrameFit(window, onward[START:], plan.spreads if plan else None), span)

    def step(self, problem: Problem) -> Outcome:
        outcome = Outcome(self) if self.plan and self.time < self.plan.settled else self._refitted(problem)
        state: Any = outcome.state
        plan = state.plan
        time = next(step_times(problem, self.time, plan.spline.knots, longest_step(problem, self.waves)))
        points = self.time + POINTS * (time - self.time)
        known = np.array([problem.gauged(problem.known(each) + state.prior_mean, self.density) for each in points])
        path = Path(problem.hamiltonian, np.array([self.time, time]), partial(interpolation, points), plan.spline)
        (orbitals,) = path(self.orbitals, known, plan.coefficients)
        density = orbitals.density()
        potential = problem.gauged(problem.known(time) + state.prior_mean + plan.at(time), density)
        return outcome._replace(state=state.then(time, potential, orbitals=orbitals, density=density, residual=0.0))
