"""The prior's correlation time under which a window's frames are most probable."""

from itertools import compress
from math import log2, sqrt

import numpy as np

from ...parallel.backend import Array
from ..scales import ENOUGH, SIGMAS, TRIES
from .equations import Equations, Spreads
from .fit import FrameFit, misses
from .frames import FrameWindow
from .span import Span, span_from
from .waves import Waves

# One prior is taken for another if its evidence is higher by this.
DECISIVE = SIGMAS**2 / 2
# The correlation time stays within this factor of the natural one, or of the frames' spacing if that is longer.
FURTHEST = 16


def _timed(found: FrameFit, factor: float) -> tuple[FrameWindow, Array, Spreads]:
    """Its window under another correlation time, with the same potential, and spreads at which that costs as much."""
    own, spreads, layout = found.window, found.equations.spreads, found.window.problem.layout
    window = own.under(own.waves.timed(own.waves.in_time.tau * factor))
    unknowns = window.like(own, found.unknowns)
    before, after = (layout.dot(each, found.equations.prior(each)) for each in (found.unknowns, unknowns))
    scale = sqrt(after / before) if min(before, after) > 0 else 1.0
    return window, unknowns, spreads._replace(field=spreads.field * scale, trend=spreads.trend * scale)


def leaning(found: FrameFit) -> float:
    """The gain in evidence from doubling the correlation time, by its slope. That takes no propagation and no solve."""
    nudged = [_timed(found, factor) for factor in (0.98, 1 / 0.98)]
    shorter, longer = (Equations(window, found.equations.point, spreads).information for window, _, spreads in nudged)
    return (longer - shorter) / (4 * log2(0.98))


def _lean(found: FrameFit) -> tuple[float, float]:
    """The `leaning`, and the number of unknowns that the frames determine."""
    return leaning(found), float(found.window.problem.layout.total(found.equations.model.determined))


def _limits(window: FrameWindow) -> tuple[float, float]:
    """The shortest correlation time and the longest. Knots hold no potential that forgets itself between them."""
    gap, natural = float(np.diff(window.times[[0, *window.frames]]).max()), window.waves.natural
    return max(np.diff(window.spline.knots).min() / SIGMAS, natural / FURTHEST, gap), FURTHEST * max(gap, natural)


def retimed(found: FrameFit) -> FrameFit:
    """The time is doubled or halved for as long as the evidence leans that way, and a new fit bears that out.

    Too long a time can stall a fit, and the slope there says nothing. So one that misses its frames also tries a
    shorter time. Beyond a line each fit is dear, so it is repeated only under a time that is far too long.
    """
    (shortest, longest), line = _limits(found.window), found.window.problem.space.dimension == 1
    for _ in range(TRIES):
        (slope, determined), tau = _lean(found), found.window.waves.in_time.tau
        margin = DECISIVE + (ENOUGH if line else 1) * determined
        longer = slope >= margin and line and 2 * tau <= longest
        shorter = (slope <= -margin or misses(found)) and tau / 2 >= shortest
        for factor in compress((2.0, 0.5), (longer, shorter)):
            rival = FrameFit(*_timed(found, factor), TRIES // 2)
            if rival.equations.evidence >= found.equations.evidence + DECISIVE:
                found = rival
                break
        else:
            break
    return found


def next_prior(found: FrameFit) -> tuple[Waves, Spreads]:
    """That with which the next window starts. Beyond a line it takes the step that `retimed` has left out.

    A doubling lowers the slope by one or two for each determined unknown, so this is a damped step of Newton's method.
    """
    waves = found.window.waves
    if waves.space.dimension == 1:
        return waves, found.spreads
    (slope, determined), tau = _lean(found), waves.in_time.tau
    wanted = tau * 2 ** np.clip(slope / (DECISIVE + 2 * determined), -1, 1)
    window, _, spreads = _timed(
        found, np.clip(wanted, min(tau, waves.natural), max(tau, _limits(found.window)[1])) / tau
    )
    return window.waves, spreads


def settled(found: FrameFit, span: Span) -> tuple[FrameFit, Span]:
    """The fit under the most probable correlation time. A shorter one may need closer knots, and so another window."""
    for _ in range(TRIES):
        found = retimed(found)
        closer = span_from(found.window.problem, found.window.waves, span.knots[0])
        if closer.knots[1] >= span.knots[1]:
            break
        window, span = found.window.over(closer.knots, closer.tied), closer
        found = FrameFit(window, window.like(found.window, found.unknowns), found.spreads)
    return found, span
