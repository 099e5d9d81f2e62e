"""Which frames give n, n' and n'' at a time, and with what weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...parallel.backend import Array
from ...space.polynomials import fit_weights, hermite_weights


@dataclass(frozen=True)
class Stencil:
    """A polynomial of `degree`, fitted to the `half_width` frames on each side of a time.

    The frames' weights taper to zero, so the fit changes smoothly as the window slides. At the
    ends of the trace the window keeps its size and turns one-sided.
    """

    half_width: int = 6
    degree: int = 9

    def rival(self, frames: int) -> Stencil:
        """A fit to the same frames with less bias, or where they are too few for that, with more."""
        most = min(2 * self.half_width, frames) - 1
        return Stencil(self.half_width, min(self.degree + 2, most) if self.degree < most else max(most - 1, 0))

    def weights(self, times: Array, at: float) -> tuple[int, Array]:
        """The first frame used, and weights (3, frames) for a value and its two derivatives."""
        after = min(int(np.searchsorted(times, at)), len(times) - 1)
        size = min(2 * self.half_width, len(times))
        first = min(max(after - self.half_width, 0), len(times) - size)
        window = times[first : first + size]
        distance = abs(np.arange(size) - np.interp(at, window, np.arange(size)))
        importance = 1 - (distance / (max(distance.max(), self.half_width) + 0.5)) ** 2
        return first, fit_weights(window, at, min(self.degree, size - 1), importance)


def hermite_stencil(times: Array, at: float) -> tuple[int, Array]:
    """The first frame used, and weights (3, frames, 3) on frames that hold n, n' and n''.

    The two frames around `at` are joined by one more on each side, where that is not much closer.
    """
    after = min(max(int(np.searchsorted(times, at)), 1), len(times) - 1)
    interval = times[after] - times[after - 1]
    first = after - 1 - (after >= 2 and times[after - 1] - times[after - 2] > interval / 2)
    last = after + (after + 1 < len(times) and times[after + 1] - times[after] > interval / 2)
    return int(first), hermite_weights(times[first : last + 1], at)
