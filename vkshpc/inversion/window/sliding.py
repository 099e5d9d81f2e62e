"""Steps under the spline of a window's fit. Its first knots are kept, and then the window slides on."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...lattice.space.polynomials import combine, moments
from ...parallel.backend import Array
from ..data.density import FramesNeeded
from ..problem import Problem
from ..scales import BULK
from ..solvers.roughness import low_pass
from ..state import MEMORY, Plan, State
from .fit import Fit, fit
from .objective import Opening, Window, step_times
from .splines import START, Splines

# The intervals that a window fits, and how many of those it keeps. An end's effect falls by 0.43 an interval.
# With one fewer beyond those that are kept, errors can grow from window to window in a long run.
FITTED, KEPT = 7, 3
# It ends with this many more intervals, which have no unknowns of their own. A cubic spline that is forced through the
# frames has two solutions that grow, and each such interval removes one. With fewer, errors grow from window to window.
TIED = 2
# An interval is no shorter than this share of the correlation time. A window that spans less than that time
# cannot see what its own course does to long waves, and errors grow in them.
SHORTEST = 0.2
# The frames can hardly tell a first phase from a first potential. But most runs start from a ground state, perhaps
# kicked. So both, apart from the kick, get only this share of the prior's spread. With noise or given orbitals that
# assumption is less sure, and they get the square root of this share.
AT_REST = 0.01
# This many passes of the filter remove the waves of three sites, and leave those of eight.
PASSES = 8


class Span(NamedTuple):
    """A window's knots, the time up to which it is kept, and its number of last intervals that are tied."""

    knots: Array
    settled: float
    tied: int


def span_from(problem: Problem, time: float) -> Span:
    """The window that starts at a time. Its intervals end on frames, and long ones get knots in between.

    Noise hides fast changes of the potential, so it makes the intervals longer. The sixth root is there because the
    density's response and the prior together fall as the sixth power of the frequency. A noisy fit also corrects its
    errors slowly, so it looks twice as far ahead to stay stable.
    """
    times, ends, stretch = problem.target.usable_times(problem.frame_after(time)), [time], 1 + problem.noisy
    spacing = problem.correlation_time * max((8 * problem.target.quality.noise) ** (1 / 6), SHORTEST)
    while ends[-1] < times[-1] and len(ends) <= stretch * FITTED + TIED:
        later = times[times > ends[-1]]
        ends.append(float(later[abs(later - ends[-1] - spacing).argmin()]))
    if ends[-1] > problem.target.known_until:
        raise FramesNeeded
    counts = np.ceil(np.diff(ends) / (problem.correlation_time / 2 + spacing) - 1e-6).astype(int)
    pieces = [np.linspace(*pair, count + 1)[1:] for pair, count in zip(pairwise(ends), counts, strict=True)]
    knots = np.concatenate([[time], *pieces])
    return (
        Span(knots, ends[-1], 0) if ends[-1] == times[-1] else Span(knots, ends[stretch * KEPT], counts[-TIED:].sum())
    )


def _padded(unknowns: Array, window: Window) -> Array:
    """The unknowns, extended to a window's size. Zeros continue the spline in its most probable way."""
    return np.concatenate([unknowns, np.zeros((window.size, *unknowns.shape[1:]))])[: window.size]


def _planned(state: State, found: Fit, span: Span) -> State:
    window = found.equations.window
    plan = Plan(window.splines, window.spline(found.unknowns), span.settled, found.spreads)
    return replace(state, plan=plan, iterations=found.iterations, fitted=found)


def _kicked(state: State, window: Window, unknowns: Array) -> tuple[State, Array]:
    """Move the quadratic part of the fitted first phase into the orbitals, where the prior does not act on it.

    A kick may be far stronger than any later force. The rest of the phase is returned too, as the start of the next
    fit.
    """
    layout, density = window.problem.layout, window.data.mean(0).clip(0)
    phase = window.problem.gauged(combine(window.turns, unknowns), density)
    amplitudes = layout.total(window.polynomials * phase * density) / layout.total(density)
    kick = (amplitudes @ layout.flat(window.polynomials)).reshape(phase.shape)
    rest = (phase - kick) * density / (density + BULK * layout.peak(density)) / window.turns[0]
    return replace(state, orbitals=state.orbitals.phased(-kick)), rest[None]


def _strained(found: Fit) -> bool:
    """Whether the first phase and potential cost the prior more than all that follows."""
    window, costs = found.equations.window, found.unknowns * found.equations.prior(found.unknowns)
    first = window.problem.layout.total(costs[[0, 1 + window.swells.any()]]).sum()
    return bool(first > window.problem.layout.total(costs).sum() / 2)


