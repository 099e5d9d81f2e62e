"""The force-balance operator K, which takes a potential to the acceleration it causes: n'' = q + K v.

    K v = -2 sum_j r_j T (r_j v) + d v,      d = 2 sum_j r_j T r_j,

where r_j runs over the real and imaginary parts of the orbitals, each times sqrt(f). K is
symmetric and K 1 = 0. In the continuum it is div(n grad v), so its usual sign is negative.
T stands for all fixed terms of the Hamiltonian. Local ones, an absorber among them, drop out.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..orbitals.orbitals import Orbitals
from ..parallel.backend import Array, logged
from ..space.banded import as_dense


class BalanceOperator:
    """K for one block of orbitals, whose basis must be complete.

    The orbitals are kept with their halos, or as whole lines along each split axis. A product then moves only v and
    K v between ranks, however many orbitals there are. It has the precision of v.
    """

    def __init__(self, shared: Orbitals) -> None:
        self.hamiltonian, self.space, self._shared = shared.hamiltonian, shared.hamiltonian.space, shared
        self._weights = shared.occupations.repeat(2)
        self._parts = shared.values.reshape(len(self._weights), *shared.values.shape[2:])
        self._terms = [term.hopping(self._parts, self._weights) for term in shared.inner.terms]
        self._sums: dict[str, Array] = {}

    @cached_property
    def density(self) -> Array:
        return self._shared.density()

    def _row_sums(self, dtype: Any) -> Array:
        if (key := np.dtype(dtype).char) not in self._sums:
            known, shape = self._shared.fixed_energy, self.hamiltonian.layout.local_shape
            self._sums[key] = self._hopping(np.ones(shape, dtype)) if known is None else known.astype(dtype)
        return self._sums[key]

    @logged("VksKProduct")
    def __call__(self, potential: Array) -> Array:
        potential = potential if potential.dtype == np.float32 else potential.astype(float, copy=False)
        return np.asarray(2 * (self._row_sums(potential.dtype) * potential - self._hopping(potential)))

    def diagonal_in(self, dtype: Any) -> Array:
        on_site = sum(term.diagonal for term in self.hamiltonian.terms)
        return 2 * (self._row_sums(dtype) - on_site * self.density)

    @cached_property
    def diagonal(self) -> Array:
        return self.diagonal_in(float)

    def _hopping(self, potential: Array) -> Array:
        """sum_j r_j T (r_j v)."""
        (potential,) = self._shared.inward(potential)
        total = np.zeros(potential.shape, potential.dtype)
        for add in self._terms:
            add(potential, total)
        return self._shared.outward(total)

    def dense(self) -> Array:
        """K as a matrix on every rank. For 1D only."""
        parts = self.hamiltonian.layout.gather(self._parts)
        matrix: Array = ((-2 * self._weights * parts.T) @ parts) * as_dense(self.hamiltonian.line_matrix)
        matrix.flat[:: len(matrix) + 1] -= matrix.sum(1)
        return matrix

    def bands(self) -> Array:
        """On a banded line: K[m, m + k] for k from -reach to reach, shaped (2 reach + 1, points), on every rank."""
        parts, hops = self.hamiltonian.layout.gather(self._parts), self.hamiltonian.line_matrix[0].data
        bands = np.zeros((2 * len(hops) - 1, parts.shape[1]))
        for k, hop in enumerate(hops[1:], 1):
            bands[len(hops) - 1 + k, :-k] = -2 * hop * self._weights @ (parts[:, :-k] * parts[:, k:])
            bands[len(hops) - 1 - k, k:] = bands[len(hops) - 1 + k, :-k]
        bands[len(hops) - 1] = -bands.sum(0)
        return bands
