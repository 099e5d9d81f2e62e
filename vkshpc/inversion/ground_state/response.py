"""Solving with chi, the response of a ground state's density to its potential, without forming it.

With b_j = sqrt(2 g_j) c_j, and Q the projector off the known states, (chi - D) dv = r is

    Q (H - e_j) Q x_j + Q b_j dv = -s_j,        sum_j b_j x_j + (chi_known - D) dv = r.

Here s_j is what b_j lacks of being an eigenstate. That is symmetric, so one MINRES loop serves for the orbitals'
changes x and for dv together. The x are rows in their block's basis, and a block's weight is part of its g.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ...basis.algebra import in_single, squared
from ...parallel.backend import Array, PETSc, logged
from ...parallel.shell import solve_once
from ...space.polynomials import combine
from ..scales import NEGLIGIBLE, ROUGH
from .levels import BlockLevels, Levels, sharing_of
from .prior import StaticPrior

# Pairs of levels that respond more than this, per Hartree, enter the preconditioner exactly.
STIFF = 30.0


class Change(NamedTuple):
    potential: Array
    states: Sequence[Array]  # for each block, outside the span of the known ones


class _Block:
    """One block's share of the equations, for the shells of `joins` and their `width`."""

    def __init__(self, levels: BlockLevels, potential: Array, joins: Array, width: float) -> None:
        self.levels, self._hamiltonian, weight = levels, levels.block.hamiltonian, levels.block.weight
        self._basis, self._layout = self._hamiltonian.basis, self._hamiltonian.layout
        self._team = self._hamiltonian.team
        shares, energies, self._sharing = levels.occupations, levels.energies, sharing_of(joins)
        self.held, self._width = slice(int(np.flatnonzero(shares > 0)[-1]) + 1), width
        pairs = abs(shares - shares[:, None]) / np.maximum(abs(energies - energies[:, None]), 1e-14)
        self._pairs, self._potential = weight * np.where(self._sharing > 0, 1 / width, pairs), potential
        self._states, self._rows = self._layout.flat(levels.states), self._basis.from_points(levels.states)
        self._roots, self._energies = np.sqrt(2 * weight * shares[self.held, None]), energies[self.held, None]

    def roughly(self) -> _Block:
        """The same in single precision."""
        rough = copy(self)
        vars(rough).update({name: in_single(each) for name, each in vars(self).items() if isinstance(each, np.ndarray)})
        return rough

    def stiff_modes(self) -> Iterator[Array]:
        """Densities U of the stiff pairs, whose response is -U^T U."""
        states, alone = self.levels.states, np.diag(self._sharing.diagonal() == 1)
        for a, b in np.argwhere(np.triu(self._pairs * ~alone) > STIFF):
            mean = combine(self._sharing[a], squared(states)) if a == b else 0.0
            mode = np.sqrt(self._pairs[a, b] * (2 - (a == b))) * (states[a].conj() * states[b] - mean)
            yield from (mode.real, mode.imag) if np.iscomplexobj(mode) else (mode,)

    def energies_after(self, change: Array) -> Array:
        """The levels to first order in a change of the potential."""
        matrix = np.diag(self.levels.energies) + self._team.sum(self._states * change.ravel() @ self._states.conj().T)
        return np.asarray(self._team.agreed(np.linalg.eigvalsh, matrix))

    def _outside(self, rows: Array) -> Array:
        """Project off the known states, and give real numbers. The solver only adds outputs, so inputs need neither."""
        rows -= self._team.sum(rows @ self._rows.conj().T) @ self._rows
        return np.ascontiguousarray(rows).view(rows.real.dtype).ravel()

    def _as_rows(self, numbers: Array) -> Array:
        rows = numbers.astype(self._roots.dtype, copy=False).view(self._rows.dtype)
        return rows.reshape(len(self._roots), self._rows.shape[1])

    def lacking(self) -> Array:
        rows = self._rows[self.held]
        images = self._hamiltonian.on_rows(self._potential, rows, self.levels.states[self.held])
        return self._outside(self._roots * (images - self._energies * rows))

    def product(self, potential: Array, numbers: Array) -> tuple[Array, Array]:
        """Its change of the density, and its equations for the orbitals."""
        changes, states = self._as_rows(numbers), self._states
        pushed, fields = states * potential.ravel().astype(self._roots.dtype), self._basis.to_points(changes)
        elements = self._team.sum(pushed @ states.conj().T)
        elements -= np.diag(self._sharing @ elements.diagonal())
        moved = -(self._pairs * elements) @ states
        moved[self.held] += self._roots * self._layout.flat(fields)
        pushed[self.held] *= self._roots
        forces = self._hamiltonian.on_rows(self._potential, changes, fields, pushed[self.held].reshape(fields.shape))
        forces -= self._energies * changes
        return np.einsum("jp,jp->p", states.conj(), moved).real.reshape(potential.shape), self._outside(forces)

    def precondition(self, numbers: Array) -> Array:
        return self._outside(self.levels.problem.preconditioner(self._as_rows(numbers)))

    def changes(self, numbers: Array) -> Array:
        """Of the states. One that is nearly empty is hardly part of the equations, so they do not predict it."""
        states = np.zeros_like(self.levels.states)
        states[self.held] = self._basis.to_points(self._as_rows(numbers) * self._roots / (self._roots**2 + NEGLIGIBLE))
        return states


