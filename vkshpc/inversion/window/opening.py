"""A run's first window. It also fits the orbitals' common phase, and with noise their common amplitude.

The frames can hardly tell a first phase from a first potential. So the usual ways to start are fitted in turn: from a
state at rest or kicked, under the potential that held it; released into another potential; and both at once. The one
under which the frames are most probable is taken.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import log2

import numpy as np

from ...orbitals.densities import motion_of
from ...parallel.backend import Array
from ...space.polynomials import combine
from ..extension import Extension
from ..initial.start import InitialState, Starter
from ..problem import Problem
from ..scales import BULK, ROUGH, SIGMAS, VOID
from ..state import State
from .equations import KEPT
from .fit import FrameFit, misses
from .frames import FrameWindow, Opening
from .span import Span
from .spline import START
from .timing import DECISIVE, FURTHEST, leaning, retimed
from .waves import Waves, quadratics
from .window import LEAD

# What an opening takes to be zero keeps this share of the prior's spread. With noise or given orbitals that assumption
# is less sure, and it keeps the square root of this share.
OPENING_SHARE = 0.01


def _continued(problem: Problem, state: State, given: Array) -> Array:
    """The prior mean, continued smoothly where rounding has left the density few digits or none.

    What holds such a density is no guide to the potential that the electrons meet when they get there.
    """
    layout, mean, density = problem.layout, state.prior_mean, state.density
    least = -layout.peak(np.where(given > 0, -given, -np.inf)) * layout.peak(1.0 * (given == 0))
    if problem.noisy or problem.space.grid.inside is not None or not least > VOID * layout.peak(given):
        return mean
    shapes = quadratics(problem.space, density)
    trend = (layout.total(shapes * mean * density) / layout.total(density) @ layout.flat(shapes)).reshape(mean.shape)
    return np.asarray(trend + Extension(problem.space)(mean - trend, density, least / ROUGH))


def first_state(starter: Starter) -> tuple[State, InitialState]:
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
    if not starter.counted:
        state = replace(state, prior_mean=_continued(problem, state, starter.aim.density))
    if 1 in target.orders:
        moving = starter.fitted(initial.orbitals, initial.occupations).orbitals
        state = replace(state, orbitals=state.orbitals.like(moving))
    return replace(state, residual=0.0), initial


def _kicked(problem: Problem, state: State, waves: Waves, span: Span, opening: Opening) -> tuple[State, Array]:
    """Fit the first few frames, and move the quadratic part of their phase into the orbitals. The rest is returned.

    The prior does not act on it there. A kick may be far stronger than any later force.
    """
    layout, none = problem.layout, state.potentials[:0]
    rest = none
    for last in [k for k, knot in enumerate(span.knots[:-1]) if problem.target.frame_at(knot) is not None][2:5:2]:
        window = FrameWindow(problem, state, waves, span.knots[: last + 1], none, 0, opening)
        unknowns, density = FrameFit(window, rest / window.phases[0], None, 2).unknowns, window.data.mean(0).clip(0)
        phase = problem.gauged(combine(window.phases, unknowns), density)
        amplitudes = layout.total(window.polynomials * phase * density) / layout.total(density)
        kick = (amplitudes @ layout.flat(window.polynomials)).reshape(phase.shape)
        rest = ((phase - kick) * density / (density + BULK * layout.peak(density)))[None]
        state = replace(state, orbitals=state.orbitals.phased(-kick))
    return state, rest


def _grown(problem: Problem, state: State, waves: Waves, span: Span, opening: Opening, phase: Array) -> FrameFit:
    """Fit the window by lengthening it in stages, since a long one is far from linear."""
    unknowns, spreads, knots = phase / opening.phase, None, span.knots
    stage = (KEPT + LEAD) / 2 * waves.in_time.tau
    ends = np.arange(knots[0], knots[-1] - stage, stage)[1:].clip(problem.frame_after(knots[0]))
    for end in np.unique([*np.searchsorted(knots, ends, "right"), len(knots)]):
        window = FrameWindow(problem, state, waves, knots[:end], phase[:0], span.tied * (end == len(knots)), opening)
        found = FrameFit(window, unknowns, spreads)
        unknowns, spreads = found.unknowns, found.spreads
    return found


def _strained(found: FrameFit) -> bool:
    """Whether what its opening takes to be small costs the prior more than all else, or the frames are missed."""
    window = found.window
    costs = window.problem.layout.total(found.unknowns * found.equations.prior(found.unknowns))
    held = window.opening is not None and window.opening.potential < 1
    return costs[0] + held * costs[window.first : window.first + START + 1].sum() > costs.sum() / 2 or misses(found)


def _better(first: FrameFit, second: FrameFit, margin: float) -> FrameFit:
    """The second, if its evidence is higher by the margin. The loser gets its own correlation time if that may do."""
    lead = second.equations.evidence - first.equations.evidence - margin
    if abs(leaning(first if lead > 0 else second)) * log2(FURTHEST) > abs(lead) + DECISIVE:
        first, second = retimed(first), retimed(second)
    return second if second.equations.evidence - first.equations.evidence > margin else first


def _mostly_kicked(found: FrameFit, state: State) -> bool:
    """Whether the kick alone, under the first potential, leaves little of what the state at rest would miss."""
    kicked = found.window
    resting = FrameWindow(kicked.problem, state, kicked.waves, kicked.spline.knots, kicked.start, 0, kicked.opening)
    with_kick, without = (each.error(each.at(each.padded(found.unknowns[:0])).densities) for each in (kicked, resting))
    return SIGMAS * with_kick < without


def first_window(problem: Problem, state: State, waves: Waves, span: Span, from_ground_state: bool) -> FrameFit:
    """Fits are dear, so but for a ground state on a line, another opening is tried only while the best is strained.

    A kick that gives most of the motion is no release, so it stands unless it misses the frames.
    """
    noisy, tau, line = problem.noisy, waves.in_time.tau, problem.space.dimension == 1
    share = OPENING_SHARE if from_ground_state and not noisy else OPENING_SHARE**0.5
    kicked, rest = _kicked(problem, state, waves, span, Opening(noisy, tau, share))
    best = _grown(problem, kicked, waves, span, Opening(noisy, share * tau, share), rest)
    if not (line and from_ground_state) and not _strained(best):
        return best
    if not line and not misses(best) and _mostly_kicked(best, state):
        return best
    # A release assumes less, so it is taken unless the frames speak against it.
    best = _better(best, _grown(problem, state, waves, span, Opening(noisy, share * tau, 1.0), rest[:0]), -DECISIVE)
    if _strained(best):
        best = _better(best, _grown(problem, kicked, waves, span, Opening(noisy, tau, 1.0), rest), DECISIVE)
    return best
