"""The pseudoinverse of K in 1D, where one factorisation beats any Krylov loop."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from ...lattice.force_balance import ForceBalance
from ...lattice.lattice import Lattice
from ...parallel.backend import Array, logged

# The imaginary shift in time, in steps, by which K's zero crossings are passed.
DETOUR = 0.7


class DenseSolver:
    """Tikhonov's pseudoinverse, Re (K + i D)^-1, with D the floor in the units of K's diagonal.

    A mode of eigenvalue e is solved with the gain e^2 / (e^2 + D^2). That is safe for either sign
    of e, and unlike the normal equations it does not square the condition number.

    As nodes move over the lattice, eigenvalues of K cross zero, and a step that lands on a crossing
    would magnify round-off without bound. Adding i dt dK/dt takes K to a complex time. A mode within
    a step of its crossing then keeps its extrapolated value, and the others hardly change.
    """

    name = "dense"
    lowest_floor = 1e-18
    strictness = 0.1
    # A weak mode can be far off while the residual is tiny, and correcting it costs little here.
    least_corrections = 1

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self.iterations = 0

    @logged("VksFactor")
    def prepare(self, operator: ForceBalance, floor: Array, course: tuple[ForceBalance, Array] | None = None) -> None:
        gather = self._lattice.layout.gather
        density, floor = gather(np.array([operator.density, floor]))
        self._matrix, self._share = operator.dense(), density / density.sum()
        self._norm_weight = 1 / np.sqrt((density + floor) * density.sum())
        self._scale = scale = 1 / np.sqrt(2 * self._lattice.kinetic_diagonal * (density + floor))
        gauge, scales = density * scale / np.linalg.norm(density * scale), np.outer(scale, scale)
        shifted = np.zeros(scales.shape, complex)
        shifted.real = self._matrix * scales - np.outer(gauge, gauge)
        self._pull: Array | complex = 0j
        if course is not None:
            detour = DETOUR * (self._matrix - course[0].dense())
            shifted.imag, self._pull = detour * scales, 1j * (detour @ gather(course[1]))
        shifted.flat[:: len(scale) + 1] += 1j * floor / (density + floor)
        self._factors = zgetrf(shifted.T, overwrite_a=True)[:2]

    @logged("VksSolve")
    def correct(self, residual: Array, offset: Array, tolerance: float, reduction: float) -> tuple[Array, float]:
        layout = self._lattice.layout
        residual, offset = layout.gather(np.array([residual, offset]))
        wanted = residual - self._share * residual.sum() + self._matrix @ offset
        change = self._scale * zgetrs(*self._factors, self._scale * (wanted + self._pull))[0].real - offset
        change -= self._share @ change
        self.iterations += 1
        return change[layout.block], float(np.linalg.norm(self._norm_weight * (self._matrix @ change)))
