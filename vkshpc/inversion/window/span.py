"""Where a window's knots lie, and how much of it is kept."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...parallel.backend import Array
from ..data.density import FramesNeeded
from ..problem import Problem
from .equations import KEPT
from .waves import Waves
from .window import LEAD, TIED

# An interval is no shorter than this share of the correlation time. A window that spans less than that time
# cannot see what its own potential does to long waves, and errors grow in them.
SHORTEST_INTERVAL = 0.2


class Span(NamedTuple):
    """A window's knots, the time up to which it is kept, and its number of last intervals that are tied."""

    knots: Array
    settled: float
    tied: int


def span_from(problem: Problem, waves: Waves, time: float) -> Span:
    """The window that starts at a time. Its intervals end on frames, and long ones get knots in between.

    Noise hides fast changes of the potential, so it makes the intervals longer. The sixth root is there because the
    density's response and the prior together fall as the sixth power of the frequency. A noisy fit also corrects its
    errors slowly, so it looks twice as far ahead to stay stable.
    """
    times, ends, stretch = problem.target.usable_times(problem.frame_after(time)), [time], 1 + problem.noisy
    tau = waves.in_time.tau
    blur = (8 * problem.target.quality.noise) ** (1 / 6) * (tau * waves.natural) ** 0.5
    spacing = max(blur, SHORTEST_INTERVAL * min(tau, waves.natural))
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


def first_waves(problem: Problem, time: float) -> Waves:
    """Frames say nothing of a potential that forgets itself between them, so its time is at first no shorter."""
    waves, gap = Waves(problem.space), 0.0 if problem.ends_at(time) else problem.frame_after(time) - time
    return waves.timed(max(waves.natural, gap))
