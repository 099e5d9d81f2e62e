"""Where output goes, frame by frame: an HDF5 file, or arrays in memory.

Fields are distributed blocks. Everything else is small, and the same on all ranks.
"""

import errno
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import VkshpcError
from ..parallel.backend import Array, logged
from ..parallel.layout import Layout
from .block_reader import run_length
from .checksums import of_blocks, seal
from .collective import collective, transfer
from .hdf5 import Arrays, open_file
from .outputs import sync, write_failure
from .packing import packed, slab_shape

# MPI counts in 32 bits, and HDF5 limits a chunk to 4 GiB.
LARGEST_PIECE = 2**30
# Small rows share a chunk of up to this size.
ROW_BYTES = 2**13
# The disk is handed at least so much at a time.
BEHIND_BYTES = 2**22


def chunk_shape(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """One frame of a series, or where that is too large, one of its components, planes or lines."""
    axis = next(k for k in range(1, len(shape) + 1) if prod(shape[k:]) * itemsize <= LARGEST_PIECE)
    return (1,) * axis + shape[axis:]


def _pieces(blocks: Array) -> list[Array]:
    data = blocks.reshape(-1).view(np.uint8)
    return [data[first : first + LARGEST_PIECE] for first in range(0, len(data), LARGEST_PIECE)]


class Store(ABC):
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.attrs: dict[str, Any] = {}
        self.small: dict[str, Any] = {}
        self.rows: dict[str, list[Any]] = defaultdict(list)

    @abstractmethod
    def put_field(self, name: str, blocks: Array, layout: Layout | None = None) -> None:
        """Store a field, or a stack of them, once. It may have a layout of its own."""

    @abstractmethod
    def append_field(self, name: str, blocks: Array) -> None:
        """Add one frame to a series of fields."""


class MemoryStore(Store):
    """Gathers whole arrays on every rank, so it suits small grids only."""

    def put_field(self, name: str, blocks: Array, layout: Layout | None = None) -> None:
        self.small[name] = np.array((layout or self.layout).gather(blocks))

    def append_field(self, name: str, blocks: Array) -> None:
        self.rows[name].append(np.array(self.layout.gather(blocks)))

    def arrays(self) -> Arrays:
        arrays = Arrays()
        arrays.update({name: np.asarray(values) for name, values in (self.small | self.rows).items()})
        arrays.attrs.update(self.attrs)
        arrays.series.update(self.rows)
        return arrays


class FileStore(Store):
    """Writes collectively with MPI h5py. With serial h5py, rank 0 writes one rank's block at a time.

    A store that `packs` compresses its series of fields on all ranks, and rank 0 writes them with either h5py.

    Disk space is reserved before each write. HDF5 does not recover from a failed write, and under
    MPI-IO it may not even notice one.
    """

    HEADROOM = 2**17

    def __init__(self, layout: Layout, path: Path, packs: bool = False) -> None:
        super().__init__(layout)
        self.path, self._team = path, layout.team
        self._packs, self._collective = packs, not packs and collective(self._team)
        self._pending: dict[str, list[Array]] = defaultdict(list)
        self._lengths: dict[str, int] = defaultdict(int)
        self._sums: dict[str, int] = defaultdict(int)
        self._file: Any = None
        self._datasets: dict[str, Any] = {}
        self._reserved = self._sent = 0
        self._team.on_root(self._make_room, self._failure)
        with self._team.together(self._failure):
            if self._collective:
                self._file = h5py.File(path, "w", driver="mpio", comm=self._team.comm)
            elif self._team.rank == 0:
                self._file = open_file(path, "w", rdcc_nbytes=0)
        self._reserve(self.HEADROOM)

    def _make_room(self) -> None:
        self.path.unlink(missing_ok=True)  # A run that was taken over may still write to the old file.
        self.path.write_bytes(bytes(self.HEADROOM))

    def _failure(self, error: Exception) -> VkshpcError:
        return write_failure(self.path, error)

    def _reserve(self, size: int) -> None:
        with self._team.together(self._failure):
            if self._team.rank == 0 and hasattr(os, "posix_fallocate"):
                with open(self.path, "r+b") as file:
                    try:
                        os.posix_fallocate(file.fileno(), self._reserved, size)
                    except OSError as error:
                        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                            raise
                    self._write_behind(file.fileno())
        self._reserved += size

    def _write_behind(self, descriptor: int) -> None:
        """Have the system start to write what it holds of the file, so that the disk works while the steps go on."""
        if self._reserved - self._sent >= BEHIND_BYTES:
            with suppress(OSError):
                os.posix_fadvise(descriptor, self._sent, self._reserved - self._sent, os.POSIX_FADV_DONTNEED)
            self._sent = self._reserved

    def put_field(self, name: str, blocks: Array, layout: Layout | None = None) -> None:
        self._write(name, layout or self.layout, blocks, None)

    def append_field(self, name: str, blocks: Array) -> None:
        self._pending[name].append(blocks)
        if len(self._pending[name]) == run_length(self.layout):
            self._flush(name)

    def _flush(self, name: str) -> None:
        pending = self._pending.pop(name)
        frames = np.array(pending) if len(pending) > 1 else pending[0][None]
        self._write(name, self.layout, frames, self._lengths[name])
        self._lengths[name] += len(frames)

    @logged("VksWrite")
    def _write(self, name: str, layout: Layout, blocks: Array, first: int | None) -> None:
        """Write a whole dataset, or frames of a series from `first` on."""
        team = self._team
        stack = blocks.shape[: blocks.ndim - len(layout.shape)]
        shape, leading = stack + layout.shape, [slice(0, length) for length in stack]
        self._sums[name] += of_blocks(layout, blocks, (first or 0) * prod(stack[1:]))
        if self._packs and first is not None:
            self._write_packed(name, shape, blocks, first)
            return
        # Each chunk takes some room in the index too.
        chunks = prod(shape) // prod(chunk_shape(shape, blocks.itemsize))
        self._reserve(prod(shape) * blocks.itemsize + 256 * chunks + (0 if first else 8192))
        dataset: Any = None
        with team.together(self._failure):
            if self._file is not None:
                dataset = self._dataset(name, shape, blocks.dtype, first)
        if first is not None:
            leading[0] = slice(first, first + len(blocks))
        with team.together(self._failure):
            if self._collective:
                transfer(dataset, (*leading, *layout.block), np.ascontiguousarray(blocks), write=True)
            else:
                self._write_through_root(dataset, layout, leading, np.ascontiguousarray(blocks))

    def _write_packed(self, name: str, shape: tuple[int, ...], frames: Array, first: int) -> None:
        chunks, slab = packed(self.layout, frames, first), slab_shape(self.layout)
        self._reserve(sum(len(data) + 256 for _, data in chunks) + (0 if first else 8192))
        filters = {"chunks": (1,) * (len(shape) - len(slab)) + slab, "shuffle": True, "compression": 1}
        with self._team.together(self._failure):
            dataset = self._dataset(name, shape, frames.dtype, first, **filters) if self._file is not None else None
            for offset, data in chunks:
                dataset.id.write_direct_chunk(offset, data)  # type: ignore[union-attr]

    def _dataset(self, name: str, shape: tuple[int, ...], dtype: Any, first: int | None, **filters: Any) -> Any:
        if first:
            self._datasets[name].id.set_extent((first + shape[0], *shape[1:]))
            return self._datasets[name]
        series = {"maxshape": (None, *shape[1:]), "chunks": chunk_shape(shape, dtype.itemsize)} | filters
        dataset = self._file.create_dataset(name, shape, dtype, **({} if first is None else series))
        dataset.attrs["on_grid"] = 1
        self._datasets[name] = dataset
        return dataset

    def _write_through_root(self, dataset: Any, layout: Layout, leading: list[slice], blocks: Array) -> None:
        team = self._team
        if team.rank:
            team.comm.Recv(np.empty(0), source=0)
            for piece in _pieces(blocks):
                team.comm.Send(piece, dest=0)
            return
        problem: Exception | None = None
        for rank in range(team.size):
            region = (*leading, *layout.block_of(rank))
            if rank:
                # Asking for each block in turn keeps MPI from buffering all of them here.
                team.comm.Send(np.empty(0), dest=rank)
                blocks = np.empty([part.stop - part.start for part in region], blocks.dtype)
                for piece in _pieces(blocks):
                    team.comm.Recv(piece, source=rank)
            try:
                if blocks.size:
                    dataset[region] = blocks
            except Exception as error:
                problem = error
        if problem:
            raise problem

    @logged("VksWrite")
    def close(self, annotate: Callable[[Any], None] = lambda file: None) -> None:
        """Complete the file, and wait until it is on disk. `annotate` has the last word, on rank 0."""
        for name in list(self._pending):
            self._flush(name)
        self._reserve(sum(np.asarray(values).nbytes + 16384 for values in (self.small | self.rows).values()) + 32768)
        self._reserve(
            sum(256 * len(rows) for rows in self.rows.values() if np.asarray(rows[0]).nbytes > ROW_BYTES // 16) + 1
        )
        with self._team.together(self._failure):
            if self._file is not None:
                self._file.flush()
                self._file.close()
            self._file = None
        everyone = self._team.collect(dict(self._sums))
        sums = {name: sum(each[name] for each in everyone) for name in self._sums}
        self._team.on_root(lambda: self._write_small(annotate, sums), self._failure)

    def _write_small(self, annotate: Callable[[Any], None], sums: dict[str, int]) -> None:
        with open_file(self.path, "r+") as file:
            file.attrs.update(self.attrs)
            for name, values in self.small.items():
                file[name] = values
            for name, rows in self.rows.items():
                series = np.array(rows)
                chunks = (int(np.clip(ROW_BYTES // series[0].nbytes, 1, 128)), *series.shape[1:])
                file.create_dataset(name, data=series, maxshape=(None, *series.shape[1:]), chunks=chunks)
            annotate(file)
            shortened = [name for name, length in self._lengths.items() if len(file[name]) != length]
            seal(file, {name: total for name, total in sums.items() if name not in shortened})
        sync(self.path)

    def abandon(self) -> None:
        if self._file is not None:
            with suppress(Exception):
                self._file.close()
            self._file = None
