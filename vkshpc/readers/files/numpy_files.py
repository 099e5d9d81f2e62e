"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import zipfile
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError, reason
from ...parallel.backend import Array
from ...space.grid import AXIS_NAMES
from .snapshot import DENSITY_NAMES, TIME_NAMES, Hints, Snapshot, check_memory, check_size
from .text import unpacked
from .unit_names import split_unit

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


def _archive(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Array], dict[str, str], list[str]]:
    """The arrays that mean something here, the units in their names, and the names of the others."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if len(members) == 1:
            members = {wanted[0]: next(iter(members.values()))}
        if sum(member.file_size for member in members.values()) > LARGEST_ARCHIVE:
            raise InputError(f"{path}: unpacks to more than 8 GiB; save the density as .npy, which is streamed")
        kinds = dict.fromkeys(TIME_NAMES, "time") | dict.fromkeys(AXIS_NAMES, "length")
        kinds |= dict.fromkeys(("v_ext", "occupations"), "") | {name: kinds.get(name, "values") for name in wanted}
        arrays, stated, unused, size = dict[str, Array](), dict[str, str](), [], 0
        for full, member in sorted(members.items(), key=lambda item: item[0] not in kinds):
            name, unit = (full, None) if full in kinds else split_unit(full)
            if name not in kinds or name in arrays or (unit and not kinds[name]):
                unused.append(full)
                continue
            with archive.open(member) as file:
                _check_header(file, member.file_size, f"{path}, array '{full}'")
                check_memory((size := size + member.file_size) / 32, str(path))
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
            stated |= {kinds[name]: unit} if unit else {}
    return arrays, stated, unused


def load_arrays(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Array], dict[str, str], list[str]]:
    """As from an archive. A lone array has the first of the `wanted` names."""
    try:
        if path.suffix.lower() == ".npz":
            return _archive(path, wanted)
        with open(path, "rb") as file:
            _check_header(file, path.stat().st_size, str(path))
        return {wanted[0]: np.load(path, mmap_mode="r")}, {}, []
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        with unpacked(path) as raw:
            cause = (
                "is truncated or damaged" if raw.read(6).startswith((b"PK", b"\x93NUMPY")) else "is not a NumPy file"
            )
        raise InputError(f"{path}: {cause} ({reason(error)})") from None


def read_numpy(path: Path, hints: Hints) -> Iterator[Snapshot]:
    """The first axis counts frames, or if transposed the last, unless the coordinates or hints say it is space."""
    wanted = (hints.column,) if hints.column else tuple(dict.fromkeys((*hints.names, *DENSITY_NAMES)))
    arrays, stated, unused = load_arrays(path, wanted)
    if not (found := [name for name in wanted if name in arrays]):
        raise InputError(
            f"{path}: has no array named {' or '.join(wanted)}; it has {', '.join([*arrays, *unused])}. "
            "Choose one with --column"
        )
    density, unused = arrays[found[0]], [*unused, *found[1:]]
    times = next((arrays[name].ravel() for name in TIME_NAMES if name in arrays), None)
    axes = tuple(np.array(arrays[name], float).ravel() for name in AXIS_NAMES if name in arrays) or None
    dimension = len(axes) if axes else hints.dimension or max(1, density.ndim - (not hints.one_frame))
    notes = [f"{path}: not used: {', '.join(unused)}"] if unused else []
    if hints.transpose and density.ndim == dimension:
        notes.append(f"{path}: holds one frame, so --transpose is not used")
    elif hints.transpose:
        arrays |= {name: np.moveaxis(values, -1, 0) for name, values in arrays.items() if values.ndim > dimension}
        density = arrays[found[0]]
    frames = density[None] if density.ndim == dimension else density
    if frames.ndim != dimension + 1 or dimension > 3 or not frames.size:
        raise InputError(
            f"{path}: has shape {density.shape}, which is not (frames, *grid) for a {min(dimension, 3)}D grid"
        )
    if times is not None and len(times) != len(frames):
        raise InputError(
            f"{path}: has {len(times)} times for {len(frames)} frames; "
            "the first axis must count frames, or with --transpose the last"
        )
    check_size(frames.shape[1:], str(path))
    extras: dict[str, Array] = {name: arrays[name] for name in ("v_ext", "occupations") if name in arrays}
    for k, frame in enumerate(frames):
        time = None if times is None else float(times[k])
        yield Snapshot(f"{path}, frame {k}", np.array(frame, float), axes, time, stated, notes=notes, extras=extras)
