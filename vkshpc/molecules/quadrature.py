"""Integrals over space, on spheres of points around each atom (Becke, J. Chem. Phys. 88, 2547)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..basis.gaussians import Gaussians
from ..extras import extra
from ..parallel.backend import Array
from ..parallel.team import Team
from .auxiliary import DIAGONAL, Auxiliary
from .points import Patch, Points, gram

# The spheres around an atom lie this close, in widths of its narrowest auxiliary function. Each has so many points.
SPHERE_SPACING, DIRECTIONS = 0.5, 194
# A mixture of auxiliary functions whose square has cancelled to this share is round-off.
CANCELLED_MIXTURE = 1e-10


def _points_and_weights(gaussians: Gaussians, auxiliary: Auxiliary) -> tuple[Array, Array]:
    """Treutler and Ahlrichs's spheres span about six in ln r around hydrogen, and reach further into heavier cores."""
    molecule, spheres = gaussians.molecule, 5 / (SPHERE_SPACING * auxiliary.table[:, 4].min())
    sizes = {
        molecule.atom_symbol(k): (round(spheres + 12 * np.log(max(charge, 1))), DIRECTIONS)
        for k, charge in enumerate(gaussians.charges)
    }
    grids = extra("pyscf.dft.gen_grid").Grids(molecule).set(atom_grid=sizes).build(sort_grids=False)
    return grids.coords[grids.weights != 0], grids.weights[grids.weights != 0]


class Quadrature(Points):
    """This rank's points, with their `weights`. Its integrals are over those of all ranks.

    `orthonormal` has the coefficients of orthonormal functions, as columns.
    """

    def __init__(self, team: Team, gaussians: Gaussians, auxiliary: Auxiliary) -> None:
        places, weights = _points_and_weights(gaussians, auxiliary)
        own = slice(team.rank, None, team.size)
        super().__init__(gaussians, auxiliary, places[own], 2)
        self.team, self.weights, self.orthonormal = team, weights[own].copy(), team.agreed(gaussians.orthonormal)

    def summed(self, function: Callable[[Patch], Array], *shape: int) -> Array:
        return np.asarray(self.team.sum(sum(map(function, self), np.zeros(shape))))

    def integral(self, fields: Array) -> Any:
        return self.team.sum(fields @ self.weights)

    def mean(self, field: Array, density: Array) -> float:
        """Over the electrons."""
        return float(np.divide(*self.integral(np.array([field * density, density]))))

    def typical(self, field: Array, density: Array) -> float:
        """The root mean square over the electrons, with the constant removed."""
        return float(np.sqrt(abs(self.mean((field - self.mean(field, density)) ** 2, density))))

    def matrix(self, potential: Array) -> Array:
        """Its elements between the Gaussians."""
        weighted, size = self.weights * potential, self.gaussians.size
        return self.summed(lambda patch: patch.functions[0] * weighted[patch.part] @ patch.functions[0].T, size, size)

    def moments(self, field: Array) -> Array:
        """The integrals with each auxiliary function. A vector takes its gradient, and a tensor its Hessian."""
        rows = {1: slice(0, 1), 3: slice(1, 4), 6: slice(4, 10)}[len(field := np.atleast_2d(field))]
        weighted = field * self.weights * ((2 - DIAGONAL)[:, None] if len(field) == 6 else 1)

        def on(patch: Patch) -> Array:
            return np.asarray(sum(map(np.matmul, patch.auxiliary[rows], weighted[:, patch.part])))

        return self.summed(on, self.auxiliary.size)

    def products(self, weight: Array, slopes: bool) -> Array:
        """The integrals of a positive weight times two auxiliary functions, or times their gradients."""
        roots = np.sqrt((self.weights * weight).clip(0))

        def on(patch: Patch) -> Array:
            parts = patch.auxiliary[1:4] if slopes else patch.auxiliary[:1]
            return np.asarray(sum(gram(rows * roots[patch.part]) for rows in parts))

        return self.summed(on, *[self.auxiliary.size] * 2)

    @cached_property
    def _fit(self) -> tuple[Array, Any]:
        """A fit's weight falls like an orbital, so that the middle of a stretched bond counts too."""
        distances = np.linalg.norm(self.places[:, None] - self.gaussians.positions, axis=2).min(1)
        normal = self.products(weight := np.exp(-distances) / distances, slopes=False)
        return weight, cho_factor(normal + CANCELLED_MIXTURE * np.diag(normal.diagonal()))

    def fitted(self, field: Array) -> Array:
        """Its coefficients among the auxiliary functions, by least squares."""
        weight, factor = self._fit
        return np.asarray(cho_solve(factor, self.moments(weight * field)))

    @cached_property
    def elements(self) -> Array:
        """The matrix of each auxiliary function."""
        size, pairs = self.gaussians.size, np.tril_indices(self.gaussians.size)

        def on(patch: Patch) -> Array:
            products = patch.functions[0][pairs[0]] * patch.functions[0][pairs[1]]
            return np.asarray(patch.auxiliary[0] * self.weights[patch.part] @ products.T)

        found = np.empty((self.auxiliary.size, size, size))
        found[:, pairs[0], pairs[1]] = found[:, pairs[1], pairs[0]] = self.summed(on, len(found), len(pairs[0]))
        return found

    @cached_property
    def constant(self) -> Array:
        """The coefficients of a potential that is one near the atoms."""
        return self.fitted(np.ones(len(self.places)))

    @cached_property
    def mean_field(self) -> Any:
        """PySCF's, for its Coulomb and exchange matrices."""
        return extra("pyscf.scf.hf").RHF(self.gaussians.molecule)

    def coulomb(self, matrix: Array) -> Array:
        """The elements of the Hartree potential."""
        return np.asarray(self.mean_field.get_j(dm=np.ascontiguousarray(matrix.real)))
