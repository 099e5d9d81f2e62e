"""How rough a potential is: how far it departs from a quadratic.

A quadratic costs nothing, since that is how a laser or a trap acts on a small system. A periodic
grid has no such potentials, and there only the constant is free.
"""

from math import comb

import numpy as np
from scipy.sparse import diags

from ...kernels.kinetic import KineticSum
from ...parallel.backend import Array
from ...parallel.margins import planes_beside
from ...space.banded import Matrix, stencil_matrix
from ...space.quadratics import Quadratics
from ...space.space import Space


def differences(space: Space, axis: int, order: int, fewer: int = 0) -> Matrix:
    """The matrix of all differences of one order along an axis, or along one with `fewer` sites."""
    size, weights = space.grid.shape[axis] - fewer, [(-1) ** (order - k) * comb(order, k) for k in range(order + 1)]
    if space.grid.periodic:
        return space.neighbours(axis, weights, 0)
    return space.held(stencil_matrix(weights, 0, (max(size - order, 0), size)))


def low_pass(space: Space) -> list[Matrix]:
    """For each axis, a filter that removes the shortest wave and leaves a quadratic as it is."""
    thirds = (differences(space, axis, 3) for axis in range(space.dimension))
    return [space.neighbours(axis, [1], 0) - third.T @ third / 64 for axis, third in enumerate(thirds)]


class Stiffness:
    """S, such that u.S u is the least sum of |grad (u - p)|^2 over the quadratics p.

    Third differences have the same null space and bridge gaps better, but only a direct solver can
    invert them. S is of second order like K, so one preconditioner serves both.
    """

    def __init__(self, space: Space) -> None:
        self._space, grid = space, space.grid
        slopes = [differences(space, axis, 1) / spacing for axis, spacing in enumerate(grid.spacings)]
        self._laplacians = [slope.T @ slope for slope in slopes]
        self.diagonal = sum(2 / spacing**2 for spacing in grid.spacings)
        self.quadratics = Quadratics(space, self._laplacians)
        self._stencils: dict[str, tuple[KineticSum, Array]] = {}

    def _laplacian(self, field: Array) -> Array:
        """A stencil within the block, a term at the open ends, and the pull of the sites beside the block."""
        layout, grid = self._space.layout, self._space.grid
        if (key := field.dtype.char) not in self._stencils:
            ends, matrices = np.zeros(field.shape), [None] * field.ndim
            for axis, own in enumerate(layout.block if field.size else ()):
                matrix, middle = self._laplacians[axis], 2 / grid.spacings[axis] ** 2
                ends += (matrix.diagonal() - middle)[layout.indices()[axis]]
                matrices[axis] = (matrix + self._space.held(diags(middle - matrix.diagonal())))[own, own]
            self._stencils[key] = KineticSum(field.shape, matrices, field.dtype), ends.astype(field.dtype)
        stencil, ends = self._stencils[key]
        total = stencil(field, ends)
        for axis in layout.pencils:
            for end, plane in planes_beside(layout, axis, field.swapaxes(0, axis), grid.periodic):
                total.swapaxes(0, axis)[end] -= plane / grid.spacings[axis] ** 2
        return total

    def trend(self, field: Array) -> Array:
        """The best quadratic."""
        return self.quadratics.combined(self.quadratics.shares(field))

    def __call__(self, field: Array) -> Array:
        total = self._laplacian(field)
        total -= self.quadratics.image(self.quadratics.shares(field), field.dtype)
        return total
