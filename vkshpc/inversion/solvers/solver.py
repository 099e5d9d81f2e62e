"""What a K solver does.

The density does not determine every part of the potential: not in the tails, not across a node,
and not in a mode of K whose eigenvalue is passing through zero. Of the potentials that fit, a
solver takes the one that departs most smoothly from the prior mean. With u that departure, it
minimises

    |s - K v|^2 / n + weight * roughness(u)^2.

The regularisation `weight` is a density: where there is less, the finest detail of v is left to the roughness.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...parallel.backend import Array
from ...response.balance import BalanceOperator
from ..data.noise import Noise
from ..scales import OUTWEIGH, TRIES

# A single solve lowers its weight in stages, until one makes the roughness grow by this factor.
PLATEAU = 1.5
# That growth counts only once the misfit is below this. Before, it is the wells taking shape.
TAKEN_SHAPE = 1e-4


class Weights(NamedTuple):
    """The range of a solver's regularisation weights, as shares of the peak density.

    A single solve may go down to `least`. In time steps the weight lies between `low` and `most`, since below `low` the
    errors of the tails grow from step to step. On exact data it starts at `first`. A step that fails is tried again
    with up to `last`.
    """

    least: float
    low: float
    first: float
    most: float
    last: float

    def lowest(self, noise: float) -> float:
        """The least weight that is of use. Below it, the noise would put ripples of 0.1 Hartree into the potential."""
        return min(0.03 * noise**2, self.highest(noise))

    def highest(self, noise: float) -> float:
        """The largest weight that is allowed. It grows with the noise."""
        return max(self.most, min(100 * noise, 1.0))

    def descent(self, noise: float) -> Array:
        """The weights to try in turn. Fitting to the noise needs finer stages than fitting exactly."""
        top, factor = (self.highest(noise), OUTWEIGH**0.25) if noise else (self.low, OUTWEIGH)
        return top / factor ** np.arange(int(np.log(top / max(self.least, self.lowest(noise))) / np.log(factor) + 1.01))


class Stalled(Exception):
    """The corrections have stopped gaining, because they follow errors of the data in the tails. Raise the weight."""


class Correction(NamedTuple):
    change: Array  # of v
    size: float  # what there was to correct, as sqrt(sum r^2 / n) for each electron
    leftover: Array  # the s - K v that the penalty leaves in the end


#: An iterative solver's preconditioners, by their kind. They never change, and serve later systems while they are apt.
Preconditioners = Mapping[str, Any]


class LinearSystem(Protocol):
    """The equations for one K and weight, and one series of corrections. Its iterations count as the team's work."""

    node_level: float  # the weight, over the peak density, that hides the near-nodes of K from the iterations
    preconditioners: Preconditioners

    def correct(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Correction:
        """The step from a v with `residual` = s - K v and `departure` = u.

        An iterative solver stops at `tolerance`, or after `reduction`.
        """

    def afresh(self, near: Preconditioners) -> LinearSystem:
        """The same equations for another series, which leaves this one as it is."""


class Solver(Protocol):
    """What stays the same throughout a run."""

    name: str
    weights: Weights
    strictness: float  # a factor on the user's tolerance
    least_corrections: int

    def system(
        self,
        operator: BalanceOperator,
        weight: float,
        faint: float = 0.0,
        noise: Array | float = 0.0,
        near: Preconditioners | None = None,
        most: float = np.inf,
    ) -> LinearSystem:
        """Sites with less density than `faint` weigh no more than one with that much.

        A direct solver also adds each site's `noise` to the density that divides its misfit. An iterative one starts
        from the preconditioners of a `near` system. It stops after `most` iterations, and may then raise `Stalled`.
        """

    def roughness(self, departure: Array) -> float: ...

    def steady(self, change: Array, density: Array, weight: float) -> Array:
        """The part of an extrapolation in time whose errors this solver is sure to remove."""


class Solves:
    """Whole solves with a prior mean of zero, one after another. Each hands its preconditioners on to the next."""

    def __init__(self, solver: Solver, near: Preconditioners | None = None) -> None:
        self._solver, self.preconditioners = solver, near or {}

    def __call__(
        self,
        operator: BalanceOperator,
        right: Array,
        tolerance: float,
        weight: float,
        faint: float = 0.0,
        noise: Array | float = 0.0,
        guess: Array | None = None,
    ) -> Correction:
        """K^-1 `right`, refined until its true residual is small."""
        system = self._solver.system(operator, weight, faint, noise, self.preconditioners)
        solution, least = np.zeros_like(right) if guess is None else guess, np.inf
        # A direct solver goes on to round-off, since a weak mode can be far off while the residual is tiny.
        tolerance *= not self._solver.least_corrections
        for attempt in range(TRIES):
            operator.space.team.pulse()
            change, size, leftover = system.correct(right - operator(solution), solution, tolerance, 1e-10)
            if attempt >= self._solver.least_corrections and not tolerance < size < least / 2:
                break
            solution, least = solution + change, size
        self.preconditioners = system.preconditioners
        return Correction(solution, size, leftover)

    def smoothest(
        self, operator: BalanceOperator, right: Array, guess: Array, noise: Noise, level: float, tolerance: float
    ) -> tuple[Correction, float]:
        """K^-1 `right`, and the weight used. `level` is the size of its noise.

        The weight falls until the data are fitted to their noise, or until a closer fit than needed
        would only make the solution rougher.
        """
        solver, peak = self._solver, operator.space.layout.peak(operator.density)
        best, misfit, roughness, used, faint = guess, np.inf, np.inf, np.inf, 0.0
        for weight in solver.weights.descent(level):
            # Data cannot be trusted at a density below what the model fails to explain.
            doubted = min(misfit, weight * peak)
            # To choose the weight, a solve need only be close beside the misfit that it leaves.
            enough = max(tolerance, (level if misfit == np.inf else misfit) / 30)
            found = self(operator, right, enough, weight * peak, doubted, noise.variance, best)
            roughness, before = solver.roughness(found.change), roughness
            if roughness > PLATEAU * before and misfit < max(TAKEN_SHAPE * solver.strictness, 2 * level):
                break
            best, misfit, used, faint = found.change, noise.size(found.leftover), weight, doubted
            if misfit < level:
                break
        return self(operator, right, tolerance, used * peak, faint, noise.variance, best), used
