"""The sites beside a block, which other ranks hold."""

import numpy as np

from .backend import MPI, Array
from .layout import Layout


def planes_beside(layout: Layout, axis: int, planes: Array, periodic: bool) -> list[tuple[int, Array]]:
    """Along a split axis, which is the first of `planes`: each end (0 or -1) that has a neighbour, and its plane."""
    team, comm = layout.team, layout.pencils[axis].comm
    holders = min(comm.size, layout.shape[axis]) if len(planes) else 0  # The empty blocks are the last.
    beside, requests = [], []
    for end, other in ((0, comm.rank - 1), (-1, comm.rank + 1)):
        if holders and (periodic or 0 <= other < holders):
            own = np.array(planes[end], order="C", ndmin=1)
            beside.append((end, theirs := np.empty_like(own)))
            # The tags tell the two ends apart where both have the same neighbour.
            requests += [comm.Irecv(theirs, other % holders, 1 + end), comm.Isend(own, other % holders, -end)]
            team.work.messages += 1
            team.work.bytes += own.nbytes
    MPI.Request.Waitall(requests)
    return [(end, plane.reshape(planes.shape[1:])) for end, plane in beside]


def fill_margins(padded: Array, periodic: bool, layout: Layout | None = None) -> Array:
    """A margin is one site wide, and stays as it is beyond an open box. Without a `layout`, the grid is whole."""
    pencils = {} if layout is None else layout.pencils
    for axis in range(padded.ndim) if periodic else pencils:
        planes = padded.swapaxes(0, axis)
        if layout is not None and axis in pencils:
            for end, plane in planes_beside(layout, axis, planes[1:-1], periodic):
                planes[end] = plane
        else:
            planes[0], planes[-1] = planes[-2], planes[1]
    return padded
