"""The force-balance operator K, which takes a potential to the acceleration it causes: n'' = q + K v.

    K v = -2 sum_j r_j T (r_j v) + d v,      d = 2 sum_j r_j T r_j,

where r_j runs over the real and imaginary parts of the orbitals, each times sqrt(f). K is
symmetric and K 1 = 0. In the continuum it is div(n grad v), so its usual sign is negative.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..parallel.backend import Array, logged
from .lattice import Lattice


class ForceBalance:
    """K for one set of orbitals.

    The orbitals are kept as whole lines along each split axis. A product then moves only v and
    K v between ranks, however many orbitals there are.
    """

    @logged("VksKSetUp")
    def __init__(self, lattice: Lattice, orbitals: Array, occupations: Array) -> None:
        self.lattice, layout = lattice, lattice.layout
        parts = orbitals * np.sqrt(occupations).reshape(-1, *[1] * (orbitals.ndim - 1))
        self._parts = parts = parts.reshape(2 * len(orbitals), *layout.local_shape)
        self._whole_axes = [axis for axis in range(lattice.dimension) if axis not in layout.pencils]
        self._lines = {axis: self._as_lines(axis) for axis in layout.pencils}
        self.density: Array = np.einsum("j...,j...->...", parts, parts)
        self._row_sums = self._hopping(np.ones(layout.local_shape))

    def _as_lines(self, axis: int) -> Array:
        lines = self.lattice.layout.lines(axis, self._parts)
        return lines.reshape(len(self._parts), len(lines) // len(self._parts), *lines.shape[1:])

    @logged("VksKProduct")
    def __call__(self, potential: Array) -> Array:
        return np.asarray(2 * (self._row_sums * potential - self._hopping(potential)))

    @property
    def diagonal(self) -> Array:
        return np.asarray(2 * (self._row_sums - self.lattice.kinetic_diagonal * self.density))

    def _hopping(self, potential: Array) -> Array:
        """sum_j r_j T (r_j v)."""
        layout = self.lattice.layout
        total = self._hopping_in_block(potential, self._whole_axes)
        for axis in layout.pencils:
            total += layout.blocks(axis, self._hopping_in_lines(layout.lines(axis, potential), axis), total.shape)
        return total

    def _hopping_in_block(self, potential: Array, axes: Sequence[int]) -> Array:
        lattice, total = self.lattice, np.zeros(potential.shape)
        for batch in lattice.layout.batches(len(self._parts)) if axes else ():
            parts = self._parts[batch]
            _add_products(total, parts, lattice.sum_along(lattice.kinetic_matrices, parts * potential, axes))
        return total

    def _hopping_in_lines(self, potential: Array, axis: int) -> Array:
        lattice, total = self.lattice, np.zeros(potential.shape)
        for batch in lattice.layout.batches(len(self._parts)):
            parts = self._lines[axis][batch]
            lines = (parts * potential).reshape(len(parts) * len(potential), *potential.shape[1:])
            product = lattice.multiply_lines(lattice.kinetic_matrices[axis], lines)
            _add_products(total, parts, product.reshape(parts.shape))
        return total

    def dense(self) -> Array:
        """K as a matrix on every rank. For 1D only."""
        parts = self.lattice.layout.gather(self._parts)
        (kinetic,) = self.lattice.kinetic_matrices
        matrix: Array = (-2 * parts.T @ parts) * kinetic
        matrix.flat[:: len(matrix) + 1] -= matrix.sum(1)
        return matrix


def _add_products(total: Array, parts: Array, scratch: Array) -> None:
    scratch *= parts
    total += scratch[0] if len(scratch) == 1 else scratch.sum(0)
