"""A Hamiltonian that is a sum over axes. It stands in for the true one in preconditioners."""

from __future__ import annotations

import numpy as np

from ..parallel.backend import Array
from .lattice import Lattice


class Separable:
    """A is about H - E_0 plus the first gaps. Each axis has the potential's minimum over the others as its well.

    That is exact for a separable trap.
    """

    def __init__(self, lattice: Lattice, potential: Array) -> None:
        self._lattice, layout = lattice, lattice.layout
        self._levels, self._bases = np.zeros(()), []
        for axis, (kinetic, index) in enumerate(zip(lattice.kinetic_matrices, layout.indices(), strict=True)):
            well = np.full(len(kinetic), np.inf)
            others = tuple(k for k in range(lattice.dimension) if k != axis)
            well[layout.block[axis]] = potential.min(axis=others, initial=np.inf)
            energies, vectors = np.linalg.eigh(kinetic + np.diag(-lattice.team.max(-well)))
            shift = (energies[:4][-1] - energies[0]) / lattice.dimension
            self._levels = self._levels + (energies - energies[0])[index] + shift
            self._bases.append(vectors)
        self._transposed = [np.ascontiguousarray(basis.T) for basis in self._bases]

    def _scaled(self, fields: Array, factors: Array) -> Array:
        return self._lattice.product_along(self._bases, self._lattice.product_along(self._transposed, fields) * factors)

    def __call__(self, fields: Array) -> Array:
        return self._scaled(fields, self._levels)

    def inverse(self, fields: Array) -> Array:
        return self._scaled(fields, 1 / self._levels)
