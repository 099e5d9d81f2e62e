"""The orbitals as a replay of the stored potential will find them, in 1D.

A step moves the orbitals under a polynomial through the last potentials. A replay uses the spline
through all of them, which is settled only some steps later. The difference is mostly tiny. But across
a neck it is a phase between the two sides, which shows in the density only when they meet again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...hamiltonian.line import Line
from ...orbitals.krylov import halves
from ...orbitals.path import along_line
from ...parallel.backend import Array
from ...space.polynomials import SPLINE_REACH
from ..window.spline import START


@dataclass(frozen=True)
class Replay:
    """Whole arrays: complex `orbitals` (points, N) at the first of `times`, and the potentials from there on.

    `slope` is the spline's at that time. It is zero rows long at the start of a run, where the spline has no knot.
    """

    orbitals: Array
    times: Array
    potentials: Array
    slope: Array

    @classmethod
    def begun(cls, orbitals: Array, time: float, potentials: Array) -> Replay:
        return cls(orbitals, np.array([time]), potentials, potentials[:0])

    def _spline(self) -> Any:
        # SciPy's splines take a tenth of a second to import, which other grids are spared.
        from scipy.interpolate import CubicSpline

        start = (1, self.slope[0]) if len(self.slope) else "not-a-knot"
        return CubicSpline(self.times, self.potentials, bc_type=(start, "not-a-knot"))

    def _moved(self, line: Line, spline: Any, steps: int) -> Array:
        times = self.times[: steps + 1]
        return along_line(line, times, halves(spline, times), self.orbitals)[-1]

    def after(self, line: Line, time: float, potential: Array) -> Replay:
        """The replay with one more potential. Every few steps its orbitals move on, as far as the spline is settled."""
        longer = replace(self, times=np.append(self.times, time), potentials=np.vstack([self.potentials, potential]))
        if len(longer.times) <= 2 * SPLINE_REACH:
            return longer
        spline, times = longer._spline(), longer.times[SPLINE_REACH:]
        orbitals = longer._moved(line, spline, SPLINE_REACH)
        return Replay(orbitals, times, longer.potentials[SPLINE_REACH:], spline(times[:1], 1))

    def front(self, line: Line) -> tuple[Array, Array]:
        """The orbitals, and v with three derivatives, at the last time, if the spline were to end there."""
        spline = self._spline()
        ends = np.array([spline(self.times[-1], order) for order in range(START)])
        return self._moved(line, spline, len(self.times) - 1), ends
