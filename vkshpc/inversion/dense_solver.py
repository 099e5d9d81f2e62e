"""The pseudoinverse of K in 1D, where one factorisation beats any Krylov loop."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from ..lattice.force_balance import ForceBalance
from ..lattice.lattice import Lattice
from ..parallel.backend import Array, logged


class DenseSolver:
    """Tikhonov's pseudoinverse, Re (K + i D)^-1, with D the floor in the units of K's diagonal.

    A mode of eigenvalue e is solved with the gain e^2 / (e^2 + D^2). That is safe for either sign
    of e, and unlike the normal equations it does not square the condition number.
    """

    name = "dense"
    lowest_floor = 1e-18
    # A weak mode can be far off while the residual is tiny, and correcting it costs little here.
    least_corrections = 1

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self.iterations = 0

    @logged("VksFactor")
    def prepare(self, operator: ForceBalance, floor: Array) -> None:
        density, floor = self._lattice.layout.gather(np.array([operator.density, floor]))
        self._matrix, self._share = operator.dense(), density / density.sum()
        self._norm_weight = 1 / np.sqrt((density + floor) * density.sum())
        self._scale = scale = 1 / np.sqrt(2 * self._lattice.kinetic_diagonal * (density + floor))
        gauge = density * scale / np.linalg.norm(density * scale)
        shifted = (self._matrix * np.outer(scale, scale) - np.outer(gauge, gauge)).astype(complex)
        shifted.flat[:: len(scale) + 1] += 1j * floor / (density + floor)
        self._factors = zgetrf(shifted.T, overwrite_a=True)[:2]

    @logged("VksSolve")
    def correct(self, residual: Array, offset: Array, tolerance: float, reduction: float) -> tuple[Array, float]:
        layout = self._lattice.layout
        residual, offset = layout.gather(np.array([residual, offset]))
        wanted = residual - self._share * residual.sum() + self._matrix @ offset
        change = self._scale * zgetrs(*self._factors, self._scale * wanted + 0j)[0].real - offset
        change -= self._share @ change
        self.iterations += 1
        return change[layout.block], float(np.linalg.norm(self._norm_weight * (self._matrix @ change)))
