"""A sum of kinetic matrices along the axes of fields that are whole along those axes."""

import ctypes
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from .library import Array, call, empty, lanes
from .lines import LONGEST, multiply

MOST_REACH = 6


class _Description(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_long) for name in ("nx", "ny", "nz", "reach")),
        *((name, ctypes.c_void_p) for name in "xyz"),
    )


def _halves(matrix: Array) -> Array:
    """For the sums and the differences of a line's two halves. A middle point is in both halves."""
    half = (len(matrix) + 1) // 2
    near, far = matrix[:half, :half], matrix[:half, ::-1][:, :half]
    halves = np.array([near + far, near - far]) / 2
    halves[0, :, -1] /= 1 + len(matrix) % 2
    halves[0, -1] /= 1 + len(matrix) % 2
    return halves


class KineticSum:
    """`matrices` has None for an axis that is left out. The others are symmetric Toeplitz matrices."""

    def __init__(self, shape: tuple[int, ...], matrices: Sequence[Any], dtype: Any) -> None:
        self._shape, self._dtype, self._size = shape, np.dtype(dtype), prod(shape)
        self._matrices = {axis: matrix for axis, matrix in enumerate(matrices) if matrix is not None}
        rows = {axis: matrix @ np.eye(1, matrix.shape[0])[0] for axis, matrix in self._matrices.items()}
        reach = max((int(np.flatnonzero(row)[-1]) for row in rows.values()), default=0)
        reach *= reach <= MOST_REACH
        dense = all(len(row) <= LONGEST for row in rows.values())
        self._compiled = bool(self._size and len(shape) <= 3 and shape[-1] >= lanes(self._dtype) and (reach or dense))
        last = len(shape) - 1
        each = (3 * reach if reach else len(row) for row in rows.values())
        plain = (2 * matrix.size // shape[axis] for axis, matrix in self._matrices.items())
        self.flops = sum(each if self._compiled else plain) * self._size
        if self._compiled:
            self._tables: list[Array | None] = [None] * 3
            for axis, matrix in self._matrices.items():
                if reach:
                    table = np.pad(rows[axis], (0, reach))[: reach + 1]
                else:
                    table = matrix if axis == last and len(matrix) < 2 * lanes(self._dtype) else _halves(matrix)
                self._tables[axis - len(shape)] = np.ascontiguousarray(table, dtype)
            nx, ny, nz = (1, 1, *shape)[-3:]
            addresses = (None if table is None else table.ctypes.data for table in self._tables)
            self._description = ctypes.pointer(_Description(nx, ny, nz, reach, *addresses))
            self._spare = np.zeros((ny + 2) * (nz + MOST_REACH), dtype)

    def __call__(self, fields: Array, potential: Array | None = None) -> Array:
        """(T + v) c for stacked fields."""
        fields = np.ascontiguousarray(fields, self._dtype)
        if not self._compiled:
            total = np.zeros_like(fields) if potential is None else (potential * fields).astype(self._dtype, copy=False)
            for axis, matrix in self._matrices.items() if fields.size else ():
                multiply(matrix, fields.reshape(-1, self._shape[axis], prod(self._shape[axis + 1 :])), total)
            return total
        assert potential is None or potential.shape == self._shape
        out = empty(fields.shape, self._dtype)
        v = None if potential is None else np.ascontiguousarray(potential, self._dtype)
        call("apply", self._dtype, self._description, fields, v, out, self._spare, fields.size // self._size)
        return out

    def hopping(self, parts: Array, weights: Array, potential: Array, total: Array | None = None) -> Array:
        """sum_j weight_j part_j T (part_j v), added to the contiguous `total` if there is one."""
        total = np.zeros(self._shape, self._dtype) if total is None else total
        parts, weights, potential = (np.ascontiguousarray(each, self._dtype) for each in (parts, weights, potential))
        assert parts.shape == (len(weights), *self._shape) and potential.shape == self._shape
        if self._compiled:
            work = empty((2, *self._shape), self._dtype)
            call("hop", self._dtype, self._description, parts, weights, potential, total, work, self._spare, len(parts))
        elif self._matrices:
            step = max(1, 2**17 // (self._size + 1))
            for first in range(0, len(parts), step):
                batch = slice(first, first + step)
                total += np.einsum("j,j...,j...->...", weights[batch], parts[batch], self(parts[batch] * potential))
        return total
