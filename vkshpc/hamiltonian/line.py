"""The Hamiltonian of a 1D grid, whole on each rank. Its orbitals are complex arrays (points, N)."""

from functools import lru_cache

import numpy as np

from ..kernels.exponential import LineSeries
from ..parallel.backend import Array
from ..space.banded import Matrix, as_dense

# The largest |H| dt for one series. Components that fast are tiny, so little cancels.
LONGEST_SERIES = 12.0
# Beyond this many series in a step, as for steep walls, diagonalising H is cheaper.
MOST_PIECES = 16


class Line:
    """`matrix` is the fixed, Hermitian part of H. `width` bounds that part together with the `absorber`."""

    def __init__(self, matrix: Matrix, absorber: Array, width: float) -> None:
        self.matrix, self._width, self._series = matrix, width, LineSeries(matrix, absorber)
        self._diagonalisable = isinstance(matrix, np.ndarray) and not absorber.any()
        self.flight, self._waves = lru_cache(4)(self._flight), lru_cache(2)(self._waves_within)

    def _waves_within(self, first: int, end: int) -> tuple[Array, Array]:
        energies, waves = np.linalg.eigh(as_dense(self.matrix[first:end, first:end]))
        return energies, waves

    def _flight(self, first: int, end: int, duration: float) -> Array:
        """exp(-i `matrix` duration) within a range of sites, in single precision."""
        energies, waves = self._waves(first, end)
        cosine, sine = ((waves * wave(duration * energies)) @ waves.T for wave in (np.cos, np.sin))
        flight = cosine - 1j * sine
        return np.asarray(flight * (abs(flight) > 1e-12), np.complex64)

    def path(self, potentials: Array, durations: Array, orbitals: Array) -> Array:
        """The orbitals after each of the potentials has acted for its duration."""
        phases = durations * (self._width + abs(potentials).max(1))
        pieces = np.nan_to_num(phases / LONGEST_SERIES, posinf=0).astype(int) + 1
        if pieces.max() <= MOST_PIECES or not self._diagonalisable:
            series = potentials.repeat(pieces, 0), (durations / pieces).repeat(pieces)
            return self._series(*series, orbitals)[pieces.cumsum() - 1]
        path = [orbitals]
        for potential, duration in zip(potentials, durations, strict=True):
            energies, states = np.linalg.eigh(self.matrix + np.diag(potential))
            path.append(path[-1] + (states * np.expm1(-1j * duration * energies)) @ (states.T @ path[-1]))
        return np.array(path[1:])
