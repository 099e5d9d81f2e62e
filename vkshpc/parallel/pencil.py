"""The transpose that gives each rank whole grid lines along one axis."""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from .backend import MPI, Array, logged
from .team import Team


def even_split(length: int, parts: int) -> Array:
    """The `parts` + 1 bounds of near-equal ranges; the last ranges are empty if parts > length."""
    index = np.arange(parts + 1)
    return index * (length // parts) + np.minimum(index, length % parts)


def _precision(values: Array) -> type:
    return np.float32 if values.dtype == np.float32 else float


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
        self._plans: dict[tuple[int, Any], tuple[list[Any], list[Any]]] = {}

    def to_lines(self, blocks: Array, before: int) -> Array:
        lines: Array = np.empty((before, self.length, self.share), _precision(blocks))
        block_side, line_side = self._plan(before, lines.dtype)
        self._exchange(np.ascontiguousarray(blocks, lines.dtype), block_side, lines, line_side)
        return lines

    def to_blocks(self, lines: Array, shape: tuple[int, ...]) -> Array:
        blocks: Array = np.empty(shape, _precision(lines))
        assert prod(shape) == len(lines) * self._part * self._after
        block_side, line_side = self._plan(len(lines), blocks.dtype)
        self._exchange(np.ascontiguousarray(lines, blocks.dtype), line_side, blocks, block_side)
        return blocks

    @logged("VksTranspose")
    def _exchange(self, source: Array, sent: list[Any], target: Array, received: list[Any]) -> None:
        self.comm.Alltoallw([source, *sent], [target, *received])
        for rank, (count, datatype) in enumerate(zip(sent[0][0], sent[1], strict=True)):
            if count and rank != self.comm.rank:
                self._team.work.messages += 1
                self._team.work.bytes += datatype.size

    def _plan(self, before: int, dtype: Any) -> tuple[list[Any], list[Any]]:
        if (before, dtype) not in self._plans:
            kind = MPI.FLOAT if dtype == np.float32 else MPI.DOUBLE
            columns = [(before * self._part, end - at, self._after, at) for at, end in pairwise(self._shares)]
            whole, share = self.length * self.share, self.share
            rows = [(before, (end - at) * share, whole, at * share) for at, end in pairwise(self._bounds)]
            self._plans[before, dtype] = self._strided(columns, kind), self._strided(rows, kind)
        return self._plans[before, dtype]

    def _strided(self, pieces: list[tuple[int, int, int, int]], kind: Any) -> list[Any]:
        """Counts, displacements and types for one (runs, run length, stride, start) a rank."""
        types = [kind.Create_vector(*piece[:3]).Commit() for piece in pieces]
        for datatype in types:
            self._team.cleanup.callback(datatype.Free)
        counts = [int(datatype.size > 0) for datatype in types]
        return [(counts, [kind.size * piece[3] * count for piece, count in zip(pieces, counts, strict=True)]), types]
