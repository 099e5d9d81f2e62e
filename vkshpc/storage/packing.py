"""Frames as chunks that HDF5's shuffle and deflate filters read. The ranks share the work of compressing them."""

from collections.abc import Iterator
from math import ceil, prod

import numpy as np
from isal import isal_zlib

from ..parallel.backend import Array
from ..parallel.layout import Layout

# A chunk has whole planes, and unless one plane is more, at most this many values. So it fits HDF5's cache.
CHUNK_VALUES = 2**17

Chunk = tuple[tuple[int, ...], bytes]


def slab_shape(layout: Layout) -> tuple[int, ...]:
    """The part of the grid in one chunk."""
    planes, others = int(layout.bounds[0][1]), layout.shape[1:]
    return ceil(planes / ceil(planes * prod(others) / CHUNK_VALUES)), *others


def _slabs(layout: Layout, blocks: Array) -> Iterator[tuple[int, Array]]:
    """This rank's share of the slabs, each with its first plane. `blocks` is (fields, *block)."""
    team, shape, (own, *others) = layout.team, slab_shape(layout), layout.block
    firsts = range(0, layout.shape[0], shape[0])
    parcels: list[list[tuple[int, tuple[slice, ...], Array]]] = [[] for _ in range(team.size)]
    for number, first in enumerate(firsts):
        if (low := max(first, own.start)) < (high := min(first + shape[0], own.stop)):
            part = first, (slice(low - first, high - first), *others), blocks[:, low - own.start : high - own.start]
            parcels[number * team.size // len(firsts)].append(part)
    mine, parcels[team.rank], slabs = parcels[team.rank], [], dict[int, Array]()
    for first, region, values in sum(team.comm.alltoall(parcels), mine) if team.size > 1 else mine:
        if first not in slabs:
            slabs[first] = np.zeros((len(blocks), *shape), blocks.dtype)
        slabs[first][(slice(None), *region)] = values
    return iter(slabs.items())


def packed(layout: Layout, frames: Array, before: int) -> list[Chunk]:
    """On rank 0, the offset and the bytes of each chunk of frames that follow `before` others."""
    stack, chunks = frames.shape[: frames.ndim - len(layout.shape)], []
    for first, slabs in _slabs(layout, frames.reshape(prod(stack), *layout.local_shape)):
        for (frame, *component), slab in zip(np.ndindex(*stack), slabs, strict=True):
            shuffled = np.ascontiguousarray(slab.reshape(-1).view(np.uint8).reshape(-1, slab.itemsize).T)
            offset = before + frame, *component, first, *[0] * (slab.ndim - 1)
            chunks.append((offset, isal_zlib.compress(shuffled, 1)))
    return (
        chunks if layout.team.size == 1 else [each for part in layout.team.comm.gather(chunks) or [] for each in part]
    )
