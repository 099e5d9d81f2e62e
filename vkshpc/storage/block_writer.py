"""Where output goes, frame by frame: an HDF5 file, or arrays in memory.

Fields are distributed blocks. Everything else is small, and the same on all ranks.
"""

from __future__ import annotations

import errno
import os
from abc import ABC, abstractmethod
from collections import defaultdict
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
from .collective import collective, transfer
from .hdf5 import Arrays
from .outputs import sync, write_failure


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

    Disk space is reserved before each write. HDF5 does not recover from a failed write, and under
    MPI-IO it may not even notice one.
    """

    HEADROOM = 2**17

    def __init__(self, layout: Layout, path: Path) -> None:
        super().__init__(layout)
        self.path, self._team = path, layout.team
        self._collective = collective(self._team)
        self._pending: dict[str, list[Array]] = defaultdict(list)
        self._lengths: dict[str, int] = defaultdict(int)
        self._file: Any = None
        self._reserved = 0
        self._team.on_root(lambda: path.write_bytes(bytes(self.HEADROOM)), self._failure)
        with self._team.together(self._failure):
            if self._collective:
                self._file = h5py.File(path, "w", driver="mpio", comm=self._team.comm)
            elif self._team.rank == 0:
                self._file = h5py.File(path, "w", rdcc_nbytes=0)
        self._reserve(self.HEADROOM)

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
        self._reserved += size

    def put_field(self, name: str, blocks: Array, layout: Layout | None = None) -> None:
        self._write(name, layout or self.layout, blocks, None)

    def append_field(self, name: str, blocks: Array) -> None:
        self._pending[name].append(blocks)
        if len(self._pending[name]) == run_length(self.layout):
            self._flush(name)

    def _flush(self, name: str) -> None:
        frames = np.array(self._pending.pop(name))
        self._write(name, self.layout, frames, self._lengths[name])
        self._lengths[name] += len(frames)

    @logged("VksWrite")
    def _write(self, name: str, layout: Layout, blocks: Array, first: int | None) -> None:
        """Write a whole dataset, or frames of a series from `first` on."""
        team = self._team
        stack = blocks.shape[: blocks.ndim - len(layout.shape)]
        shape, leading = stack + layout.shape, [slice(0, length) for length in stack]
        # A series has one chunk a frame, and each chunk takes some room in the index too.
        self._reserve(prod(shape) * blocks.itemsize + 256 * prod(stack) + (0 if first else 8192))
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

    def _dataset(self, name: str, shape: tuple[int, ...], dtype: Any, first: int | None) -> Any:
        if first:
            dataset = self._file[name]
            dataset.resize(first + shape[0], axis=0)
            return dataset
        series = {} if first is None else {"maxshape": (None, *shape[1:]), "chunks": (1, *shape[1:])}
        dataset = self._file.create_dataset(name, shape, dtype, **series)
        dataset.attrs["on_grid"] = 1
        return dataset

    def _write_through_root(self, dataset: Any, layout: Layout, leading: list[slice], blocks: Array) -> None:
        team = self._team
        if team.rank:
            team.comm.Recv(np.empty(0), source=0)
            team.comm.Send(blocks.reshape(-1).view(np.uint8), dest=0)
            return
        problem: Exception | None = None
        for rank in range(team.size):
            region = (*leading, *layout.block_of(rank))
            if rank:
                # Asking for each block in turn keeps MPI from buffering all of them here.
                team.comm.Send(np.empty(0), dest=rank)
                blocks = np.empty([part.stop - part.start for part in region], blocks.dtype)
                team.comm.Recv(blocks.reshape(-1).view(np.uint8), source=rank)
            try:
                if blocks.size:
                    dataset[region] = blocks
            except Exception as error:
                problem = error
        if problem:
            raise problem

    @logged("VksWrite")
    def close(self) -> None:
        """Complete the file, and wait until it is on disk."""
        for name in list(self._pending):
            self._flush(name)
        self._reserve(sum(np.asarray(values).nbytes + 16384 for values in (self.small | self.rows).values()) + 16384)
        with self._team.together(self._failure):
            if self._file is not None:
                self._file.flush()
                self._file.close()
            self._file = None
        self._team.on_root(self._write_small, self._failure)

    def _write_small(self) -> None:
        with h5py.File(self.path, "r+") as file:
            file.attrs.update(self.attrs)
            for name, values in self.small.items():
                file[name] = values
            for name, rows in self.rows.items():
                series = np.array(rows)
                chunks = (128, *series.shape[1:])
                file.create_dataset(name, data=series, maxshape=(None, *series.shape[1:]), chunks=chunks)
        sync(self.path)

    def abandon(self) -> None:
        if self._file is not None:
            with suppress(Exception):
                self._file.close()
            self._file = None
