"""The window fit's objective. Its weights are set anew after each Gauss-Newton step."""

from collections.abc import Iterator
from math import log, sqrt

import numpy as np

from ...parallel.backend import Array, logged
from ..problem import Problem
from ..scales import ENOUGH, MOST_CORRECTIONS, ROUGH, SIGMAS, WEAK
from .direct import Direct
from .equations import Equations, Spreads
from .frames import FrameWindow, Linearised
from .window import minimised

# The fit ends once a step changes neither the objective nor the weights by this factor.
SETTLED = 4.0
# A fit that needs a prior this wide, in Hartree, has met a potential that is not smooth.
ROUGHEST = 2.0


def too_rough(problem: Problem, spreads: Spreads) -> bool:
    """Whether the look-ahead would do better. It needs a line, and frames that are close and merely noisy."""
    quality, hamiltonian = problem.target.quality, problem.hamiltonian
    plain = problem.noisy and not (quality.coarse or quality.shots) and problem.settings.method == "auto"
    return plain and hamiltonian.line is not None and hamiltonian.absorber is None and spreads.field > ROUGHEST


def _unexplained(window: FrameWindow, point: Linearised) -> Spreads:
    """The spreads for a first fit: a tenth of the present misfit, and the potential that would cause that misfit.

    In the natural time, a Hartree moves about all the electrons. A wider prior would let the first steps fit the
    Jacobian's errors, which later ones must then undo.
    """
    squares = (point.densities - window.data) ** 2 / (4 * (point.densities + abs(window.data)) + 1e-300)
    layout = window.problem.layout
    answer = min(np.ptp(window.times) / window.waves.natural, 1) ** 2
    field = min(window.error(point.densities) / answer + window.problem.settings.tolerance, 0.1)
    return Spreads(0.1 * sqrt(layout.total(squares).mean() / np.prod(layout.shape)) + 1e-12, field, field)


class FrameFit:
    """A window's fit, from some unknowns. Afterwards `equations` are those about the unknowns that it has found."""

    equations: Equations

    def __init__(self, window: FrameWindow, unknowns: Array, spreads: Spreads | None, most: int | None = None) -> None:
        self.window, self._problem, points = window, window.problem, [window.at(window.padded(unknowns))]
        self.spreads, self._drift = spreads or _unexplained(window, points[0]), 0.0
        self._direct: Direct | None = None
        self._iterations: list[int] = []
        found = minimised(self, points.pop(), most or MOST_CORRECTIONS)  # Each point's memory is freed in its turn.
        self.unknowns = found.unknowns
        self.equations = Equations(window, found, self.equations.spreads, self.equations.direct)

    def at(self, unknowns: Array) -> Linearised:
        return self.window.at(unknowns)

    def cost(self, point: Linearised) -> float:
        return self.equations.cost(point)

    @logged("VksWindow")
    def steps(self, point: Linearised) -> Iterator[Array]:
        self.equations = Equations(self.window, point, self.spreads, self._direct)
        misfit = self.window.data - point.densities
        # Two steps make a rough solve. One alone could do no better, for the errors of the Jacobian.
        change, iterations = self.equations.solve(misfit, point.unknowns, sqrt(ROUGH), ENOUGH, brief=True)
        self._iterations.append(iterations)
        # A larger change would make the propagation slow, and is far beyond any linear model.
        reach = min(1.0, self._problem.hamiltonian.kinetic_limit / (self._problem.layout.peak(abs(change)) + 1e-300))
        return (point.unknowns + reach / 3**k * change for k in range(3 if iterations else 0))

    def _gains_little(self, point: Linearised, gain: float) -> bool:
        """Usually the gain is compared with the objective. With noise, or while the frames are badly missed, that is
        large for other reasons. The gain is then compared with the number of unknowns that the data determine.
        """
        problem, equations = self._problem, self.equations
        if problem.noisy or self.window.error(point.densities) > problem.error_limit / 10:
            return bool(gain < equations.spreads.field**2 * problem.layout.total(equations.model.determined) / SETTLED)
        return gain < (SETTLED - 1) * self.cost(point)

    def settles(self, point: Linearised, gain: float) -> bool:
        self.spreads = self.equations.most_probable(point)
        shift, (*earlier, iterations) = self.equations.shift(self.spreads), self._iterations
        # A factorisation serves while the weights are like its own, and the solves stay short.
        self._drift = shift + (self._drift if self._direct else 0.0)
        serves = iterations < self.window.size and abs(self._drift) < log(SETTLED)
        self._direct = self.equations.direct if serves else None
        hopeless = any(earlier) and too_rough(self._problem, self.spreads)
        return hopeless or (self._gains_little(point, gain) and abs(shift) < log(SETTLED))


def misses(found: FrameFit) -> bool:
    """Whether it is further from the frames than a fit that is going well."""
    problem = found.window.problem
    limit = problem.error_limit * (WEAK if problem.space.dimension == 1 else 1)
    return found.window.error(found.equations.point.densities) > max(limit, SIGMAS * problem.close)
