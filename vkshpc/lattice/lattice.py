"""A grid spread over ranks, with the operators that act along its axes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dgemm

from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..parallel.team import Team
from .grid import Grid
from .kinetic import gradient_matrix, kinetic_matrix
from .projectors import NonLocal, Projectors

# The dense matrices of an axis that any work holds at once.
AXIS_MATRICES = 3


class Lattice:
    """With `projectors`, their non-local term joins T as the fixed part of the Hamiltonian."""

    def __init__(self, team: Team, grid: Grid, projectors: Projectors | None = None) -> None:
        self.team, self.grid, self.dimension = team, grid, len(grid.axes)
        self.layout = Layout(team, grid.shape)
        longest = max(grid.shape)
        team.require_memory(8 * AXIS_MATRICES * longest**2, f"an axis of {longest} points")
        self._axes = list(zip(grid.shape, grid.spacings, strict=True))
        self.kinetic_matrices = [kinetic_matrix(grid.kinetic, *axis) for axis in self._axes]
        self.kinetic_diagonal = float(sum(matrix[0, 0] for matrix in self.kinetic_matrices))
        self.projectors = projectors
        self.non_local = None if projectors is None else NonLocal(self.layout, projectors, grid.cell)

    @cached_property
    def line_matrix(self) -> Array:
        """The fixed part of H on a 1D grid, whole."""
        (matrix,) = self.kinetic_matrices
        if self.projectors is None:
            return matrix
        rows = self.projectors.values.toarray()
        return np.asarray(matrix + self.grid.cell * rows.T @ self.projectors.strengths @ rows)

    @cached_property
    def kinetic_limit(self) -> float:
        """The largest eigenvalue of T, or a bound on the range of H's fixed part: the fastest free motion."""
        width = 0.0 if self.non_local is None else self.non_local.width
        return float(sum(np.linalg.eigvalsh(matrix)[-1] for matrix in self.kinetic_matrices)) + width

    @cached_property
    def gradient_matrices(self) -> list[Array]:
        return [gradient_matrix(self.grid.kinetic, *axis) for axis in self._axes]

    def coordinates(self) -> list[Array]:
        """The coordinates of this rank's block, one broadcastable array an axis."""
        return [axis[index] for axis, index in zip(self.grid.axes, self.layout.indices(), strict=True)]

    def place_of_peak(self, field: Array) -> tuple[float, ...]:
        return self.grid.position(self.layout.peak_index(field))

    def multiply_lines(self, matrix: Array, lines: Array, add_to: Array | None = None) -> Array:
        """A matrix times every line of (before, length, after), as one or a batch of gemm calls."""
        before, length, after = lines.shape
        self.team.count_flops(2 * length * lines.size)
        if add_to is not None and lines.size and after == 1:
            rows, out = lines.reshape(before, length), add_to.reshape(before, length)
            dgemm(1.0, matrix.T, rows.T, 1.0, out.T, trans_a=True, overwrite_c=True)
            return add_to
        if add_to is not None and lines.size and before <= 2:
            for columns, out in zip(lines, add_to.reshape(lines.shape), strict=True):
                dgemm(1.0, columns.T, matrix.T, 1.0, out.T, overwrite_c=True)
            return add_to
        product = (lines[:, :, 0] @ matrix.T)[:, :, None] if after == 1 else matrix @ lines
        if add_to is None:
            return np.asarray(product)
        add_to += product.reshape(add_to.shape)
        return add_to

    def along(self, axis: int, matrix: Array, fields: Array) -> Array:
        """Apply a matrix along one axis of stacked fields."""
        return self.layout.blocks(axis, self.multiply_lines(matrix, self.layout.lines(axis, fields)), fields.shape)

    def sum_along(self, matrices: Sequence[Array], fields: Array, axes: Sequence[int] | None = None) -> Array:
        """Apply the Kronecker sum of one matrix an axis, or its terms for `axes` alone."""
        # Only an inner axis needs a batch of gemm calls, which cannot add to a result, so it goes first.
        first, *others = sorted(
            range(self.dimension) if axes is None else axes, key=lambda axis: axis != self.dimension - 2
        )
        total = self.along(first, matrices[first], fields)
        for axis in others:
            if axis in self.layout.pencils:
                total += self.along(axis, matrices[axis], fields)
            else:
                self.multiply_lines(matrices[axis], self.layout.lines(axis, fields), add_to=total)
        return total

    def product_along(self, matrices: Sequence[Array], fields: Array) -> Array:
        """Apply the Kronecker product of one matrix an axis."""
        for axis, matrix in enumerate(matrices):
            fields = self.along(axis, matrix, fields)
        return fields

    def kinetic(self, fields: Array) -> Array:
        return self.sum_along(self.kinetic_matrices, fields)

    def fixed(self, fields: Array) -> Array:
        """(T + V) c."""
        product = self.kinetic(fields)
        return product if self.non_local is None else self.non_local.add(fields, product)

    def hamiltonian(self, potential: Array, fields: Array) -> Array:
        """(T + V + v) c."""
        product = self.fixed(fields)
        product += potential * fields
        return product

    def gradient(self, fields: Array) -> Array:
        return np.array([self.along(axis, matrix, fields) for axis, matrix in enumerate(self.gradient_matrices)])
