"""The direct solve of `dense.py` on a long 1D grid with finite differences, in a time that grows as its length."""

from typing import Any

import numpy as np
from scipy.sparse import diags

from ...parallel.backend import Array
from ...space.banded import Matrix, shifted_factor, solved, upper_bands
from .dense import SHIFTS, DenseSolver, Steps


class BandedSolver(DenseSolver):
    """K's rows sum to zero, so it is banded for the differences of v too. The free trends add a term of rank two."""

    name = "banded"

    def _prepare_penalties(self, third: Matrix) -> None:
        self._penalty = (third.T @ third).tocsr()

    def _factorised(self, operator: Any, scale: Array, weight: float, tension: float) -> tuple[Matrix, Steps]:
        rows, trends = -np.cumsum(operator.bands(), 0)[:-1] / scale, self._trends
        size, offsets = len(scale), np.arange(len(rows)) - len(rows) // 2
        entries = [row[max(-k, 0) : size - max(k + 1, 0)] for row, k in zip(rows, offsets, strict=True)]
        matrix = diags(entries, offsets, (size, size - 1), "csr")
        bands = upper_bands(matrix.T @ matrix + weight * self._penalty)
        factors = (shifted_factor(bands, tension + shift * (bands[-1] + tension) + 1e-300) for shift in SHIFTS)
        factor = next((factor for factor in factors if factor is not None), np.nan * bands)
        images = solved(factor, trends.T)
        capacity = np.eye(2) - tension * images @ trends

        def steps(wanted: Array, present: Array) -> Array:
            pull = weight * (self._penalty @ present) + tension * (present - trends @ (present @ trends))
            found = solved(factor, matrix.T @ wanted - pull)
            return found + tension * np.linalg.solve(capacity, found @ trends) @ images

        return matrix, steps
