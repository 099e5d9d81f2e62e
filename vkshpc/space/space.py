"""A grid spread over ranks, with the operators that act along its axes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import diags

from ..kernels.lines import multiply
from ..parallel.backend import Array
from ..parallel.halo import Halo
from ..parallel.layout import Layout
from ..parallel.team import Team
from ..parallel.vectors import OrbitalVectors
from .banded import Matrix, as_dense, reach_of, stencil_matrix
from .derivatives import gradient_matrix, kinetic_matrix
from .grid import Grid

# The dense matrices of an axis that any work holds at once.
AXIS_MATRICES = 3
# A matrix is narrow if it reaches this many sites, as all stencils and filters do, or one in so many of its axis.
NARROW = 8


class Space:
    """A `banded` space is a long line, whose matrices are sparse. A `compact` one may be split along all axes."""

    def __init__(self, team: Team, grid: Grid, banded: bool = False, compact: bool = False) -> None:
        self.team, self.grid, self.dimension, self.banded = team, grid, len(grid.axes), banded
        self.layout = Layout(team, grid.shape, compact)
        self.vectors = OrbitalVectors(self.layout)
        if not banded:
            team.require_memory(8 * AXIS_MATRICES * max(grid.shape) ** 2, f"an axis of {max(grid.shape)} points")

    def held(self, sparse: Matrix) -> Matrix:
        """As this space holds its matrices."""
        return sparse.tocsr() if self.banded else as_dense(sparse)

    def neighbours(self, axis: int, weights: Sequence[float], first: int) -> Matrix:
        """The weighted sum of the sites from `first` along. Beyond the box they are zero, or periodic."""
        size = self.grid.shape[axis]
        if self.grid.periodic:
            return sum(weight * np.roll(np.eye(size), k, 1) for k, weight in enumerate(weights, first))
        return self.held(stencil_matrix(weights, first, (size, size)))

    def steps_to(self, axis: int, *offsets: int) -> Matrix:
        """The sum of a field's changes from each site to those at `offsets` from it, where there are any."""
        hops = sum(self.neighbours(axis, [1], offset) for offset in offsets)
        return hops - self.held(diags(hops @ np.ones(self.grid.shape[axis])))

    def coordinates(self) -> list[Array]:
        """The coordinates of this rank's block, one broadcastable array an axis."""
        return [axis[index] for axis, index in zip(self.grid.axes, self.layout.indices(), strict=True)]

    def place_of_peak(self, field: Array) -> tuple[float, ...]:
        return self.grid.position(self.layout.peak_index(field))

    def multiply_lines(self, matrix: Matrix, lines: Array, add_to: Array | None = None) -> Array:
        """A matrix times every line of (before, length, after)."""
        self.team.count_flops(2 * (matrix.size // lines.shape[1]) * lines.size)
        return multiply(matrix, lines, add_to)

    def across_edges(self, axis: int, matrix: Matrix, halo: Halo, beside: Array) -> Array:
        """What the planes `beside` a block add to a product at its `halo.edges`. Both are (planes, before, after)."""
        coupling = as_dense(matrix[halo.edges + self.layout.block[axis].start][:, halo.planes]).astype(beside.dtype)
        self.team.count_flops(2 * len(coupling) * beside.size)
        product = coupling @ beside.reshape(len(beside), prod(beside.shape[1:]))
        return product.reshape(len(coupling), *beside.shape[1:])

    def along(self, axis: int, matrix: Matrix, fields: Array, add_to: Array | None = None) -> Array:
        """Apply a matrix along one axis of stacked fields. A narrow one needs only a halo, and any other a transpose.

        `add_to` is contiguous, and takes the sum.
        """
        layout, own = self.layout, self.layout.block[axis]
        if axis not in layout.pencils:
            return self.multiply_lines(matrix, layout.lines(axis, fields), add_to).reshape(fields.shape)
        if (reach := reach_of(matrix)) > max(NARROW, layout.shape[axis] // NARROW):
            product = layout.blocks(axis, self.multiply_lines(matrix, layout.lines(axis, fields)), fields.shape)
        else:
            halo, parts = layout.halo(axis, reach), layout.parts(axis, fields)
            parts = parts if parts.dtype == np.float32 else parts.astype(float, copy=False)
            product = self.multiply_lines(matrix[own, own], parts) if parts.size else parts.copy()
            product.swapaxes(0, 1)[halo.edges] += self.across_edges(axis, matrix, halo, halo(parts))
        product = product.reshape(fields.shape)
        return product if add_to is None else np.add(add_to, product, add_to)

    def sum_along(self, matrices: Sequence[Matrix], fields: Array, axes: Sequence[int] | None = None) -> Array:
        """Apply the Kronecker sum of one matrix an axis, or its terms for `axes` alone."""
        first, *others = range(self.dimension) if axes is None else axes
        total = self.along(first, matrices[first], fields)
        for axis in others:
            self.along(axis, matrices[axis], fields, total)
        return total

    def product_along(self, matrices: Sequence[Matrix], fields: Array) -> Array:
        """Apply the Kronecker product of one matrix an axis."""
        for axis, matrix in enumerate(matrices):
            fields = self.along(axis, matrix, fields)
        return fields

    def matrices(self, derivative: Callable[..., Matrix], form: str | None = None) -> list[Matrix]:
        """One for each axis, in the grid's own kinetic form or another."""
        axes = zip(self.grid.shape, self.grid.spacings, strict=True)
        return [derivative(form or self.grid.kinetic, *axis, self.banded) for axis in axes]

    @cached_property
    def kinetic_matrices(self) -> list[Matrix]:
        return self.matrices(kinetic_matrix)

    @cached_property
    def kinetic_diagonal(self) -> float:
        """The kinetic energy of an electron on one site: the scale of what is as sharp as the grid."""
        return float(sum(matrix[0, 0] for matrix in self.kinetic_matrices))

    @cached_property
    def gradient_matrices(self) -> list[Matrix]:
        return self.matrices(gradient_matrix)

    def slopes(self, fields: Array) -> Iterator[Array]:
        """The gradient, one component at a time."""
        return (self.along(axis, matrix, fields) for axis, matrix in enumerate(self.gradient_matrices))

    def gradient(self, fields: Array) -> Array:
        return np.array([*self.slopes(fields)])
