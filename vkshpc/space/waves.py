"""Whole fields of a periodic grid, by their plane waves."""

from functools import cached_property

import numpy as np
import scipy

from ..parallel.backend import Array
from .grid import Grid


class Waves:
    """Those of a grid with a cutoff, in the order of a Fourier transform.

    `miller` has their whole numbers along the reciprocal vectors. The `sphere` marks those that the orbitals' density
    can have. They are also the only waves of a potential that the orbitals feel.
    """

    def __init__(self, grid: Grid) -> None:
        assert grid.cutoff is not None
        self.grid, numbers = grid, [np.fft.fftfreq(size, 1 / size).round().astype(int) for size in grid.shape]
        self.miller = np.stack(np.meshgrid(*numbers, indexing="ij"), -1)
        self.vectors = self.miller @ grid.reciprocal
        self.squares = (self.vectors**2).sum(-1)
        self.sphere = (self.squares <= 8 * grid.cutoff) & self.holds(self.miller)

    def holds(self, miller: Array) -> Array:
        """Whether the grid tells these waves, and their opposites, from all others."""
        return np.asarray((2 * abs(miller) < self.grid.shape).all(-1))

    def places(self, miller: Array) -> Array:
        """In a flattened transform."""
        return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(miller, -1, 0)), self.grid.shape, mode="wrap"))

    def amplitudes(self, fields: Array) -> Array:
        return np.asarray(scipy.fft.fftn(fields, self.grid.shape, norm="forward"))

    def fields(self, amplitudes: Array) -> Array:
        return np.array(scipy.fft.ifftn(amplitudes, self.grid.shape, norm="forward").real)

    @cached_property
    def _slopes(self) -> Array:
        return np.moveaxis(1j * self.vectors, -1, 0) * self.sphere

    def gradient(self, field: Array) -> Array:
        """Within the sphere, as in a plane-wave code."""
        return self.fields(self._slopes * self.amplitudes(field))

    def divergence(self, fluxes: Array) -> Array:
        return self.fields((self._slopes * self.amplitudes(fluxes)).sum(0))

    def hartree(self, density: Array) -> Array:
        """Of electrons per bohr^3, in a uniform background."""
        return self.fields(4 * np.pi * self.amplitudes(density) / np.where(self.squares > 0, self.squares, np.inf))
