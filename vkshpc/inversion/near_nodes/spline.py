"""A 1D potential that continues as a cubic spline, and the orbitals' motion under it as a replay will find it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...lattice.dynamics.krylov import GAUSS_POINTS, commutator_free_potentials
from ...lattice.dynamics.magnus import dense_exponential
from ...parallel.backend import Array


@dataclass
class SplineBasis:
    """A spline's coefficients are v, v' and v'' at the first knot, then v''' in the first `free` intervals.

    Marching a cubic spline is unstable, so the intervals after those have no freedom of their own.
    In them v''' is zero, or if the end of the run has `closed` the knots, as in the last free one.
    That is the not-a-knot condition of the stored spline.
    """

    knots: Array
    free: int
    closed: bool

    def __call__(self, times: Array, derivative: int = 0) -> Array:
        """A row of weights on the coefficients for each time."""

        def power(degree: int, origins: Array) -> Array:
            order, ramp = degree - derivative, np.maximum(times[:, None] - origins, 0)
            return np.asarray(ramp**order / (1, 1, 2, 6)[order] if order >= 0 else 0 * ramp)

        starts = self.knots[: self.free]
        ends = np.append(starts[1:], self.knots[-1 if self.closed else self.free])
        return np.hstack([*(power(degree, starts[:1]) for degree in range(3)), power(3, starts) - power(3, ends)])

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.knots)

    @cached_property
    def _halves(self) -> tuple[Array, Array]:
        return commutator_free_potentials(*(self(self.knots[:-1] + point * self.steps) for point in GAUSS_POINTS))

    def propagate(self, kinetic: Array, spline: Array, orbitals: Array) -> Array:
        """Whole, complex orbitals (points, N) at each knot after the first."""
        path = []
        for interval, step in enumerate(self.steps):
            for half in self._halves:
                orbitals = dense_exponential(kinetic, half[interval] @ spline, orbitals, step / 2)
            path.append(orbitals)
        return np.array(path)