class Response:
    """Linearised at `levels`, with the shells of `joins` and their `width`. D is `damping` plus the prior's R."""

    def __init__(
        self, levels: Levels, joins: Sequence[Array], width: float, damping: Array, prior: StaticPrior
    ) -> None:
        self.blocks = [*map(_Block, levels.parts, repeat(levels.potential), joins, repeat(width))]
        first, held = levels.parts[0], self.blocks[0].held
        self._space = space = first.block.hamiltonian.space
        self._layout, self._damping, self._prior = space.layout, damping, prior
        # chi is about -2 n / A. Where the damping outweighs that, it rules alone.
        damping = damping + prior.diagonal
        level = levels.density + damping * space.kinetic_diagonal / 2
        self._root, self._damped = np.sqrt(levels.density / 2) / level, (1 - levels.density / level) ** 2 / damping
        total, electrons = space.layout.total(np.array([self._damping, levels.density]))
        self._stiffness = first.problem.preconditioner.stiffness(
            first.states[held], first.occupations[held], lambda waves: (total + prior.on_waves(waves)) / electrons / 2
        )
        self._modes, self._images, self._strengths = self._stiff_modes()

    def _stiff_modes(self) -> tuple[Array, Array, Array]:
        """Those of all blocks, U; their images P U; and the diagonal U^T P U."""
        layout, found = self._layout, [mode for block in self.blocks for mode in block.stiff_modes()]
        modes = np.reshape(found, (len(found), *layout.local_shape))
        images = layout.flat(self._rough_inverse(modes) if len(modes) else modes)
        values, vectors = layout.team.eigh(layout.team.sum(images @ layout.flat(modes).T))
        kept = values > 1e-11 * values.max(initial=0)
        return vectors.T[kept] @ layout.flat(modes), vectors.T[kept] @ images, values[kept]

    def gentle(self, change: Array) -> Array:
        """The nearest change of the potential that leaves the stiff pairs alone."""
        shares = self._layout.team.sum(self._modes @ change.ravel()) / self._strengths
        return change - (shares @ self._images).reshape(change.shape)

    def _rough_inverse(self, densities: Array) -> Array:
        return self._root * self._stiffness(self._root * densities) + self._damped * densities

    @logged("VksResponse")
    def solve(self, density: Array, reduction: float, most: int) -> tuple[Change, int]:
        """The changes of v and of the states that make this change of the density, and the iterations taken.

        The loop may end early, at `most` iterations. Its result is still a direction, which the caller checks against
        the true energy.
        """
        team, rights = self._layout.team, [density, *(-block.lacking() for block in self.blocks)]
        single, ends = reduction >= ROUGH and self._space.dimension > 1, np.cumsum([each.size for each in rights])
        blocks = [each.roughly() if single and not len(self._modes) else each for each in self.blocks]

        def parts(unknowns: Array) -> tuple[Array, list[Array]]:
            field, *others = np.split(unknowns, ends[:-1])
            return field.reshape(density.shape), others

        def product(unknowns: Array) -> Array:
            potential, changes = parts(unknowns)
            densities, forces = zip(*map(_Block.product, blocks, repeat(potential), changes), strict=True)
            return np.concatenate([sum(densities, -self._damping * potential - self._prior(potential)), *forces], None)

        def precondition(residuals: Array) -> Array:
            field, forces = parts(residuals)
            # Woodbury's identity, kept definite against round-off.
            stiff = team.sum(self._images @ field.ravel()) / (1 + (1 + 1e-9) * self._strengths) @ self._images
            changes = map(_Block.precondition, blocks, forces)
            return np.concatenate([self._rough_inverse(field).ravel() - stiff, *changes])

        def configure(ksp: PETSc.KSP) -> None:
            ksp.setOptionsPrefix("static_")
            ksp.setType("minres")
            ksp.setTolerances(rtol=reduction, max_it=most)

        solution, iterations = np.zeros(ends[-1]), 0
        if size := self._layout.peak(abs(density)):
            right = np.concatenate(rights, None) / size
            solution, iterations = solve_once(team, product, precondition, right, configure)
        potential, changes = parts(size * solution)
        return Change(potential, [*map(_Block.changes, self.blocks, changes)]), iterations
