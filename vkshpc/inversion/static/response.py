"""Solving with chi, the response of a ground state's density to its potential, without forming it.

With b_j = sqrt(2 g_j) c_j, and Q the projector off the known states, (chi - D) dv = r is

    Q (H - e_j) Q x_j + Q b_j dv = -s_j,        sum_j b_j x_j + (chi_known - D) dv = r.

Here s_j is what b_j lacks of being an eigenstate. That is symmetric, so one MINRES loop serves for the orbitals'
changes x and for dv together. The x are packed, so under a cutoff they hold only the sphere's waves.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...lattice.lattice import Lattice
from ...lattice.orbitals.separable import FreeWaves
from ...lattice.space.polynomials import combine
from ...parallel.backend import Array, PETSc, logged
from ...parallel.shell import Linear, solve_once
from ..scales import NEGLIGIBLE, ROUGH
from .levels import Levels, sharing_of
from .prior import Prior

# Pairs of levels that respond more than this, per Hartree, enter the preconditioner exactly.
STIFF = 30.0


class Change(NamedTuple):
    potential: Array
    states: Array  # outside the span of the known ones


class Operands(NamedTuple):
    """What each product needs, in one precision. `packed` are the states."""

    potential: Array
    states: Array
    packed: Array
    roots: Array  # sqrt(2 g) of the occupied states
    energies: Array
    pairs: Array


class Response:
    """Linearised at `levels`, with the shells of `joins` and their `width`. D is `damping` plus the prior's R."""

    def __init__(
        self, lattice: Lattice, levels: Levels, joins: Array, width: float, damping: Array, prior: Prior
    ) -> None:
        self._lattice, self._layout, self._levels, self._damping = lattice, lattice.layout, levels, damping
        self._prior, waves = prior, lattice.plane_waves
        # For plane waves the preconditioner has R by its spectrum, apart from what it is in the tails.
        damping = damping + (prior.diagonal if waves is None else -lattice.layout.peak(-prior.diagonal))
        shares, energies, self._sharing = levels.occupations, levels.energies, sharing_of(joins)
        held, self._width = slice(int(np.flatnonzero(shares > 0)[-1]) + 1), width
        pairs = abs(shares - shares[:, None]) / np.maximum(abs(energies - energies[:, None]), 1e-14)
        self._pairs = np.where(self._sharing > 0, 1 / width, pairs)
        flat, roots = lattice.layout.flat(levels.states), np.sqrt(2 * shares[held, None])
        self._exact = Operands(
            levels.potential, flat, lattice.pack(levels.states), roots, energies[held, None], self._pairs
        )
        # chi is about -2 n / A for the separable A. Where the damping outweighs that, it rules alone.
        level = levels.density + damping * lattice.kinetic.diagonal / 2
        self._root, self._damped = np.sqrt(levels.density / 2) / level, (1 - levels.density / level) ** 2 / damping
        self._stiffness = self._inverse_response(levels.states[held], shares[held])
        self._modes, self._images, self._strengths = self._stiff_modes()

    def _inverse_response(self, states: Array, shares: Array) -> Linear:
        """A. Plane waves answer only as far as they stay within their sphere, and beyond that D is all there is."""
        separable, waves = self._levels.problem.separable, self._lattice.plane_waves
        if not isinstance(separable, FreeWaves):
            return separable
        assert waves is not None
        rest = (self._layout.total(self._damping) + self._prior.on_waves(waves.energies)) / shares.sum() / 2
        return partial(waves.scaled, factors=1 / (waves.reach(states, shares, separable.factors) + rest))

    def _stiff_modes(self) -> tuple[Array, Array, Array]:
        """Densities U of the stiff pairs, whose response is -U^T U; their images P U; and the diagonal U^T P U."""
        layout, states, sharing = self._layout, self._levels.states, self._sharing
        squares = combine(np.eye(len(states)) - sharing, states**2)
        stiff = np.argwhere(np.triu(self._pairs - np.diag((sharing.diagonal() == 1) / self._width)) > STIFF)
        modes = np.zeros((len(stiff), *layout.local_shape))
        for mode, (a, b) in zip(modes, stiff, strict=True):
            mode[...] = np.sqrt(self._pairs[a, b]) * (squares[a] if a == b else np.sqrt(2) * states[a] * states[b])
        images = layout.flat(self._rough_inverse(modes) if len(modes) else modes)
        values, vectors = layout.team.eigh(layout.team.sum(images @ layout.flat(modes).T))
        kept = values > 1e-11 * values.max(initial=0)
        return vectors.T[kept] @ layout.flat(modes), vectors.T[kept] @ images, values[kept]

    def energies_after(self, change: Array) -> Array:
        """The levels to first order in a change of the potential."""
        matrix = np.diag(self._levels.energies) + self._overlaps(self._levels.states * change)
        return np.asarray(self._lattice.team.agreed(np.linalg.eigvalsh, matrix))

    def gentle(self, change: Array) -> Array:
        """The nearest change of the potential that leaves the stiff pairs alone."""
        shares = self._lattice.team.sum(self._modes @ change.ravel()) / self._strengths
        return np.asarray(change - (shares @ self._images).reshape(change.shape))

    def _rough_inverse(self, densities: Array) -> Array:
        return np.asarray(self._root * self._stiffness(self._root * densities) + self._damped * densities)

    def _overlaps(self, fields: Array) -> Array:
        flat = self._layout.flat
        return np.asarray(self._lattice.team.sum(flat(fields) @ flat(self._levels.states).T))

    def _outside(self, given: Operands, rows: Array) -> Array:
        """Project off the known states, in place. The solver's vectors are sums of outputs, so only those need it."""
        rows -= self._lattice.team.sum(rows @ given.packed.T) @ given.packed
        return rows

    def _parts(self, given: Operands, unknowns: Array) -> tuple[Array, Array]:
        """The field, and the packed rows in the precision of the operands."""
        field, rows = np.split(unknowns, [self._layout.local_size])
        return field.reshape(self._layout.local_shape), rows.reshape(len(given.roots), given.packed.shape[1]).astype(
            given.packed.dtype, copy=False
        )

    def _product(self, given: Operands, unknowns: Array) -> Array:
        lattice, (potential, changes), count = self._lattice, self._parts(given, unknowns), len(given.roots)
        pushed, fields = given.states * potential.ravel().astype(changes.dtype), lattice.unpack(changes)
        elements = lattice.team.sum(pushed @ given.states.T)
        elements -= np.diag(self._sharing @ elements.diagonal())
        moved = -(given.pairs * elements) @ given.states
        moved[:count] += given.roots * self._layout.flat(fields)
        density = np.einsum("jp,jp->p", given.states, moved).reshape(potential.shape)
        pushed[:count] *= given.roots
        forces = lattice.packed_hamiltonian(given.potential, changes, fields, pushed[:count].reshape(fields.shape))
        forces -= given.energies * changes
        density = density - self._damping * potential - self._prior(potential)
        return np.concatenate([density, self._outside(given, forces)], axis=None)

    def _precondition(self, given: Operands, residuals: Array) -> Array:
        density, forces = self._parts(given, residuals)
        # Woodbury's identity, kept definite against round-off.
        stiff = (
            self._lattice.team.sum(self._images @ density.ravel()) / (1 + (1 + 1e-9) * self._strengths) @ self._images
        )
        changes = self._outside(given, self._levels.problem.precondition(forces))
        return np.concatenate([self._rough_inverse(density) - stiff.reshape(density.shape), changes], axis=None)

    @logged("VksResponse")
    def solve(self, density: Array, reduction: float, most: int) -> tuple[Change, int]:
        """The changes of v and of the states that make this change of the density, and the iterations taken.

        The loop may end early, at `most` iterations. Its result is still a direction, which the caller checks against
        the true energy.
        """
        lattice, exact, states = self._lattice, self._exact, np.zeros_like(self._levels.states)
        if not (size := self._layout.peak(abs(density))):
            return Change(np.zeros_like(density), states), 0

        def configure(ksp: PETSc.KSP) -> None:
            ksp.setOptionsPrefix("static_")
            ksp.setType("minres")
            ksp.setTolerances(rtol=reduction, max_it=most)

        held = slice(len(exact.roots))
        images = lattice.packed_hamiltonian(exact.potential, exact.packed[held], self._levels.states[held])
        lacking = self._outside(exact, exact.roots * (images - exact.energies * exact.packed[held]))
        single = reduction >= ROUGH and lattice.dimension > 1 and not len(self._modes)
        given = Operands(*(each.astype(np.float32) for each in exact)) if single else exact
        operators = partial(self._product, given), partial(self._precondition, given)
        right = np.concatenate([density, -lacking], axis=None) / size
        solution, iterations = solve_once(lattice.team, *operators, right, configure)
        potential, changes = self._parts(exact, size * solution)
        # A state that is nearly empty is hardly part of the equations, so they do not predict its change.
        states[held] = lattice.unpack(changes * exact.roots / (exact.roots**2 + NEGLIGIBLE))
        return Change(potential, states), iterations
