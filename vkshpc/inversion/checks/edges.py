"""A density that the box cuts off.

The edge of a box that is not periodic is a hard wall. A density that was made with that wall vanishes
towards it under a smooth potential. One that went on beyond it needs a deep well on the last site.
"""

import numpy as np
from scipy.sparse import coo_matrix

from ...parallel.backend import Array
from ...space.banded import Matrix, as_dense
from ...space.derivatives import kinetic_matrix
from ...space.space import Space
from ..scales import FAINTEST

# The share of the well that a cut needs, from which the potential counts as having it.
WELL = 0.3
# Oscillations count from this share of that well. Behind a crop, the potential is smooth.
FRIEDEL = 0.05


class Edges:
    """Looks for a crop at the faces of the box. With `hard_walls`, the user has said that there is none."""

    def __init__(self, space: Space, hard_walls: bool = False) -> None:
        self._space, grid = space, space.grid
        self._axes = [axis for axis, size in enumerate(grid.shape) if size > 3 and not (grid.periodic or hard_walls)]
        self._faces = {axis: space.layout.indices()[axis] % (grid.shape[axis] - 1) == 0 for axis in self._axes}
        self._sums: dict[tuple[int, tuple[int, ...]], Matrix] = {}

    def _at_both_ends(self, axis: int, corner: Array) -> Matrix:
        """The matrix that has this corner, and its mirror image in the opposite one."""
        (rows, columns), size = np.nonzero(corner), self._space.grid.shape[axis]
        places = np.append(rows, size - 1 - rows), np.append(columns, size - 1 - columns)
        return self._space.held(coo_matrix((np.tile(corner[rows, columns], 2), places), (size, size)))

    def _inward(self, axis: int, weights: tuple[int, ...], field: Array) -> Array:
        """On the two faces of an axis, a weighted sum of the first sites from there."""
        if (axis, weights) not in self._sums:
            self._sums[axis, weights] = self._at_both_ends(axis, np.array([weights], float))
        return self._space.along(axis, self._sums[axis, weights], field)

    def _oscillates(self, axis: int, rest: Array, density: Array, well: float) -> bool:
        """Whether the potential has Friedel oscillations near the face, as it has at a real wall.

        With three-point differences, a crop changes the potential on the last site only.
        """
        grid = self._space.grid
        if grid.kinetic != "fd3" or grid.shape[axis] < 6:
            return False
        further = self._inward(axis, (0, 1, -3, 3, -1), rest)
        return self._space.layout.dot(density, abs(further)) > FRIEDEL * abs(well)

    def cut(self, rest: Array, density: Array) -> float:
        """The largest share of the peak density on faces that cut it, or zero. `rest` is v less its known parts."""
        layout, peak, shares = self._space.layout, self._space.layout.peak(density), [0.0]
        for axis, faces in self._faces.items():
            if (share := layout.peak(density.take(np.flatnonzero(faces), axis)) / peak) > FAINTEST:
                slope = np.sqrt(density / (self._inward(axis, (0, 1), density) + density + 1e-30 * peak))
                needed = self._space.kinetic_matrices[axis][0, 1] * layout.dot(density * faces, slope)
                well = layout.dot(density, self._inward(axis, (1, -2, 1), rest))
                shares.append(share * (well < WELL * needed and not self._oscillates(axis, rest, density, well)))
        return max(shares)

    def missing(self, density: Array) -> Array:
        """The size of T c from the first sites beyond the box, if they are like the last ones in it."""
        space, total = self._space, np.zeros_like(density)
        for axis in self._axes:
            grid = space.grid
            longer = kinetic_matrix(grid.kinetic, grid.shape[axis] + 1, grid.spacings[axis], space.banded)
            total += space.along(axis, self._at_both_ends(axis, abs(as_dense(longer[1:, :1]))), np.sqrt(density))
        return total
