"""The transpose that gives each rank whole grid lines along one axis."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from .backend import MPI, Array, logged
from .team import Team


def even_split(length: int, parts: int) -> Array:
    """The `parts` + 1 bounds of near-equal ranges; the last ranges are empty if parts > length."""
    index = np.arange(parts + 1)
    return index * (length // parts) + np.minimum(index, length % parts)


class Pencil:
    """An all-to-all among the ranks whose blocks differ along one axis only.

    A block is seen as (before, part of the axis, after). The exchange gives (before, whole axis,
    part of after). Lines are independent, so `after` is split as one flat range.
    """

    def __init__(self, team: Team, comm: Any, bounds: Array, after: int) -> None:
        self._team, self.comm, self._after = team, comm, after
        self._bounds = [int(bound) for bound in bounds]
        self._shares = [int(bound) for bound in even_split(after, comm.size)]
        self.length: int = self._bounds[-1]
        self._part: int = self._bounds[comm.rank + 1] - self._bounds[comm.rank]
        self.share: int = self._shares[comm.rank + 1] - self._shares[comm.rank]
        self._plans: dict[int, tuple[list[Any], list[Any]]] = {}

    def to_lines(self, blocks: Array, before: int) -> Array:
        lines = np.empty((before, self.length, self.share))
        block_side, line_side = self._plan(before)
        self._exchange(np.ascontiguousarray(blocks, float), block_side, lines, line_side)
        return lines

    def to_blocks(self, lines: Array, shape: tuple[int, ...]) -> Array:
        blocks = np.empty(shape)
        assert prod(shape) == len(lines) * self._part * self._after
        block_side, line_side = self._plan(len(lines))
        self._exchange(np.ascontiguousarray(lines, float), line_side, blocks, block_side)
        return blocks

    @logged("VksTranspose")
    def _exchange(self, source: Array, sent: list[Any], target: Array, received: list[Any]) -> None:
        self.comm.Alltoallw([source, *sent], [target, *received])
        for rank, (count, datatype) in enumerate(zip(sent[0][0], sent[1], strict=True)):
            if count and rank != self.comm.rank:
                self._team.work.messages += 1
                self._team.work.bytes += datatype.size

    def _plan(self, before: int) -> tuple[list[Any], list[Any]]:
        if before not in self._plans:
            columns = zip(self._shares, self._shares[1:], strict=False)
            rows = zip(self._bounds, self._bounds[1:], strict=False)
            self._plans[before] = (
                self._strided([(before * self._part, end - at, self._after, at) for at, end in columns]),
                self._strided(
                    [(before, (end - at) * self.share, self.length * self.share, at * self.share) for at, end in rows]
                ),
            )
        return self._plans[before]

    def _strided(self, pieces: list[tuple[int, int, int, int]]) -> list[Any]:
        """Counts, displacements and types for one (runs, run length, stride, start) a rank."""
        types = [MPI.DOUBLE.Create_vector(*piece[:3]).Commit() for piece in pieces]
        for datatype in types:
            self._team.cleanup.callback(datatype.Free)
        counts = [int(datatype.size > 0) for datatype in types]
        return [(counts, [8 * piece[3] * count for piece, count in zip(pieces, counts, strict=True)]), types]
