"""Orbitals that hold only plane waves of up to a kinetic energy, as in a plane-wave code.

With P the projector on that sphere of wave vectors, the Hamiltonian is P H P. The transforms are Hartley's along
each axis. They are real, and diagonalise whatever is even in each component of the wave vector.
"""

from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ..kernels.pointwise import rotated
from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.derivatives import hartley
from ..space.space import Space
from .basis import GAP, Basis, Preconditioner
from .kinetic import Kinetic


class PlaneWaves(Basis):
    """`energies` are those of this rank's block of waves, and `inside` marks the sphere."""

    def __init__(self, space: Space, cutoff: float) -> None:
        self.space, self.kinetic_limit, grid = space, cutoff, space.grid
        self.kinetic, self.weights = Kinetic(space), grid.cell
        self._matrices = {key: [hartley(size).astype(key) for size in grid.shape] for key in "df"}
        self.energies = grid.wave_energies(space.layout.indices())
        self.inside = self.energies <= cutoff
        self.size = int(space.layout.total(self.inside))
        # Along an axis that this rank holds whole, the waves beyond the sphere are never formed.
        axes = enumerate(zip(grid.shape, grid.spacings, strict=True))
        kept = {
            axis: np.flatnonzero(2 * (np.pi * np.fft.fftfreq(size, step)) ** 2 <= cutoff)
            for axis, (size, step) in axes
            if axis not in space.layout.pencils
        }
        self._narrow = {key: {k: each[k][waves] for k, waves in kept.items()} for key, each in self._matrices.items()}
        box = self.energies[np.ix_(*(kept.get(k, np.arange(size)) for k, size in enumerate(self.energies.shape)))]
        self._box, self._places = box.shape, np.flatnonzero(box <= cutoff)
        #: The kinetic energies of a row's entries.
        self.row_energies: Array = box.ravel()[self._places]

    def _along(self, axis: int, matrix: Array, fields: Array) -> Array:
        """A matrix that need not be square, along an axis that is not split."""
        before, (length, *after) = fields.shape[: axis + 1], fields.shape[axis + 1 :]
        lines = fields.reshape(prod(before), length, prod(after))
        product = matrix @ lines if after else lines[..., 0] @ matrix.T
        return np.asarray(product).reshape(*before, len(matrix), *after)

    def _split_axes(self, fields: Array) -> Array:
        for axis in self.space.layout.pencils:
            fields = self.space.along(axis, self._matrices[fields.dtype.char][axis], fields)
        return fields

    def from_points(self, fields: Array) -> Array:
        fields = self._split_axes(fields if fields.dtype == np.float32 else np.asarray(fields, float))
        for axis, matrix in self._narrow[fields.dtype.char].items():
            fields = self._along(axis, matrix, fields)
        return fields.reshape(len(fields), prod(self._box)).take(self._places, 1)

    def to_points(self, rows: Array) -> Array:
        fields = np.zeros((len(rows), *self._box), rows.dtype)
        fields.reshape(len(rows), prod(self._box))[:, self._places] = rows
        for axis, matrix in reversed(self._narrow[rows.dtype.char].items()):
            fields = self._along(axis, matrix.T, fields)
        return self._split_axes(fields)

    def transform(self, fields: Array) -> Array:
        return self.space.product_along(self._matrices["f" if fields.dtype == np.float32 else "d"], fields)

    def scaled(self, fields: Array, factors: Array) -> Array:
        amplitudes = self.transform(fields)
        amplitudes *= factors
        return self.transform(amplitudes)

    def product(self, potential: Array, rows: Array, fields: Array, add: Linear) -> Array:
        return self.from_points(add(potential * fields)) + self.row_energies.astype(rows.dtype) * rows

    def preconditioner(self, potential: Array, density: Array | None) -> Preconditioner:
        return FreeWaves(self)

    def flight(self, duration: float) -> Linear:
        cosine, sine = ((self.inside * wave(-duration * self.energies)).astype(np.float32) for wave in (np.cos, np.sin))
        return lambda orbitals: self.transform(rotated(self.transform(orbitals), cosine, sine))


class FreeWaves(NamedTuple):
    """A is the kinetic energy plus a gap."""

    waves: PlaneWaves

    def __call__(self, rows: Array) -> Array:
        return rows / (self.waves.row_energies + GAP).astype(rows.dtype)

    def stiffness(self, states: Array, occupations: Array, regulariser: Linear) -> Linear:
        """A wave of the potential is answered as far as it scatters the electrons to waves within the sphere."""
        waves, layout = self.waves, self.waves.space.layout
        momenta = np.tensordot(occupations, waves.transform(states) ** 2, 1)
        kernel = waves.transform(waves.inside / (waves.energies + GAP)) * np.sqrt(np.prod(layout.shape))
        answer = waves.scaled(momenta / layout.total(momenta), kernel).clip(0)
        return partial(waves.scaled, factors=1 / (answer + regulariser(waves.energies)))
