"""Matrices along a long 1D grid, which are sparse so that nothing costs the square of its length."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csr_matrix, diags, issparse

from ..parallel.backend import Array

# An array, or one of SciPy's sparse matrices.
Matrix = Any
# Up to this many points, a 1D grid has dense matrices whatever its kinetic form.
LONGEST_DENSE = 700


def as_dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if issparse(matrix) else matrix)


def reach_of(matrix: Matrix) -> int:
    """How far its entries lie from the diagonal, at most."""
    return int(abs(np.subtract(*matrix.nonzero())).max(initial=0))


def stencil_matrix(weights: Any, first: int, shape: tuple[int, int]) -> Matrix:
    """Row m has the weights from column m + `first` on, as far as there are columns."""
    kept = [(weight, k) for k, weight in enumerate(weights, first) if -shape[0] < k < shape[1]]
    return diags(*zip(*kept, strict=True), shape, "csr", float) if kept else csr_matrix(shape)


def upper_bands(matrix: Matrix) -> Array:
    """A symmetric sparse matrix in LAPACK's layout, where the last row is the diagonal."""
    entries = matrix.tocoo()
    kept = entries.col >= entries.row
    offsets = (entries.col - entries.row)[kept]
    bands = np.zeros((offsets.max() + 1, matrix.shape[0]))
    bands[-1 - offsets, entries.col[kept]] = entries.data[kept]
    return bands


def shifted_factor(bands: Array, shift: Array | float) -> Array | None:
    """The Cholesky factor with this added to the diagonal, or None if that is not positive definite."""
    factor, failed = dpbtrf(np.vstack([bands[:-1], bands[-1] + shift]))
    return None if failed else np.asarray(factor)


def solved(factor: Array, rights: Array) -> Array:
    """For one vector, or stacked ones."""
    return np.asarray(dpbtrs(factor, rights.T)[0].T)


def lowest_level(bands: Array, low: float, high: float) -> float:
    """A close lower bound on the least eigenvalue, which lies between these, by bisection."""
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (low, middle) if shifted_factor(bands, -middle) is None else (middle, high)
    return low
