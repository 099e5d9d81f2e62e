"""What is kept of a frame's two-body density matrix, which is far too large to store.

The conventions are PySCF's: one[p, q] = <q+ p>, and two[p, q, r, s] = <p+ r+ s q>. In a spin channel p and q have that
spin, and r and s have either.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..extras import extra
from ..parallel.backend import Array
from .points import Patch, over, parts_of
from .quadrature import Quadrature


class Matrices(NamedTuple):
    """Of one spin channel, among orthonormal orbitals. `two` is None for a determinant."""

    one: Array
    two: Array | None = None


def turned(matrix: Array, *turns: Array) -> Array:
    """Among other orbitals. Each index has its own matrix, from the old orbitals to the new."""
    for turn in turns:
        matrix = np.tensordot(matrix, turn, (0, 1))
    return matrix


def spin_channels(same_up: Array, unlike: Array, same_down: Array) -> list[Array]:
    """The two-body matrices of the channels, from those of the pairs of spins."""
    return [same_up + unlike, same_down + unlike.transpose(2, 3, 0, 1)]


def by_channel(overlap: Array, orbitals: Array, one: Any, two: Any) -> tuple[Array, list[Matrices]]:
    """One set of orbitals, and the channels among those, from PySCF's matrices. Each spin may have had its own."""
    if np.ndim(one) == 2:
        return orbitals, [Matrices(one, two)]
    if orbitals.ndim == 3:
        same, turn = np.eye(orbitals.shape[2]), orbitals[0].T @ overlap @ orbitals[1]
        one, orbitals = (one[0], turned(one[1], turn, turn)), orbitals[0]
        two = two and (two[0], turned(two[1], same, same, turn, turn), turned(two[2], *[turn] * 4))
    channels = map(Matrices, one, spin_channels(*two) if two else (None, None))
    return orbitals, [each for each in channels if each.one.trace().real > 0.5]


class Reduced(NamedTuple):
    """Of one spin channel. The matrices are kernels among the Gaussians, and the vectors are for the auxiliary ones."""

    one_body: Array
    fock: Array  # the interaction's share of the generalised Fock matrix
    hole: Array  # the potential of the exchange-correlation hole, less that of the scaled exchange hole
    force: Array  # the moments of the force that the hole exerts beyond its potential's gradient


class Reducer:
    """For matrices among real orthonormal `orbitals`, given as columns. `filling` is the most electrons in one."""

    def __init__(self, points: Quadrature, orbitals: Array, filling: int) -> None:
        self._points, self.orbitals, self._filling = points, orbitals, filling
        self._inverse, size = points.orthonormal @ points.orthonormal.T, orbitals.shape[1]
        self._pairs, self._numbers = np.tril_indices(size), np.zeros((size, size), int)
        self._numbers[self._pairs] = self._numbers.T[self._pairs] = np.arange(len(self._pairs[0]))
        self._held: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def _integrals(self) -> Array:
        """(mu q | r s), with a row for each of this rank's Gaussians mu."""
        points, orbitals = self._points, self.orbitals
        own = np.eye(len(orbitals))[:, points.team.rank :: points.team.size]
        if not own.size:
            return np.empty((0, orbitals.shape[1] ** 3))
        found = extra("pyscf.ao2mo").general(points.gaussians.molecule, (own, *[orbitals] * 3), compact=False)
        return np.asarray(found).reshape(own.shape[1], -1)

    def _on(self, patch: Patch) -> tuple[Array, Array]:
        """The orbitals with their gradients, and the potentials of their products. They last as long as the patch's."""
        if (found := self._held.get(patch.part.start)) is None:
            half = np.tensordot(self.orbitals, patch.potentials, (0, 0))
            found = self.orbitals.T @ patch.functions[:4], (self.orbitals.T @ half)[self._pairs]
            if self._points.keeps(patch):
                self._held[patch.part.start] = found
        return found

    def _cumulant(self, own: Matrices, total: Array) -> Array | None:
        """What the two-body matrix has beyond that of a determinant."""
        if own.two is None:
            return None
        cumulant = own.two - np.multiply.outer(own.one.T, total.T)
        cumulant += np.einsum("sp,qr->pqrs", own.one / self._filling, own.one)
        return np.asarray(cumulant)

    def _fock(self, matrix: Array, coulomb: Array, cumulant: Array | None) -> Array:
        points = self._points
        exchange = points.mean_field.get_k(dm=matrix, hermi=0)
        fock = (coulomb - exchange / self._filling) @ matrix
        if cumulant is not None:
            share = np.zeros((len(matrix), len(cumulant)), complex)
            for factor, part in zip((1, 1j), parts_of(cumulant.reshape(len(cumulant), -1)), strict=False):
                share[points.team.rank :: points.team.size] += factor * (self._integrals @ part.T)
            fock = fock + points.team.sum(share) @ self.orbitals.T
        return np.asarray(self._inverse @ fock)

    def _hole(self, matrix: Array, cumulant: Array | None) -> Array:
        """The density times the hole's potential, and the gradient of that product at a fixed interaction."""
        packed = None
        if cumulant is not None:
            rows, columns = self._pairs
            packed = (cumulant.real[rows, columns] + cumulant.real[columns, rows]) / 2
            packed = packed[:, rows, columns] + packed[:, columns, rows] * (rows != columns)

        def on(patch: Patch) -> Array:
            _, potentials = patch.exchange(matrix)
            images = sum(part @ each for part, each in zip(parts_of(matrix), potentials, strict=True))
            found = np.einsum("akp,kp->ap", patch.functions[:4], images) / -self._filling
            if packed is not None:
                orbitals, potentials = self._on(patch)
                images = np.einsum("klp,lp->kp", (packed @ potentials)[self._numbers], orbitals[0])
                found += np.einsum("akp,kp->ap", orbitals, images)
            return np.asarray(found * [[1], [2], [2], [2]])

        return self._points.each(on, 4)

    def __call__(self, channels: Sequence[Matrices]) -> list[Reduced]:
        points, orbitals, total, found = self._points, self.orbitals, sum(each.one for each in channels), []
        coulomb = points.coulomb(orbitals @ total @ orbitals.T)
        for own in channels:
            matrix, cumulant = orbitals @ own.one @ orbitals.T, self._cumulant(own, np.asarray(total))
            flow, energy = points.flow(matrix), self._hole(matrix, cumulant)
            hole = over(energy[0], flow.density)
            rest = points.fitted(over(energy[0] - flow.density * points.exchange_hole(matrix), flow.density))
            force = points.moments(hole * flow.slope - energy[1:])
            found.append(Reduced(matrix, self._fock(matrix, coulomb, cumulant), rest, force))
        return found
