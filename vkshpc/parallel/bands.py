"""Orbitals shared out among groups of ranks, for the work in which they do not meet.

The ranks of a group split the grid among them, and hold a few orbitals. A group of one rank holds its orbitals whole.
Larger blocks mean less to send in each product with T. The groups share potentials and densities, and the orbitals
meet once a step, for the check of their overlaps.
"""

from collections.abc import Sequence
from functools import cache, reduce
from math import prod
from typing import Any

import numpy as np

from ..kernels.library import empty
from .backend import MPI, Array, logged
from .layout import Block, Layout, compact_grid, padded_block, process_grid

# Two costs of a step, as shares of one orbital's computing. The first is that of splitting its grid at all. The second
# is that of sending a field with each product, at about 1.5 GB/s a rank.
SPLITTING, SENDING = 0.3, 0.5
# Among this many ranks, a transpose's messages take as long to start as to send.
CROWD = 400


@cache
def band_groups(ranks: int, count: int, shape: tuple[int, ...], stencil: bool) -> int:
    """The number of equal groups that takes `count` orbitals through a step soonest.

    Each group needs its own copy of the potential, and waits for any that has an orbital more. But fewer groups have
    smaller blocks, and so send more of each orbital in halos or transposes.
    """

    def cost(groups: int) -> float:
        grid = (compact_grid if stencil else process_grid)(shape, ranks // groups)
        halos = padded_block(shape, grid) * prod(grid) / prod(shape) - 1
        transposes = sum((2 - 2 / parts) * (1 + parts / CROWD) for parts in grid)
        each = 1 + SPLITTING * (groups < ranks) + SENDING * (halos if stencil else transposes)
        return groups * (-(-count // groups) * each + SENDING)

    return min((groups for groups in range(min(ranks, count), 0, -1) if ranks % groups == 0), key=cost)


def _overlap(first: Block, second: Block) -> Block:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


class Bands:
    """The way between the blocks of `layout`, over all ranks, and those of `inner`, over the ranks of one group.

    A group's ranks are consecutive, so that they tend to share a node. `mine` are its orbitals among `count`. A higher
    orbital has a longer series in a time step, so they are dealt out to and fro.
    """

    def __init__(self, layout: Layout, inner: Layout, count: int) -> None:
        self._layout, self._inner, self._team, self._count = layout, inner, layout.team, count
        self._groups, ranks = layout.team.size // inner.team.size, range(layout.team.size)
        self._group_of = [rank // inner.team.size for rank in ranks]
        owners = np.resize([*range(self._groups), *reversed(range(self._groups))], count)
        self.mine = np.flatnonzero(owners == self._group_of[layout.team.rank])
        self._parts = [np.flatnonzero(owners.repeat(2) == group).tolist() for group in range(self._groups)]
        self._outer_pieces = [_overlap(layout.block, inner.block_of(rank % inner.team.size)) for rank in ranks]
        self._inner_pieces = [_overlap(inner.block, layout.block_of(rank)) for rank in ranks]
        self._plans: dict[str, list[list[Any]]] = {}

    def _side(self, block: Block, pieces: Sequence[Block], chosen: Sequence[list[int]], kind: Any) -> list[Any]:
        """Counts, displacements and types for each rank's piece of its `chosen` fields among stacked blocks."""
        counts, types, shape = [], [], [part.stop - part.start for part in block]
        for piece, places in zip(pieces, chosen, strict=True):
            sizes = [part.stop - part.start for part in piece]
            counts.append(int(min(sizes) > 0))
            if counts[-1]:
                # The places are part of the type, since a displacement in bytes would overflow at 2 GiB.
                field = kind.Create_subarray(
                    shape, sizes, [a.start - b.start for a, b in zip(piece, block, strict=True)]
                )
                types.append(field.Create_indexed_block(1, places).Commit())
                self._team.cleanup.callback(types[-1].Free)
                field.Free()
            else:
                types.append(kind)
        return [(counts, [0] * len(counts)), types]

    @logged("VksTranspose")
    def _exchange(self, inner: Array, outer: Array, chosen: list[list[int]], inward: bool) -> None:
        """The fields of group g meet those of the stacked `outer` blocks that `chosen[g]` lists."""
        team, kind = self._team, MPI.FLOAT if inner.dtype == np.float32 else MPI.DOUBLE
        if (key := f"{kind.name}{chosen}") not in self._plans:
            own = [list(range(len(chosen[self._group_of[team.rank]])))] * team.size
            self._plans[key] = [
                self._side(self._layout.block, self._outer_pieces, [chosen[group] for group in self._group_of], kind),
                self._side(self._inner.block, self._inner_pieces, own, kind),
            ]
        sides = [[values, *plan] for values, plan in zip((outer, inner), self._plans[key], strict=True)]
        sent, received = sides if inward else sides[::-1]
        team.comm.Alltoallw(sent, received)
        for rank in np.flatnonzero(sent[1][0]):
            team.work.messages += int(rank != team.rank)
            team.work.bytes += int(rank != team.rank) * sent[2][rank].size

    def take(self, orbitals: Array, own: Array) -> Array:
        """Fill `own` with this group's orbitals, from the outer block of all."""
        self._exchange(own, np.ascontiguousarray(orbitals, float), self._parts, inward=True)
        return own

    def give(self, own: Array) -> Array:
        """The inverse of `take`."""
        orbitals = empty((self._count, 2, *self._layout.local_shape))
        self._exchange(own, orbitals, self._parts, inward=False)
        return orbitals

    def inward(self, fields: Array) -> Array:
        """Stacked fields in every group."""
        stack = fields.shape[: fields.ndim - len(self._layout.shape)]
        inner = empty(stack + self._inner.local_shape, fields.dtype)
        self._exchange(inner, np.ascontiguousarray(fields), [[*range(prod(stack))]] * self._groups, inward=True)
        return inner

    def summed(self, inner: Array) -> Array:
        """The outer block of the sum of all groups' stacked fields."""
        stack, groups = inner.shape[: inner.ndim - len(self._layout.shape)], self._groups
        blocks = empty((groups, *stack, *self._layout.local_shape), inner.dtype)
        places = np.arange(groups * prod(stack)).reshape(groups, -1).tolist()
        self._exchange(np.ascontiguousarray(inner), blocks, places, inward=False)
        return reduce(np.add, blocks)
