"""A grid spread over ranks, with the operators that act along its axes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import diags

from ..kernels.kinetic import KineticSum
from ..kernels.lines import multiply
from ..parallel.backend import MPI, Array
from ..parallel.bands import Bands, suits_bands
from ..parallel.layout import Layout
from ..parallel.team import Team
from .banded import LONGEST_DENSE, Matrix, as_dense, stencil_matrix
from .grid import Grid
from .kinetic import gradient_matrix, kinetic_matrix
from .projectors import NonLocal, Projectors

# The dense matrices of an axis that any work holds at once.
AXIS_MATRICES = 3


class Lattice:
    """With `projectors`, their non-local term joins T as the fixed part of the Hamiltonian.

    A lattice is `banded` if it is a long line with finite differences. Its matrices are then sparse.
    """

    def __init__(self, team: Team, grid: Grid, projectors: Projectors | None = None) -> None:
        self.team, self.grid, self.dimension = team, grid, len(grid.axes)
        self.layout = Layout(team, grid.shape)
        longest = max(grid.shape)
        local = grid.has_stencil and projectors is None
        self.banded = self.dimension == 1 and local and longest > LONGEST_DENSE
        if not self.banded:
            team.require_memory(8 * AXIS_MATRICES * longest**2, f"an axis of {longest} points")
        self._axes = list(zip(grid.shape, grid.spacings, strict=True))
        self.kinetic_matrices = [kinetic_matrix(grid.kinetic, *axis, self.banded) for axis in self._axes]
        self.kinetic_diagonal = float(sum(matrix[0, 0] for matrix in self.kinetic_matrices))
        self.projectors = projectors
        self._sums: dict[tuple[int | None, str], KineticSum] = {}
        self._bands: dict[int, tuple[Lattice, Bands] | None] = {}
        self.non_local = None if projectors is None else NonLocal(self.layout, projectors, grid.cell)

    def held(self, sparse: Matrix) -> Matrix:
        """As this lattice holds its matrices."""
        return sparse.tocsr() if self.banded else as_dense(sparse)

    def neighbours(self, axis: int, weights: Sequence[float], first: int) -> Matrix:
        """The weighted sum of the sites from `first` along. Beyond the box they are zero, or periodic."""
        size = self.grid.shape[axis]
        if self.grid.kinetic == "fourier":
            return sum(weight * np.roll(np.eye(size), k, 1) for k, weight in enumerate(weights, first))
        return self.held(stencil_matrix(weights, first, (size, size)))

    def steps_to(self, axis: int, *offsets: int) -> Matrix:
        """The sum of a field's changes from each site to those at `offsets` from it, where there are any."""
        hops = sum(self.neighbours(axis, [1], offset) for offset in offsets)
        return hops - self.held(diags(hops @ np.ones(self.grid.shape[axis])))

    @cached_property
    def line_matrix(self) -> Matrix:
        """The fixed part of H on a 1D grid, whole."""
        (matrix,) = self.kinetic_matrices
        if self.projectors is None:
            return matrix
        rows = self.projectors.values.toarray()
        return np.asarray(matrix + self.grid.cell * rows.T @ self.projectors.strengths @ rows)

    @cached_property
    def kinetic_limit(self) -> float:
        """The largest eigenvalue of T, or a bound on the range of H's fixed part: the fastest free motion."""
        if self.banded:
            return float(abs(self.line_matrix).sum(1).max())
        width = 0.0 if self.non_local is None else self.non_local.width
        return float(sum(np.linalg.eigvalsh(matrix)[-1] for matrix in self.kinetic_matrices)) + width

    @cached_property
    def gradient_matrices(self) -> list[Matrix]:
        return [gradient_matrix(self.grid.kinetic, *axis, self.banded) for axis in self._axes]

    def coordinates(self) -> list[Array]:
        """The coordinates of this rank's block, one broadcastable array an axis."""
        return [axis[index] for axis, index in zip(self.grid.axes, self.layout.indices(), strict=True)]

    def place_of_peak(self, field: Array) -> tuple[float, ...]:
        return self.grid.position(self.layout.peak_index(field))

    def multiply_lines(self, matrix: Matrix, lines: Array, add_to: Array | None = None) -> Array:
        """A matrix times every line of (before, length, after)."""
        self.team.count_flops(2 * (matrix.size // lines.shape[1]) * lines.size)
        return multiply(matrix, lines, add_to)

    def along(self, axis: int, matrix: Matrix, fields: Array) -> Array:
        """Apply a matrix along one axis of stacked fields."""
        return self.layout.blocks(axis, self.multiply_lines(matrix, self.layout.lines(axis, fields)), fields.shape)

    def sum_along(self, matrices: Sequence[Matrix], fields: Array, axes: Sequence[int] | None = None) -> Array:
        """Apply the Kronecker sum of one matrix an axis, or its terms for `axes` alone."""
        first, *others = range(self.dimension) if axes is None else axes
        total = self.along(first, matrices[first], fields)
        for axis in others:
            if axis in self.layout.pencils:
                total += self.along(axis, matrices[axis], fields)
            else:
                self.multiply_lines(matrices[axis], self.layout.lines(axis, fields), add_to=total)
        return total

    def product_along(self, matrices: Sequence[Matrix], fields: Array) -> Array:
        """Apply the Kronecker product of one matrix an axis."""
        for axis, matrix in enumerate(matrices):
            fields = self.along(axis, matrix, fields)
        return fields

    def kinetic_sum(self, axis: int | None, dtype: Any) -> KineticSum:
        """T's term on the lines of one split axis, or with None its terms for all others, on the block."""
        if (key := (axis, np.dtype(dtype).char)) not in self._sums:
            layout = self.layout
            if axis is None:
                own = [None if k in layout.pencils else matrix for k, matrix in enumerate(self.kinetic_matrices)]
                self._sums[key] = KineticSum(layout.local_shape, own, dtype)
            else:
                shape = prod(layout.local_shape[:axis]), layout.shape[axis], layout.pencils[axis].share
                self._sums[key] = KineticSum(shape, [None, self.kinetic_matrices[axis], None], dtype)
        return self._sums[key]

    def kinetic(self, fields: Array, potential: Array | None = None) -> Array:
        """T c, or (T + v) c. Single precision stays so."""
        layout, dtype = self.layout, np.float32 if fields.dtype == np.float32 else float
        shared = potential is None or potential.shape == layout.local_shape
        total = self.kinetic_sum(None, dtype)(fields, potential if shared else None)
        if not shared:
            total += potential * fields
        for axis in layout.pencils:
            total += layout.blocks(axis, self.kinetic_sum(axis, dtype)(layout.lines(axis, fields)), fields.shape)
        self.count_kinetic(prod(fields.shape[: fields.ndim - self.dimension]))
        return total

    def count_kinetic(self, fields: int) -> None:
        self.team.count_flops(
            fields * sum(self.kinetic_sum(axis, float).flops for axis in (None, *self.layout.pencils))
        )

    def fixed(self, fields: Array) -> Array:
        """(T + V) c."""
        return self.hamiltonian(None, fields)

    def hamiltonian(self, potential: Array | None, fields: Array) -> Array:
        """(T + V + v) c."""
        product = self.kinetic(fields, potential)
        return product if self.non_local is None else self.non_local.add(fields, product)

    @cached_property
    def _whole(self) -> Lattice:
        alone = self.team.cleanup.enter_context(Team(MPI.COMM_SELF, within=self.team))
        return Lattice(alone, self.grid, self.projectors)

    def bands(self, count: int) -> tuple[Lattice, Bands] | None:
        """Where the ranks can share `count` orbitals evenly: the whole grid on this rank, and the way there."""
        if count not in self._bands:
            self._bands[count] = (self._whole, Bands(self.layout, count)) if suits_bands(self.layout, count) else None
        return self._bands[count]

    def gradient(self, fields: Array) -> Array:
        return np.array([self.along(axis, matrix, fields) for axis, matrix in enumerate(self.gradient_matrices)])
