"""Continuing a field into the tails, for the first guesses of iterations."""

from __future__ import annotations

import numpy as np
from scipy.linalg import toeplitz

from ..lattice.lattice import Lattice
from ..parallel.backend import Array


class Extension:
    """Continues a field from the sites where it is known, with about the nearest known value."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        # exp(-2 |m - m'|) for each axis, levelled off before a product of them could underflow.
        deepest = 600 / lattice.dimension
        self._kernel = [toeplitz(np.exp(-min(2, deepest / size) * np.arange(size))) for size in lattice.grid.shape]

    def __call__(self, field: Array, density: Array, threshold: float) -> Array:
        """`field` where the density is well above `threshold`, blending into its continuation below."""
        trust = density**2 / (density**2 + threshold**2)
        weight = np.maximum(2 * trust - 1, 0)
        sums, weights = self._lattice.product_along(self._kernel, np.array([weight * field, weight]))
        return np.asarray(trust * field + (1 - trust) * sums / (weights + 1e-300))
