"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from ..errors import InputError, reason
from ..lattice.grid import AXIS_NAMES
from ..parallel.backend import Array
from .snapshot import Snapshot, check_size

DENSITY_NAMES, TIME_NAMES = ("density", "n", "rho"), ("time", "t", "times")
LARGEST_ARCHIVE = 2**33


def _check_header(file: IO[bytes], size: int, where: str) -> None:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.kind not in "fiu":
        raise InputError(f"{where}: holds {dtype}, not real numbers")
    if prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(f"{where}: is truncated: its header claims shape {shape}, more than its {size} bytes hold")
    file.seek(0)


def _archive(path: Path) -> tuple[dict[str, Array], list[str]]:
    """The arrays that mean something here, and the names of the others."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        known = (*DENSITY_NAMES, *TIME_NAMES, *AXIS_NAMES, "v_ext", "occupations")
        if len(members) == 1:
            members = {"density": next(iter(members.values()))}
        if sum(member.file_size for member in members.values()) > LARGEST_ARCHIVE:
            raise InputError(f"{path}: unpacks to more than 8 GiB; save the density as .npy, which is streamed")
        arrays = {}
        for name in (name for name in members if name in known):
            with archive.open(members[name]) as file:
                _check_header(file, members[name].file_size, f"{path}, array '{name}'")
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays, [name for name in members if name not in known]


def read_numpy(path: Path, dimension: int | None, one_frame: bool) -> Iterator[Snapshot]:
    """The first axis counts frames, unless `dimension`, the coordinates or `one_frame` say that it is space."""
    try:
        if path.suffix.lower() == ".npz":
            arrays, unused = _archive(path)
        else:
            with open(path, "rb") as file:
                _check_header(file, path.stat().st_size, str(path))
            arrays, unused = {"density": np.load(path, mmap_mode="r")}, []
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is truncated, or not a NumPy file ({reason(error)})") from None
    density = next((arrays[name] for name in DENSITY_NAMES if name in arrays), None)
    if density is None:
        raise InputError(
            f"{path}: has no array named {' or '.join(DENSITY_NAMES)}; it has {', '.join([*arrays, *unused])}"
        )
    times = next((arrays[name].ravel() for name in TIME_NAMES if name in arrays), None)
    axes = tuple(np.array(arrays[name], float).ravel() for name in AXIS_NAMES if name in arrays) or None
    dimension = len(axes) if axes else dimension or max(1, density.ndim - (not one_frame))
    frames = density[None] if density.ndim == dimension else density
    if frames.ndim != dimension + 1 or dimension > 3 or not frames.size:
        raise InputError(
            f"{path}: has shape {density.shape}, which is not (frames, *grid) for a {min(dimension, 3)}D grid"
        )
    if times is not None and len(times) != len(frames):
        raise InputError(f"{path}: has {len(times)} times for {len(frames)} frames; the first axis must count frames")
    check_size(frames.shape[1:], str(path))
    extras: dict[str, Array] = {name: arrays[name] for name in ("v_ext", "occupations") if name in arrays}
    notes = [f"{path}: not used: {', '.join(unused)}"] if unused else []
    for k, frame in enumerate(frames):
        time = None if times is None else float(times[k])
        yield Snapshot(f"{path}, frame {k}", np.array(frame, float), axes, time, notes=notes, extras=extras)
