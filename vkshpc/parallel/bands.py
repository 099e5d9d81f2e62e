"""Orbitals shared out whole, for the work in which they do not meet.

With blocks, each product with T needs two transposes. With whole orbitals, a time step needs two in all.
"""

from __future__ import annotations

from functools import reduce
from math import prod
from typing import Any

import numpy as np

from ..kernels.library import empty
from .backend import MPI, Array, logged
from .layout import Layout

# Ranks may idle for this share of the time, which is about what the transposes would cost.
IDLE = 0.3


def suits_bands(layout: Layout, count: int) -> bool:
    ranks = layout.team.size
    return 1 < ranks <= count and len(layout.shape) > 1 and count / (-(-count // ranks) * ranks) > 1 - IDLE


class Bands:
    """`mine` are this rank's among `count` orbitals. Each holds more values than the few whole fields that it needs.

    A higher orbital has a longer series in a time step, so they are dealt out to and fro.
    """

    def __init__(self, layout: Layout, count: int) -> None:
        self._layout, self._team, self._count = layout, layout.team, count
        ranks = range(layout.team.size)
        owners = np.resize([*ranks, *reversed(ranks)], count)
        self.mine = np.flatnonzero(owners == layout.team.rank)
        self._parts = [np.flatnonzero(owners.repeat(2) == rank).tolist() for rank in ranks]
        self._plans: dict[tuple[int, str], list[Any]] = {}

    def _whole_side(self, stack: int, kind: Any) -> list[Any]:
        """Counts, displacements and types for each rank's block within stacked whole fields."""
        if (key := (stack, kind.name)) not in self._plans:
            counts, types = [], []
            for block in map(self._layout.block_of, range(self._team.size)):
                sizes, starts = [part.stop - part.start for part in block], [part.start for part in block]
                counts.append(int(all(sizes)))
                if all(sizes):
                    types.append(
                        kind.Create_subarray([stack, *self._layout.shape], [stack, *sizes], [0, *starts]).Commit()
                    )
                    self._team.cleanup.callback(types[-1].Free)
                else:
                    types.append(kind)
            self._plans[key] = [(counts, [0] * len(counts)), types]
        return self._plans[key]

    @logged("VksTranspose")
    def _exchange(self, whole: Array, blocks: Array, chosen: list[list[int]], to_whole: bool) -> None:
        """Rank r's whole fields meet those of this rank's stacked blocks that `chosen[r]` lists."""
        team, size = self._team, self._layout.local_size
        kind = MPI.FLOAT if whole.dtype == np.float32 else MPI.DOUBLE
        if (key := (-1, f"{kind.name}{chosen}")) not in self._plans:
            # The places are part of the type, since a displacement in bytes would overflow at 2 GiB.
            field = kind.Create_contiguous(size)
            types = [field.Create_indexed_block(1, places).Commit() for places in chosen]
            for datatype in (field, *types):
                team.cleanup.callback(datatype.Free)
            self._plans[key] = [([int(size > 0)] * team.size, [0] * team.size), types]
        sides = [blocks, *self._plans[key]], [whole, *self._whole_side(len(chosen[team.rank]), kind)]
        team.comm.Alltoallw(*(sides if to_whole else sides[::-1]))
        team.work.messages += team.size - 1
        team.work.bytes += whole.nbytes * (team.size - 1) // team.size

    def take(self, orbitals: Array) -> Array:
        """This rank's orbitals, from its block of all."""
        own = empty((len(self.mine), 2, *self._layout.shape))
        self._exchange(own, np.ascontiguousarray(orbitals, float), self._parts, to_whole=True)
        return own

    def give(self, own: Array) -> Array:
        """The inverse of `take`."""
        orbitals = empty((self._count, 2, *self._layout.local_shape))
        self._exchange(own, orbitals, self._parts, to_whole=False)
        return orbitals

    def whole(self, fields: Array) -> Array:
        """Stacked fields on every rank."""
        stack, ranks = fields.shape[: fields.ndim - len(self._layout.shape)], self._team.size
        whole = empty(stack + self._layout.shape, fields.dtype)
        self._exchange(whole, np.ascontiguousarray(fields), [[*range(prod(stack))]] * ranks, to_whole=True)
        return whole

    def summed(self, whole: Array) -> Array:
        """This rank's block of the sum of all ranks' stacked whole fields."""
        stack, ranks = whole.shape[: whole.ndim - len(self._layout.shape)], self._team.size
        blocks = empty((ranks, *stack, *self._layout.local_shape), whole.dtype)
        self._exchange(whole, blocks, np.arange(ranks * prod(stack)).reshape(ranks, -1).tolist(), to_whole=False)
        return np.asarray(reduce(np.add, blocks))
