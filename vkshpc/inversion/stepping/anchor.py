"""The orbitals as a replay of the stored potential will find them, in 1D.

A step moves the orbitals under a polynomial through the last potentials. A replay uses the spline
through all of them, which is settled only some steps later. The difference is mostly tiny. But across
a neck it is a phase between the two sides, which shows in the density only when they meet again.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.interpolate import CubicSpline

from ...parallel.backend import Array
from .spline import SplineBasis

# A value's weight in a cubic spline falls by a factor of 3.7 a knot, so these leave 1e-7 of the difference.
LAG = 12


@dataclass
class Anchor:
    """Whole arrays: complex `orbitals` (points, N) at the first of `times`, and the potentials from there on.

    `slope` is the spline's at that time. It is zero rows long at the start of a run, where the spline has no knot.
    """

    kinetic: Array
    orbitals: Array
    times: Array
    potentials: Array
    slope: Array

    def _spline(self) -> CubicSpline:
        start = (1, self.slope[0]) if len(self.slope) else "not-a-knot"
        return CubicSpline(self.times, self.potentials, bc_type=(start, "not-a-knot"))

    def _moved(self, spline: CubicSpline, steps: int) -> Array:
        first = [factorial(order) * spline.c[3 - order, 0] for order in range(3)]
        basis = SplineBasis(self.times[: steps + 1], steps, True)
        return np.asarray(
            basis.propagate(self.kinetic, np.vstack([*first, 6 * spline.c[0, :steps]]), self.orbitals)[-1]
        )

    def add(self, time: float, potential: Array) -> bool:
        """Take in a step, and tell whether the anchor has moved up."""
        self.times, self.potentials = np.append(self.times, time), np.vstack([self.potentials, potential])
        if len(self.times) <= 2 * LAG:
            return False
        spline = self._spline()
        self.orbitals, self.slope = self._moved(spline, LAG), spline(self.times[LAG : LAG + 1], 1)
        self.times, self.potentials = self.times[LAG:], self.potentials[LAG:]
        return True

    def front(self) -> tuple[Array, Array]:
        """The orbitals, and v, v' and v'', at the last time, if the spline were to end there."""
        spline = self._spline()
        return self._moved(spline, len(self.times) - 1), np.array([spline(self.times[-1], order) for order in range(3)])
