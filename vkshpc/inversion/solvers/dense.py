"""The penalised solve in 1D, where one factorisation beats any Krylov loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from ...parallel.backend import Array, logged
from ...parallel.layout import Layout
from ...space.banded import Matrix, as_dense
from ...space.space import Space
from ..scales import EPSILON, VOID
from .roughness import differences
from .solver import Correction, Preconditioners, Weights

# With third differences alone, the potential would keep the curvature that it has at the edge of the density, however
# far the box goes on. A weak penalty on the force, of relative size TENSION, levels it off within some twenty sites.
# It is left out below the weight EPSILON, since data that exact give a curvature that can be trusted.
TENSION = 1e-3
# The shares of the diagonal that are added in turn, until round-off leaves the matrix positive.
SHIFTS = 10.0 ** np.arange(-14, 1, 2)


def cholesky(matrix: Array) -> Array:
    """The factor of a semidefinite matrix, from its upper triangle, with the least shift that round-off allows."""
    diagonal = matrix.diagonal().copy()
    for shift in SHIFTS:
        np.fill_diagonal(matrix, diagonal * (1 + shift) + 1e-300)
        factor, failed = dpotrf(matrix, clean=False)
        if not failed:
            break
    return np.asarray(factor)


#: From a scaled residual and the departure's present differences to their change.
Steps = Callable[[Array, Array], Array]


@dataclass
class DirectSystem:
    """Whole on each rank. `matrix` takes the differences of v to K v over `scale`."""

    layout: Layout
    density: Array
    scale: Array
    matrix: Matrix
    steps: Steps
    node_level: float = 0.0
    preconditioners: Preconditioners = field(default_factory=dict)

    @logged("VksSolve")
    def correct(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Correction:
        layout, share = self.layout, self.density / (electrons := self.density.sum())
        residual, departure = layout.gather(np.array([residual, departure]))
        wanted = (residual - share * residual.sum()) / self.scale
        steps = self.steps(wanted, np.diff(departure))
        change, removed = np.append(0, np.cumsum(steps)), self.matrix @ steps
        layout.team.work.iterations += 1
        size, leftover = np.sqrt(removed @ removed / electrons), (wanted - removed) * self.scale
        return Correction((change - share @ change)[layout.block], float(size), leftover[layout.block])

    def afresh(self, near: Preconditioners) -> DirectSystem:
        return self


class DenseSolver:
    """Least squares by the normal equations, with third differences for the roughness.

    The unknowns are the differences of v between neighbours. That removes the constant, and it
    keeps the offset across a neck of low density apart from the round-off of the bulk.
    """

    name = "dense"
    # From the square of the orbitals' round-off, to where only a quadratic is left free.
    weights = Weights(VOID, 1e-9, 1e-9, 10.0, 10.0)
    strictness = 0.1
    # A weak mode can be far off while the residual is tiny, and correcting it costs little here.
    least_corrections = 1

    def __init__(self, space: Space) -> None:
        self._space = space
        # Scaled to act on the shortest wave, whose third difference is 8, as K does on a unit density.
        self._third = differences(space, 0, 2, fewer=1) * (space.kinetic_diagonal / 4)
        if periodic := space.grid.periodic:
            self._third = -np.cumsum(differences(space, 0, 3), 1)[:, :-1] * space.kinetic_diagonal / 4
        self._trends = np.linalg.qr(np.vander(np.linspace(-1, 1, space.grid.shape[0] - 1), 2))[0] * (not periodic)
        self._prepare_penalties(self._third)

    def _prepare_penalties(self, third: Matrix) -> None:
        self._penalty = np.asfortranarray(as_dense(third.T @ third))
        self._tension = np.asfortranarray(np.eye(len(self._trends)) - self._trends @ self._trends.T)

    @logged("VksFactor")
    def system(
        self, operator: Any, weight: float, faint: float = 0.0, noise: Any = 0.0, near: Any = None, most: float = np.inf
    ) -> DirectSystem:
        """The `operator` is K, or one like it with a `density` and a `dense` matrix."""
        density, level = self._space.layout.gather(np.array([operator.density, operator.density + faint + noise]))
        tension = TENSION * min(weight, self.weights.low * density.max()) * (weight > EPSILON * density.max())
        scale = np.sqrt(level + self.weights.least * density.max())
        factorised = self._factorised(operator, scale, weight, tension * self._space.kinetic_diagonal**2)
        return DirectSystem(self._space.layout, density, scale, *factorised)

    def _factorised(self, operator: Any, scale: Array, weight: float, tension: float) -> tuple[Matrix, Steps]:
        pull, matrix = weight * self._penalty + tension * self._tension, np.cumsum(operator.dense(), 1)[:, :-1]
        matrix /= -scale[:, None]
        factor = cholesky(dsyrk(1.0, matrix.T, 1.0, pull))
        return matrix, lambda wanted, present: dpotrs(factor, wanted @ matrix - pull @ present)[0]

    def roughness(self, departure: Array) -> float:
        return float(np.linalg.norm(self._third @ np.diff(self._space.layout.gather(departure))))

    def steady(self, change: Array, density: Array, weight: float) -> Array:
        return change
