"""Collective HDF5 transfers. h5py's own slicing skips empty blocks, and the other ranks would hang."""

import os
from typing import Any

import h5py

from ..parallel.backend import Array
from ..parallel.team import Team


def collective(team: Team) -> bool:
    """Whether files go through MPI-IO. VKSHPC_SERIAL_HDF5=1 turns that off."""
    possible = team.size > 1 and h5py.get_config().mpi and os.environ.get("VKSHPC_SERIAL_HDF5", "0") == "0"
    return not team.max(int(not possible))


def transfer(dataset: Any, region: tuple[slice, ...], values: Array, write: bool) -> None:
    """Move contiguous `values` to or from a region of the dataset. Every rank must call this."""
    # Unless the two spaces have the same shape, HDF5 matches their values with the chunks one by one.
    in_file, in_memory = dataset.id.get_space(), h5py.h5s.create_simple(tuple(max(size, 1) for size in values.shape))
    if values.size:
        in_file.select_hyperslab(tuple(part.start for part in region), tuple(part.stop - part.start for part in region))
    else:
        in_file.select_none()
        in_memory.select_none()
    mode = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    mode.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    (dataset.id.write if write else dataset.id.read)(in_memory, in_file, values, dxpl=mode)
