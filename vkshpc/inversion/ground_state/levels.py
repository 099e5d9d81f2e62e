"""The ground state of a potential, where levels that nearly coincide share their electrons.

The energy sum f e has a kink where two levels cross, and densities without a pure ground state lie on
such kinks. Here the occupations g minimise sum g e + width |g|^2 / 2 among all mixtures of the given
ones. That rounds the kinks, and leaves g = f exactly wherever a gap exceeds the width times f's step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ...basis.algebra import squared
from ...hamiltonian.eigenstates import SEARCH, Eigenproblem
from ...hamiltonian.hamiltonian import OrbitalBlock
from ...parallel.backend import Array
from ...space.polynomials import combine

# The width of shells starts at this many Hartree, and falls with the density's error.
FIRST_WIDTH = 0.01
# Empty levels that so wide a shell could join are kept, since an eigensolver crawls where it must split a shell. There
# are at most this many of them.
MOST_EMPTY = 12


def joins_of(energies: Array, filling: Array, width: float) -> Array:
    """Whether each level shares a shell with the next. e + width f must rise from one shell's mean to the next."""
    pools: list[list[float]] = []
    for height in energies + width * filling:
        pools.append([height])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    return np.asarray(np.diff(np.repeat(np.arange(len(pools)), [len(pool) for pool in pools])) == 0)


def sharing_of(joins: Array) -> Array:
    """The matrix that averages over each level's shell."""
    shells = np.append(0, np.cumsum(~joins))
    same = shells[:, None] == shells
    return same / same.sum(1)


@dataclass(frozen=True)
class BlockLevels:
    """Those of one block. `beyond` is roughly the next state."""

    block: OrbitalBlock
    problem: Eigenproblem
    energies: Array
    states: Array
    beyond: Array
    width: float

    @cached_property
    def filling(self) -> Array:
        """f, descending and padded with zeros."""
        return np.pad(self.block.filling, (0, len(self.energies) - len(self.block.filling)))

    @cached_property
    def joins(self) -> Array:
        return joins_of(self.energies, self.filling, self.width)

    def occupations_for(self, joins: Array, width: float) -> Array:
        """With any shells, however far the occupations then stray."""
        sharing = sharing_of(joins)
        return sharing @ self.filling + (sharing * (self.energies - self.energies[:, None])).sum(1) / width

    @cached_property
    def occupations(self) -> Array:
        return np.asarray(self.occupations_for(self.joins, self.width).clip(0))

    def density_for(self, occupations: Array) -> Array:
        return combine(self.block.weight * occupations, squared(self.states))

    @property
    def highest(self) -> float:
        return float(self.energies[self.occupations > 0][-1])


@dataclass(frozen=True)
class Levels:
    """Those of all blocks. Each block keeps its own electrons."""

    potential: Array
    parts: Sequence[BlockLevels]
    residual: float  # a bound on that of the states

    @property
    def width(self) -> float:
        return self.parts[0].width

    def widened(self, width: float) -> Levels:
        return replace(self, parts=[replace(each, width=width) for each in self.parts])

    @property
    def shared(self) -> bool:
        """Whether any levels share their electrons."""
        return any(each.joins.any() for each in self.parts)

    @cached_property
    def density(self) -> Array:
        return reduce(np.add, (each.density_for(each.occupations) for each in self.parts))

    @property
    def energy(self) -> float:
        return sum(p.block.weight * p.occupations @ (p.energies + p.width / 2 * p.occupations) for p in self.parts)


def block_levels(
    block: OrbitalBlock,
    problem: Eigenproblem,
    width: float,
    tolerance: float,
    near: BlockLevels | None = None,
    guess: Array | None = None,
) -> BlockLevels:
    """`near` are the levels of a similar potential, and `guess` is roughly the states."""
    guess, beyond = (guess, None) if near is None else (near.states if guess is None else guess, near.beyond)
    reach, filled = 2 * FIRST_WIDTH + width * block.filling[0], len(block.filling)
    count = filled if near is None else int((near.energies < near.highest + 2 * reach).sum())
    while True:
        energies, states = problem.some(count, guess, tolerance)
        energy, beyond = problem.following(states, beyond, float(np.clip(np.sqrt(tolerance), SEARCH, 1e-2)))
        if energy > (found := BlockLevels(block, problem, energies, states, beyond, width)).highest + reach:
            return found
        if count >= filled + MOST_EMPTY:
            if energy < energies[-1]:
                energies, states = problem.lowest(count, states, tolerance)
            return replace(found, energies=energies, states=states)
        count, guess, beyond = count + 1, np.concatenate([states, beyond[None]]), None
