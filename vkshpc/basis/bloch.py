"""The plane waves exp(i (G + k) r) of one k-point, up to a kinetic energy, in any 3D cell.

Rows are complex, and fields are the orbitals' periodic parts. The sphere fills half of each axis of the grid, so a
matrix along each axis is quicker than a whole Fourier transform.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.space import Space
from ..space.waves import Waves
from .basis import GAP, Basis, Preconditioner


@lru_cache(64)
def _transform(points: int, first: int, last: int) -> tuple[Array, Array]:
    """From the waves of an axis to its points, and back."""
    matrix = np.exp(2j * np.pi / points * np.outer(np.arange(points), np.arange(first, last + 1))) / np.sqrt(points)
    return matrix, matrix.conj().T.copy()


def _along_axes(matrices: list[Array], fields: Array, order: tuple[int, ...]) -> Array:
    for axis in order:
        matrix, before, after = matrices[axis], fields.shape[: axis + 1], fields.shape[axis + 2 :]
        lines = fields.reshape(prod(before), matrix.shape[1], prod(after))
        fields = (matrix @ lines if after else lines[..., 0] @ matrix.T).reshape(*before, len(matrix), *after)
    return fields


class BlochWaves(Basis):
    """On a space of one rank. `k` is in shares of the reciprocal vectors.

    The waves go from the longest on. `miller` has the whole numbers of each G, and `vectors` each G + k.
    """

    def __init__(self, space: Space, k: Array) -> None:
        grid = space.grid
        assert grid.cutoff is not None and space.team.size == 1
        self.space, self.kinetic_limit, self.weights = space, grid.cutoff, grid.cell
        reach = np.sqrt(2 * grid.cutoff) * np.linalg.norm(grid.lattice, axis=1) / (2 * np.pi)
        first, last = np.ceil(-reach - k).astype(int), np.floor(reach - k).astype(int)
        self._box = tuple(last + 1 - first)
        miller = np.indices(self._box).reshape(3, -1).T + first
        energies = (((miller + k) @ grid.reciprocal) ** 2).sum(1) / 2
        self._places = np.argsort(energies, kind="stable")[: (energies <= grid.cutoff).sum()]
        self.miller, self.energies, self.size = miller[self._places], energies[self._places], len(self._places)
        self.vectors = (self.miller + k) @ grid.reciprocal
        self._out, self._back = map(list, zip(*map(_transform, grid.shape, first, last), strict=True))

    def to_points(self, rows: Array) -> Array:
        boxes = np.zeros((len(rows), prod(self._box)), complex)
        boxes[:, self._places] = rows
        return _along_axes(self._out, boxes.reshape(len(rows), *self._box), (2, 1, 0))

    def from_points(self, fields: Array) -> Array:
        return _along_axes(self._back, fields, (0, 1, 2)).reshape(len(fields), prod(self._box)).take(self._places, 1)

    def kinetic(self, fields: Array, potential: Array | None = None) -> Array:  # type: ignore[override]
        stacked = fields.reshape(-1, *self.space.grid.shape)
        images = self.to_points(self.energies * self.from_points(stacked)).reshape(fields.shape)
        return images if potential is None else images + potential * fields

    def product(self, potential: Array, rows: Array, fields: Array, add: Linear) -> Array:
        return self.from_points(add(potential * fields)) + self.energies * rows

    def preconditioner(self, potential: Array, density: Array | None) -> Preconditioner:
        """The deeper the electrons lie below the potential's mean, the more kinetic energy they have."""
        depth = 0.0 if density is None else potential.mean() - np.vdot(potential, density) / density.sum()
        return _FreeElectrons(self, GAP + abs(depth))

    def differences(self, waves: Waves, table: Array, count: int | None = None) -> Array:
        """A table over the grid's flattened waves, at G - G' for each pair among the first `count`."""
        sizes = 2 * np.array(self._box) - 1
        table = table[waves.places(np.indices(sizes).reshape(3, -1).T - sizes // 2)]
        numbers = (self.miller[:count] @ [sizes[1] * sizes[2], sizes[2], 1]).astype(np.int32)
        return np.asarray(table.take(numbers[:, None] + (np.int32(len(table) // 2) - numbers), 0))


class _FreeElectrons(NamedTuple):
    """A is the kinetic energy plus a `shift`."""

    basis: BlochWaves
    shift: float

    def __call__(self, rows: Array) -> Array:
        return rows / (self.basis.energies + self.shift)

    def stiffness(self, states: Array, occupations: Array, regulariser: Linear) -> Linear:
        waves = Waves(self.basis.space.grid)
        answer = waves.sphere / (waves.squares / 2 + self.shift) + regulariser(waves.squares / 2)
        return lambda fields: waves.fields(waves.amplitudes(fields) / answer)