def _grown(problem: Problem, state: State, span: Span, opening: Opening, phase: Array) -> Fit:
    """Fit a first window by lengthening it in stages, since a long one is far from linear."""
    unknowns, spreads, count = phase / (problem.correlation_time * opening.share), None, len(span.knots)
    stage = FITTED / 2 * problem.correlation_time
    ends = np.searchsorted(span.knots, np.arange(span.knots[0], span.knots[-1] - stage, stage)[1:], "right")
    for end in [*ends.tolist(), count]:
        window = Window(problem, state, span.knots[:end], state.potentials[:0], span.tied * (end == count), opening)
        unknowns, spreads, *_ = found = fit(window, _padded(unknowns, window), spreads)
    return found


def opened(problem: Problem, state: State, ground: bool) -> State:
    """The state with its first window fitted. The first few frames are fitted beforehand, to find any kick.

    `ground` says that the orbitals are a ground state, and not given ones.
    """
    knots, none = (span := span_from(problem, state.time)).knots, state.potentials[:0]
    on_frames, unknowns = [k for k, knot in enumerate(knots[:-1]) if problem.target.frame_at(knot) is not None], none
    opening = Opening(problem.noisy, AT_REST if ground and not problem.noisy else AT_REST**0.5)
    for count in on_frames[2:5:2]:
        window = Window(problem, state, knots[: count + 1], none, 0, opening._replace(share=AT_REST**0.5))
        state, unknowns = _kicked(state, window, fit(window, _padded(unknowns, window), None, 2).unknowns)
    phase = unknowns * problem.correlation_time * AT_REST**0.5
    found = _grown(problem, state, span, opening, phase)
    if not problem.noisy and _strained(found):
        found = _grown(problem, state, span, opening._replace(share=1.0), phase)
    window = found.equations.window
    orbitals = window.first_orbitals(found.unknowns)
    potential = problem.known(state.time) + state.prior_mean + window.spline(found.unknowns)[0]
    potentials = problem.gauged(potential, density := orbitals.density())[None]
    return replace(_planned(state, found, span), orbitals=orbitals, density=density, potentials=potentials)


def _taken_over(problem: Problem, state: State) -> State:
    """The first window after force balance has given up. The potential goes on from its last value.

    On inexact data, force balance leaves ripples in the tails. The fit would hardly remove them, so they are filtered
    out first.
    """
    span, density = span_from(problem, state.time), state.density
    smooth = fields = np.array([state.prior_mean, problem.departure(state)])
    filters = low_pass(problem.lattice)
    for _ in range(PASSES if problem.target.quality.noise else 0):
        smooth = problem.lattice.product_along(filters, smooth)
    mean, departure = fields + (smooth - fields) / (1 + (10 * density / (BULK * problem.layout.peak(density))) ** 2)
    state, start = replace(state, prior_mean=mean, passage=None), problem.gauged(departure, density)[None]
    window = Window(problem, state, span.knots, start, span.tied)
    return _planned(state, fit(window, _padded(start[:0], window), None), span)


def _slid(problem: Problem, state: State, plan: Plan) -> State:
    kept, span = int(np.searchsorted(plan.knots, state.time)), span_from(problem, state.time)
    spline = combine(plan.basis.from_knot(kept), plan.spline)
    shift = min(kept / MEMORY, 1) * spline[0]
    spline -= np.multiply.outer(Splines(plan.knots[kept:], problem.correlation_time).constant, shift)
    state = replace(state, prior_mean=state.prior_mean + shift)
    window = Window(problem, state, span.knots, spline[:START], span.tied)
    return _planned(state, fit(window, _padded(spline[START:], window), plan.spreads), span)


def window_step(problem: Problem, state: State) -> State:
    if state.plan is None:
        state = _taken_over(problem, state)
    elif state.time >= state.plan.settled:
        state = _slid(problem, state, state.plan)
    else:
        state = replace(state, iterations=0, fitted=None)
    plan = state.plan
    assert plan is not None
    time, basis = next(step_times(problem, state.time, plan.knots)), plan.basis
    ends, length = np.array([state.time, time]), time - state.time
    known = moments(lambda times: np.array([problem.known(each).ravel() for each in times]), ends)
    mean, moment = known.reshape(2, *state.density.shape) + combine(moments(basis, ends)[:, 0], plan.spline)
    orbitals = state.orbitals.propagated(problem.gauged(mean + state.prior_mean, state.density), moment, length)
    potential = problem.known(time) + state.prior_mean + combine(basis(ends[1:])[0], plan.spline)
    density = orbitals.density()
    return state.then(time, problem.gauged(potential, density), orbitals=orbitals, density=density, residual=0.0)
