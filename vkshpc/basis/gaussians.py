"""Gaussian functions on atoms, apart from any points. PySCF computes their integrals and values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..extras import extra
from ..parallel.backend import Array

# Mixtures of the functions whose squared norm is below this are round-off, and are left out.
DEPENDENT = 1e-9


class Shell(NamedTuple):
    """The functions of one angular momentum, in PySCF's order. `coefficients` are those of normalised primitives."""

    atom: int
    momentum: int
    exponents: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Shells on nuclei with these `charges`, at `positions`. A charge of zero only carries functions."""

    charges: Array
    positions: Array
    shells: Sequence[Shell]
    cartesian: bool = False

    @classmethod
    def of(cls, molecule: Any) -> Gaussians:
        """Those of a PySCF molecule."""
        shells = [
            Shell(molecule.bas_atom(k), molecule.bas_angular(k), molecule.bas_exp(k)[each != 0], each[each != 0])
            for k in range(molecule.nbas)
            for each in molecule.bas_ctr_coeff(k).T
        ]
        return cls(np.array(molecule.atom_charges()), molecule.atom_coords(), shells, bool(molecule.cart))

    @cached_property
    def molecule(self) -> Any:
        """PySCF's. Its tables are filled in here, since it would sort and normalise the shells."""
        gto = extra("pyscf.gto")
        atoms = [(int(charge) or "X", place) for charge, place in zip(self.charges, self.positions, strict=True)]
        molecule = gto.M(atom=atoms, unit="bohr", basis={"default": [[0, [1, 1]]]}, spin=None, verbose=0)
        numbers, rows = list(molecule._env), []
        for atom, momentum, exponents, coefficients in self.shells:
            rows.append([atom, momentum, len(exponents), 1, 0, len(numbers), len(numbers) + len(exponents), 0])
            numbers += [*exponents, *(coefficients * gto.gto_norm(momentum, exponents))]
        molecule._bas, molecule._env, molecule.cart = np.array(rows, np.int32), np.array(numbers), self.cartesian
        return molecule

    @property
    def size(self) -> int:
        momenta = np.array([shell.momentum for shell in self.shells])
        return int(((momenta + 1) * (momenta + 2) // 2 if self.cartesian else 2 * momenta + 1).sum())

    @cached_property
    def overlap(self) -> Array:
        return np.asarray(self.molecule.intor("int1e_ovlp"))

    @cached_property
    def kinetic(self) -> Array:
        return np.asarray(self.molecule.intor("int1e_kin"))

    @cached_property
    def core(self) -> Array:
        """The kinetic energy and the nuclei's attraction."""
        return np.asarray(self.kinetic + self.molecule.intor("int1e_nuc"))

    @cached_property
    def _positions(self) -> Array:
        return np.asarray(self.molecule.intor("int1e_r"))

    def dipole(self, matrix: Array) -> Array:
        """The integral of r times the density of a matrix."""
        return np.tensordot(self._positions, matrix.real, 2)

    def orthonormal(self) -> Array:
        """The coefficients of orthonormal functions, as columns."""
        scale = self.overlap.diagonal() ** -0.5
        norms, vectors = np.linalg.eigh(self.overlap * np.outer(scale, scale))
        return np.asarray(scale[:, None] * vectors[:, norms > DEPENDENT] / np.sqrt(norms[norms > DEPENDENT]))

    def at(self, points: Array, order: int) -> Array:
        """Values, then derivatives up to an order, as (1 + 3 + 6, functions, points)."""
        values = self.molecule.eval_gto(f"GTOval_{'cart' if self.cartesian else 'sph'}_deriv{order}", points)
        return np.ascontiguousarray(values.reshape(-1, len(points), self.size).swapaxes(1, 2))

    def potentials_at(self, points: Array) -> Array:
        """The electrostatic potential of each product of two functions, as (functions, functions, points)."""
        return np.ascontiguousarray(self.molecule.intor("int1e_grids", grids=points, hermi=1).T)

    def attraction_at(self, points: Array, nearest: float) -> Array:
        """The nuclei's potential. Within the distance `nearest` of a nucleus, it is the value at that distance."""
        distances = np.linalg.norm(points[:, None] - self.positions, axis=2)
        return np.asarray(-(self.charges / distances.clip(nearest)).sum(1))
