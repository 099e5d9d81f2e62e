"""The quadratics of a grid, and their images under a Laplacian, held as sums of products of one factor an axis.

A field's overlaps with all of them then take one pass over that field, and none over stored ones.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ..parallel.backend import Array
from .banded import Matrix
from .space import Space

# The factors along an axis are 1, x, x^2, L x and L x^2. This matrix takes each of the first three to its image.
IMAGE = np.diag([0.0, 1.0, 1.0], 2)


class Quadratics:
    """A basis p_k of the quadratics, less the constant, with p_j . L p_k = delta_jk. A periodic grid has none.

    L is the sum of `laplacians`, one for each axis, which take a constant to zero.
    """

    def __init__(self, space: Space, laplacians: Sequence[Matrix]) -> None:
        self._layout, factors = space.layout, []
        for axis, laplacian in zip(space.grid.axes, laplacians, strict=True):
            powers = np.vander((axis - axis.mean()) / np.ptp(axis), 3, increasing=True)
            factors.append(np.hstack([powers, laplacian @ powers[:, 1:]]).T)
        own = [each[:, part] for each, part in zip(factors, space.layout.block, strict=True)]
        self._factors = {kind: [np.ascontiguousarray(each, kind) for each in own] for kind in "df"}
        degrees = [*product(range(len(IMAGE)), repeat=space.dimension)]
        monomials = np.eye(len(degrees))[[0 < sum(each) <= 2 for each in degrees]] * (not space.grid.periodic)
        axes, same = range(space.dimension), np.eye(len(IMAGE))
        images = monomials @ sum(reduce(np.kron, [IMAGE if k == axis else same for k in axes]) for axis in axes)
        values, vectors = space.team.eigh(monomials @ reduce(np.kron, [each @ each.T for each in factors]) @ images.T)
        kept = values > 1e-10 * values[-1]
        basis = (vectors[:, kept] / np.sqrt(values[kept])).T
        self._monomials, self._images = basis @ monomials, basis @ images

    def shares(self, field: Array) -> Array:
        """field . L p_k, which are the coefficients of the quadratic whose gradient is nearest to the field's."""
        sums, shape = field, self._layout.local_shape
        for axis, factor in enumerate(self._factors[field.dtype.char]):
            sums = factor @ sums.reshape(len(IMAGE) ** axis, shape[axis], prod(shape[axis + 1 :]))
        return self._layout.team.sum(self._images @ sums.ravel())

    def _field(self, coefficients: Array, dtype: Any) -> Array:
        field, shape = coefficients.astype(dtype), self._layout.local_shape
        for axis, factor in reversed([*enumerate(self._factors[field.dtype.char])]):
            field = factor.T @ field.reshape(len(IMAGE) ** axis, len(IMAGE), prod(shape[axis + 1 :]))
        return field.reshape(shape)

    def combined(self, shares: Array) -> Array:
        return self._field(shares @ self._monomials, float)

    def image(self, shares: Array, dtype: Any) -> Array:
        """L times the `combined` quadratic."""
        return self._field(shares @ self._images, dtype)

    def images(self) -> Array:
        """L p_k for each k, in single precision."""
        fields = [self._field(each, np.float32) for each in self._images]
        return np.array(fields, np.float32).reshape(len(fields), *self._layout.local_shape)
