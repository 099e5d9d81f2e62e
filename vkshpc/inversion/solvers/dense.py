"""The penalised solve in 1D, where one factorisation beats any Krylov loop."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from ...lattice.lattice import Lattice
from ...lattice.space.banded import Matrix, as_dense
from ...parallel.backend import Array, logged
from ..scales import VOID
from .roughness import differences
from .solver import Correction, Weights

# With third differences alone, the potential would keep the curvature that it has at the edge of the density, however
# far the box goes on. A weak penalty on the force, of relative size TENSION, levels it off within some twenty sites.
# It is left out below the weight TAUT, since data that exact give a curvature that can be trusted.
TENSION, TAUT = 1e-3, 1e-16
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


class Dense(Protocol):
    """K, or an operator like it."""

    @property
    def density(self) -> Array: ...

    def dense(self) -> Array: ...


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
    node_level = 0.0

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self.iterations = 0
        # Scaled to act on the shortest wave, whose third difference is 8, as K does on a unit density.
        self._third = differences(lattice, 0, 2, fewer=1) * (lattice.kinetic.diagonal / 4)
        if periodic := lattice.grid.periodic:
            self._third = -np.cumsum(differences(lattice, 0, 3), 1)[:, :-1] * lattice.kinetic.diagonal / 4
        self._trends = np.linalg.qr(np.vander(np.linspace(-1, 1, lattice.grid.shape[0] - 1), 2))[0] * (not periodic)
        self._prepare_penalties(self._third)

    def _prepare_penalties(self, third: Matrix) -> None:
        self._penalty = np.asfortranarray(as_dense(third.T @ third))
        self._tension = np.asfortranarray(np.eye(len(self._trends)) - self._trends @ self._trends.T)

    @logged("VksFactor")
    def prepare(
        self, operator: Dense, weight: float, faint: float = 0.0, noise: Array | float = 0.0, most: int | None = None
    ) -> None:
        density, level = self._lattice.layout.gather(np.array([operator.density, operator.density + faint + noise]))
        self._share, self._electrons = density / density.sum(), density.sum()
        tension = TENSION * min(weight, self.weights.low * density.max()) * (weight > TAUT * density.max())
        self._scale = np.sqrt(level + self.weights.least * density.max())
        self._factorise(operator, weight, tension * self._lattice.kinetic.diagonal**2)

    def _factorise(self, operator: Dense, weight: float, tension: float) -> None:
        self._pull = weight * self._penalty + tension * self._tension
        self._matrix = np.cumsum(operator.dense(), 1)[:, :-1] / -self._scale[:, None]
        self._factor = cholesky(dsyrk(1.0, self._matrix.T, 1.0, self._pull))

    def _steps(self, wanted: Array, present: Array) -> Array:
        """The change of the departure's differences, from the `present` ones."""
        return np.asarray(dpotrs(self._factor, wanted @ self._matrix - self._pull @ present)[0])

    @logged("VksSolve")
    def correct(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Correction:
        layout = self._lattice.layout
        residual, departure = layout.gather(np.array([residual, departure]))
        wanted = (residual - self._share * residual.sum()) / self._scale
        steps = self._steps(wanted, np.diff(departure))
        change, removed = np.append(0, np.cumsum(steps)), self._matrix @ steps
        self.iterations += 1
        size, leftover = np.sqrt(removed @ removed / self._electrons), (wanted - removed) * self._scale
        return Correction((change - self._share @ change)[layout.block], float(size), leftover[layout.block])

    def estimate(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Array:
        self.iterations -= 1
        return self.correct(residual, departure, tolerance, reduction).change

    def roughness(self, departure: Array) -> float:
        return float(np.linalg.norm(self._third @ np.diff(self._lattice.layout.gather(departure))))

    def steady(self, change: Array, density: Array, weight: float) -> Array:
        return change
