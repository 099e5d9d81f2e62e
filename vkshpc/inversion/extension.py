"""Continuing a field into the tails, for the first guesses of iterations."""

import numpy as np
from scipy.linalg import toeplitz

from ..parallel.backend import Array
from ..space.space import Space


class _Decay:
    """The matrix exp(-rate |m - m'|), applied as a sweep in each direction."""

    def __init__(self, rate: float, size: int) -> None:
        self.size, self._growth = 4 * size, np.exp(rate * (np.arange(size) - size / 2))[:, None]

    def __matmul__(self, columns: Array) -> Array:
        forward = np.cumsum(columns * self._growth, 0) / self._growth
        return forward + np.cumsum((columns / self._growth)[::-1], 0)[::-1] * self._growth - columns


class Extension:
    """Continues a field from the sites where it is known, with about the nearest known value."""

    def __init__(self, space: Space) -> None:
        self._space = space
        # exp(-2 |m - m'|) for each axis, levelled off before a product of them could underflow.
        rates = [(min(2, 600 / space.dimension / size), size) for size in space.grid.shape]
        self._kernel = [
            _Decay(rate, size) if space.banded else toeplitz(np.exp(-rate * np.arange(size))) for rate, size in rates
        ]

    def __call__(self, field: Array, density: Array, threshold: float) -> Array:
        """`field` where the density is well above `threshold`, blending into its continuation below."""
        trust = density**2 / (density**2 + threshold**2)
        weight = np.maximum(2 * trust - 1, 0)
        sums, weights = self._space.product_along(self._kernel, np.array([weight * field, weight]))
        return trust * field + (1 - trust) * sums / (weights + 1e-300)
