"""Blocks with a margin of one site, which holds the values of the neighbouring ones."""

from __future__ import annotations

import numpy as np

from .backend import MPI, Array
from .layout import Layout


def fill_margins(padded: Array, periodic: bool, layout: Layout | None = None) -> Array:
    """Without a `layout`, the array is the whole grid. No block may be empty. Beyond an open box nothing changes."""
    pencils = {} if layout is None else layout.pencils
    for axis in range(padded.ndim) if periodic else pencils:
        planes = padded.swapaxes(0, axis)
        if axis not in pencils:
            planes[0], planes[-1] = planes[-2], planes[1]
            continue
        comm = pencils[axis].comm
        below, above = ((comm.rank + way) % comm.size for way in (-1, 1))
        if not periodic:
            below, above = below if comm.rank else MPI.PROC_NULL, above or MPI.PROC_NULL
        for sent, to, filled, source in ((1, below, -1, above), (-2, above, 0, below)):
            outgoing, received = (np.array(planes[k], order="C", ndmin=1) for k in (sent, filled))
            comm.Sendrecv(outgoing, to, 0, received, source)
            planes[filled] = received.reshape(planes.shape[1:])
    return padded
