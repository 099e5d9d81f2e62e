"""The planes beside a block along a split axis, which a PETSc star forest fetches from the ranks that hold them."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from .backend import MPI, Array, PETSc, logged
from .team import Team


class Halo:
    """For the ranks of `comm`, whose blocks have these `bounds` along an axis of an open box.

    `planes` are the indices, within `reach` of this rank's block, that other ranks hold. Where blocks are thinner than
    the reach, they come from several ranks on a side.
    """

    def __init__(self, team: Team, comm: Any, bounds: Array, reach: int) -> None:
        def beside(rank: int) -> Array:
            start, stop = bounds[rank : rank + 2]
            near = np.r_[max(start - reach, 0) : start, stop : min(stop + reach, bounds[-1])]
            return near[: len(near) * (stop > start)]

        def owners(planes: Array) -> Array:
            return np.searchsorted(bounds, planes, side="right") - 1

        wanted = [beside(rank) for rank in range(comm.size)]
        self._team, self.planes, offered = team, wanted[comm.rank], np.unique(np.concatenate(wanted))
        #: The planes of this rank's block that are within reach of another's.
        self.edges = offered[owners(offered) == comm.rank] - bounds[comm.rank]
        taken = [int((owners(each) == comm.rank).sum()) for each in wanted]
        self._messages, self._sent = int(np.count_nonzero(taken)), sum(taken)
        holders = owners(self.planes)
        roots = np.searchsorted(offered, self.planes) - np.searchsorted(offered, bounds[holders])
        self._forest = team.own(PETSc.SF().create(comm))
        self._forest.setGraph(len(self.edges), None, np.column_stack([holders, roots]).astype(PETSc.IntType).ravel())
        self._units: dict[int, Any] = {}

    def _unit(self, size: int) -> Any:
        """A plane of so many bytes. The forest keeps a copy of the type."""
        if size not in self._units:
            self._units[size] = MPI.FLOAT.Create_contiguous(size // 4).Commit()
            self._team.cleanup.callback(self._units[size].Free)
        return self._units[size]

    def __call__(self, lines: Array) -> Array:
        """From this rank's part of lines (before, part, after) to their values beside it: (planes, before, after)."""
        return self.begin(lines)()

    def begin(self, lines: Array) -> Callable[[], Array]:
        """The same in two halves, so that the planes travel while the rank computes. The result waits for them."""
        own = np.ascontiguousarray(lines.swapaxes(0, 1)[self.edges])
        theirs = np.empty((len(self.planes), *own.shape[1:]), lines.dtype)
        if size := prod(own.shape[1:]) * own.itemsize:
            self._forest.bcastBegin(self._unit(size), own, theirs, MPI.REPLACE)
            self._team.work.messages += self._messages
            self._team.work.bytes += self._sent * size

        @logged("VksHalo")
        def wait() -> Array:
            if size:
                self._forest.bcastEnd(self._unit(size), own, theirs, MPI.REPLACE)
            return theirs

        return wait
