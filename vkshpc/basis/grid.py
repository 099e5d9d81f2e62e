"""The points of a grid as a basis, with preconditioners that know the potential."""

from functools import cached_property, partial
from math import prod

import numpy as np

from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.banded import lowest_level, shifted_factor, solved, upper_bands
from ..space.space import Space
from .basis import Basis, Preconditioner
from .kinetic import Kinetic


class GridBasis(Basis):
    """A row is the field itself, so all work goes straight to the fused kernels."""

    complete = True

    def __init__(self, space: Space) -> None:
        self.space, self.size, self.weights = space, prod(space.grid.shape), space.grid.cell
        self.kinetic = Kinetic(space)

    @cached_property
    def kinetic_limit(self) -> float:  # type: ignore[override]
        return self.kinetic.width

    def to_points(self, rows: Array) -> Array:
        return rows.reshape(len(rows), *self.space.layout.local_shape)

    def from_points(self, fields: Array) -> Array:
        return self.space.layout.flat(fields)

    def project(self, fields: Array) -> Array:
        return fields

    def product(self, potential: Array, rows: Array, fields: Array, add: Linear) -> Array:
        return self.from_points(add(self.kinetic(fields, potential)))

    def preconditioner(self, potential: Array, density: Array | None) -> Preconditioner:
        return ShiftedLine(self, potential) if self.space.banded else Separable(self, potential, density)


def _wells(space: Space, potential: Array, density: Array | None) -> list[Array]:
    """For each axis, the potential's mean over the others under a density's profiles, or else its minimum."""
    axes, layout = range(space.dimension), space.layout

    def whole(axis: int, field: Array, least: bool = False) -> Array:
        line, others = np.full(layout.shape[axis], -np.inf if least else 0.0), tuple(k for k in axes if k != axis)
        line[layout.block[axis]] = -field.min(others, initial=np.inf) if least else field.sum(others)
        return np.asarray(-space.team.max(line) if least else space.team.sum(line))

    if density is None:
        return [whole(axis, potential, least=True) for axis in axes]
    shares = [(line := whole(axis, density))[index] / line.sum() for axis, index in enumerate(layout.indices())]
    return [whole(axis, prod((shares[k] for k in axes if k != axis), start=potential)) for axis in axes]


class Separable:
    """A is a sum over the axes: about H - E_0 plus the first gaps. It is exact for a separable trap."""

    def __init__(self, basis: GridBasis, potential: Array, density: Array | None) -> None:
        self._basis, self._space, space = basis, basis.space, basis.space
        wells = _wells(space, potential, density)
        self._levels, self._bases = np.zeros(()), []
        for kinetic, well, index in zip(space.kinetic_matrices, wells, space.layout.indices(), strict=True):
            energies, vectors = space.team.eigh(kinetic + np.diag(well))
            shift = (energies[:4][-1] - energies[0]) / space.dimension
            self._levels = self._levels + (energies - energies[0])[index] + shift
            self._bases.append(vectors)
        self._transposed = [np.ascontiguousarray(basis.T) for basis in self._bases]

    def _scaled(self, fields: Array, factors: Array) -> Array:
        waves = self._space.product_along(self._transposed, fields)
        waves *= factors.astype(waves.dtype, copy=False)
        return self._space.product_along(self._bases, waves)

    def __call__(self, rows: Array) -> Array:
        return self._basis.from_points(self._scaled(self._basis.to_points(rows), 1 / self._levels))

    def stiffness(self, states: Array, occupations: Array, regulariser: Linear) -> Linear:
        return partial(self._scaled, factors=self._levels)


class ShiftedLine:
    """On a banded line, A is H - E_0 exactly, plus the zero-point energy."""

    def __init__(self, basis: GridBasis, potential: Array) -> None:
        self._basis, space = basis, basis.space
        bands, line = upper_bands(basis.kinetic.matrix()), space.layout.gather(potential)
        bottom, box = line.min(), (np.pi / np.ptp(space.grid.axes[0])) ** 2
        bands[-1] += line
        lowest = lowest_level(bands, bottom, bottom + space.kinetic_diagonal)
        factor = shifted_factor(bands, (shift := np.clip(lowest - bottom, box, box + 1)) - lowest)
        assert factor is not None
        self._factor, self._potential = factor, potential + shift - lowest

    def __call__(self, rows: Array) -> Array:
        layout = self._basis.space.layout
        return np.ascontiguousarray(solved(self._factor, layout.gather(rows.astype(float)))[..., layout.block[0]])

    def stiffness(self, states: Array, occupations: Array, regulariser: Linear) -> Linear:
        return partial(self._basis.kinetic, potential=self._potential)
