"""The force-balance operator K, which takes a potential to the acceleration it causes: n'' = q + K v.

    K v = -2 sum_j r_j T (r_j v) + d v,      d = 2 sum_j r_j T r_j,

where r_j runs over the real and imaginary parts of the orbitals, each times sqrt(f). K is
symmetric and K 1 = 0. In the continuum it is div(n grad v), so its usual sign is negative.
A non-local term joins T.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dgemv

from ..parallel.backend import Array, logged
from .densities import density_of
from .lattice import Lattice


class ForceBalance:
    """K for one set of orbitals.

    The orbitals are kept as whole lines along each split axis. A product then moves only v and
    K v between ranks, however many orbitals there are. They must not change while K is in use.
    """

    def __init__(self, lattice: Lattice, orbitals: Array, occupations: Array) -> None:
        self.lattice, self._orbitals, self._weights = lattice, orbitals, occupations.repeat(2)
        self._parts = orbitals.reshape(2 * len(orbitals), *lattice.layout.local_shape)
        self._whole_axes = [axis for axis in range(lattice.dimension) if axis not in lattice.layout.pencils]

    @cached_property
    def density(self) -> Array:
        return density_of(self._orbitals, self._weights[::2])

    @cached_property
    def _lines(self) -> dict[int, Array]:
        layout, count = self.lattice.layout, len(self._parts)
        stacks = {axis: layout.lines(axis, self._parts) for axis in layout.pencils}
        return {axis: lines.reshape(count, len(lines) // count, *lines.shape[1:]) for axis, lines in stacks.items()}

    @cached_property
    def _parts_on_sites(self) -> Array:
        assert self.lattice.non_local is not None
        return self.lattice.non_local.rows_of(self._parts)[:, self.lattice.non_local.sites]

    @cached_property
    def _row_sums(self) -> Array:
        return self._hopping(np.ones(self.lattice.layout.local_shape))

    @logged("VksKProduct")
    def __call__(self, potential: Array) -> Array:
        return np.asarray(2 * (self._row_sums * potential - self._hopping(potential)))

    @cached_property
    def diagonal(self) -> Array:
        lattice = self.lattice
        on_site = lattice.kinetic_diagonal + (0 if lattice.non_local is None else lattice.non_local.diagonal)
        return np.asarray(2 * (self._row_sums - on_site * self.density))

    def _hopping(self, potential: Array) -> Array:
        """sum_j r_j T (r_j v)."""
        layout = self.lattice.layout
        total = self._hopping_in_block(potential, self._whole_axes)
        for axis in layout.pencils:
            total += layout.blocks(axis, self._hopping_in_lines(layout.lines(axis, potential), axis), total.shape)
        if (term := self.lattice.non_local) is not None:
            parts = self._parts_on_sites
            total.ravel()[term.sites] += self._weights @ (parts * term.on_sites(parts * potential.ravel()[term.sites]))
        return total

    def _hopping_in_block(self, potential: Array, axes: Sequence[int]) -> Array:
        lattice, total = self.lattice, np.zeros(potential.shape)
        for batch in lattice.layout.batches(len(self._parts)) if axes else ():
            parts = self._parts[batch]
            _add_products(
                total, self._weights[batch], parts, lattice.sum_along(lattice.kinetic_matrices, parts * potential, axes)
            )
        return total

    def _hopping_in_lines(self, potential: Array, axis: int) -> Array:
        lattice, total = self.lattice, np.zeros(potential.shape)
        for batch in lattice.layout.batches(len(self._parts)):
            parts = self._lines[axis][batch]
            lines = (parts * potential).reshape(len(parts) * len(potential), *potential.shape[1:])
            product = lattice.multiply_lines(lattice.kinetic_matrices[axis], lines)
            _add_products(total, self._weights[batch], parts, product.reshape(parts.shape))
        return total

    def dense(self) -> Array:
        """K as a matrix on every rank. For 1D only."""
        parts = self.lattice.layout.gather(self._parts)
        matrix: Array = ((-2 * self._weights * parts.T) @ parts) * self.lattice.line_matrix
        matrix.flat[:: len(matrix) + 1] -= matrix.sum(1)
        return matrix


def _add_products(total: Array, weights: Array, parts: Array, scratch: Array) -> None:
    """total += sum_j weight_j parts_j scratch_j, without a temporary."""
    if total.size:
        scratch *= parts
        dgemv(1.0, scratch.reshape(len(parts), -1).T, weights, 1.0, total.reshape(-1), overwrite_y=True)
