"""Gauss-Newton steps on a window's objective. Its weights are set anew after each."""

from __future__ import annotations

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from ...parallel.backend import Array, logged
from ..scales import ENOUGH
from ..state import Spreads
from .equations import Equations
from .objective import Linearised, Window

MOST_STEPS = 20
# Each step's solve leaves this share of its residual, which is about the error of the rough Jacobian.
REDUCTION = 0.03
# The fit ends once a step changes neither the objective nor the weights by this factor.
SETTLED = 4.0


class Fit(NamedTuple):
    unknowns: Array
    spreads: Spreads
    iterations: int
    equations: Equations  # about the unknowns


def _unexplained(window: Window, point: Linearised) -> Spreads:
    """The spreads for a first fit: a tenth of the present misfit, and a tenth of a Hartree for the potential."""
    squares = (point.densities - window.data) ** 2 / (4 * (point.densities + abs(window.data)) + 1e-300)
    return Spreads(
        0.1 * sqrt(window.problem.layout.total(squares).mean() / np.prod(window.problem.layout.shape)) + 1e-12, 0.1, 0.1
    )


def _descended(equations: Equations, unknowns: Array, change: Array) -> tuple[Array, Linearised, float]:
    """The unknowns after a share of the change that lowers the objective, their point, and the gain."""
    window, before = equations.window, equations.cost(equations.point.densities, unknowns)
    # A larger change would make the propagation slow, and is far beyond any linear model.
    reach = min(1.0, window.problem.lattice.kinetic_limit / (window.problem.layout.peak(abs(change)) + 1e-300))
    for trial in (unknowns + reach / 3**k * change for k in range(3)):
        point = window.at(trial)
        if (after := equations.cost(point.densities, trial)) < before:
            return trial, point, before - after
        del point
    return unknowns, equations.point, 0.0


def _settled(equations: Equations, point: Linearised, unknowns: Array, gain: float) -> bool:
    """Whether a step has gained too little to go on.

    Usually the gain is compared with the objective. With noise, or while the frames are badly missed, the objective is
    large for other reasons. The gain is then compared with the number of unknowns that the data determine.
    """
    problem = equations.window.problem
    if problem.noisy or equations.window.error(point.densities) > problem.error_limit / 10:
        return gain < equations.spreads.field**2 * problem.layout.total(equations.model.determined) / SETTLED
    return gain < (SETTLED - 1) * equations.cost(point.densities, unknowns)


@logged("VksWindow")
def fit(window: Window, unknowns: Array, spreads: Spreads | None, most_steps: int | None = None) -> Fit:
    point, total, direct, drift = window.at(unknowns), 0, None, 0.0
    spreads = spreads or _unexplained(window, point)
    for _ in range(most_steps or MOST_STEPS):
        equations = Equations(window, point, spreads, direct)
        # A new factorisation costs about an iteration for each field, so an old one gets no more than that.
        most = window.size if direct else None
        change, iterations = equations.solve(window.data - point.densities, unknowns, REDUCTION, ENOUGH, most)
        unknowns, point, gain = _descended(equations, unknowns, change) if iterations else (unknowns, point, 0.0)
        spreads, total = equations.most_probable(point.densities, unknowns), total + iterations
        shift = equations.shift(spreads)
        if spreads.field > window.problem.roughest and total > iterations:
            break
        if _settled(equations, point, unknowns, gain) and abs(shift) < log(SETTLED):
            break
        # A factorisation serves while the weights are like its own, and the solves stay short.
        drift = shift + (drift if direct else 0.0)
        direct = equations.direct if iterations < window.size and abs(drift) < log(SETTLED) else None
    return Fit(unknowns, spreads, total, Equations(window, point, equations.spreads, equations.direct))
