"""The points of a grid that lie within a box of any shape, such as a sphere. Orbitals vanish at all others."""

from scipy.sparse import diags

from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.banded import Matrix
from ..space.space import Space
from .grid import GridBasis


class BoxBasis(GridBasis):
    """`inside` is whole. A row keeps entries for the points outside, which lie above all levels and couple to none.

    It is complete, since no factor or phase takes an orbital out of the box.
    """

    def __init__(self, space: Space, inside: Array) -> None:
        super().__init__(space)
        self._inside, self._own = inside, inside[space.layout.block].copy()

    def to_points(self, rows: Array) -> Array:
        return self.project(super().to_points(rows))

    def from_points(self, fields: Array) -> Array:
        return super().from_points(self.project(fields))

    def project(self, fields: Array) -> Array:
        return fields * self._own

    def product(self, potential: Array, rows: Array, fields: Array, add: Linear) -> Array:
        walls = (self.kinetic_limit + self.space.layout.peak(abs(potential))) * ~self._own.ravel()
        return super().product(potential, rows, fields, add) + walls * rows

    def confined(self, matrix: Matrix) -> Matrix:
        within, walls = (
            self.space.held(diags(each)) for each in (1.0 * self._inside, 2 * self.kinetic_limit * ~self._inside)
        )
        return within @ matrix @ within + walls

    def flight(self, duration: float) -> Linear:
        free = super().flight(duration)
        return lambda orbitals: self.project(free(orbitals))
