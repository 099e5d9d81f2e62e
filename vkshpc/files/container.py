"""Named arrays with attributes, in an HDF5 file or in memory, and the formats that they declare."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..lattice.grid import AXIS_NAMES, Grid
from ..lattice.interaction import Interaction
from ..parallel.backend import Array

TRACE, RESULT, CHECKPOINT, SPECTRUM = "vkshpc-trace", "vkshpc-result", "vkshpc-checkpoint", "vkshpc-spectrum"
VERSIONS = {TRACE: 1, RESULT: 1, CHECKPOINT: 2, SPECTRUM: 1}
SPINS = ("up", "down")
NOISES = ("relative_noise", "absolute_noise")


class Arrays(dict[str, Any]):
    """Stands in for an open HDF5 file. Keys are the datasets' full paths."""

    def __init__(self) -> None:
        super().__init__()
        self.attrs: dict[str, Any] = {}
        self.series: set[str] = set()  # the datasets with one entry for each time


Origin = Path | Arrays


def reason(error: Exception) -> str:
    """An I/O error in few words; HDF5's own run to several lines."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else " ".join(str(error).split())[:200]


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Start the message of bad input found in this block with the file's name."""
    try:
        yield
    except InputError as error:
        raise error if str(error).startswith(f"{name}: ") else InputError(f"{name}: {error}") from None


def label(origin: Origin) -> str:
    return "arrays" if isinstance(origin, Arrays) else str(origin)


@contextmanager
def opened(origin: Origin) -> Iterator[Any]:
    """Open for reading on this rank alone."""
    if isinstance(origin, Arrays):
        yield origin
        return
    if not origin.is_file():
        raise InputError(f"{origin}: {'is a folder' if origin.is_dir() else 'no such file'}")
    try:
        file = h5py.File(origin, "r")
    except OSError as error:
        raise InputError(f"{origin}: cannot be read as HDF5 ({reason(error)})") from None
    with file:
        yield file


def dataset_names(data: Any) -> list[str]:
    if isinstance(data, Arrays):
        return sorted(data)
    names: list[str] = []
    data.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    return names


def attribute(data: Any, name: str, default: Any = None) -> Any:
    """An attribute as a plain value, also where another writer stored bytes or a one-element array."""
    value = data.attrs.get(name, default)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace").strip("\0 ") if isinstance(value, bytes) else value


def number_attribute(data: Any, name: str, default: float) -> float:
    value = attribute(data, name, default)
    if not isinstance(value, int | float) or not np.isfinite(value):
        raise InputError(f"attribute '{name}' must be a number, not {value!r}")
    return float(value)


def stamp(kind: str) -> dict[str, Any]:
    return {"format": kind, "version": VERSIONS[kind]}


def check_format(data: Any, *kinds: str) -> str:
    kind, version = attribute(data, "format"), attribute(data, "version")
    if not isinstance(kind, str) or kind not in kinds:
        found = "is missing" if kind is None else f"is '{kind}'"
        raise InputError(f"attribute 'format' {found}, and must be {' or '.join(map(repr, kinds))}")
    if not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"attribute 'version' must be a whole number from 1, not {version!r}")
    if version > VERSIONS[kind]:
        raise InputError(f"format version {version} is newer than this vkshpc reads ({VERSIONS[kind]}); upgrade vkshpc")
    return kind


def dataset(data: Any, name: str, *shapes: tuple[int, ...], kinds: str = "fiu") -> Any:
    """A dataset that must exist, hold numbers, and have one of `shapes` if any are given."""
    found = data.get(name)
    if getattr(found, "shape", None) is None:
        raise InputError(f"dataset '{name}' is missing")
    if found.dtype.kind not in kinds:
        raise InputError(f"{name}: holds {found.dtype}, not {'' if 'c' in kinds else 'real '}numbers")
    if shapes and found.shape not in shapes:
        raise InputError(f"{name}: has shape {found.shape}, and must have shape {' or '.join(map(str, shapes))}")
    return found


def vector(data: Any, name: str) -> Array:
    found = dataset(data, name)
    if len(found.shape) != 1 or not 0 < found.shape[0] <= 10**8:
        raise InputError(f"{name}: has shape {found.shape}, and must be a list of numbers")
    values = np.array(found[...], float)
    if not np.isfinite(values).all():
        raise InputError(f"{name}: holds NaN or infinity at index {np.argmin(np.isfinite(values))}")
    return values


def read_grid(data: Any) -> Grid:
    dimension = max((k + 1 for k, name in enumerate(AXIS_NAMES) if f"grid/{name}" in data), default=1)
    axes = tuple(vector(data, f"grid/{name}") for name in AXIS_NAMES[:dimension])
    return Grid(axes, str(attribute(data, "kinetic", "sinc")))


def grid_datasets(grid: Grid) -> dict[str, Array]:
    return {f"grid/{name}": axis for name, axis in zip(AXIS_NAMES, grid.axes, strict=False)}


def read_interaction(data: Any) -> Interaction | None:
    if (form := attribute(data, "interaction")) is None:
        return None
    return Interaction(str(form), number_attribute(data, "softening", 1.0), number_attribute(data, "strength", 1.0))


def interaction_attributes(interaction: Interaction | None) -> dict[str, Any]:
    if interaction is None:
        return {}
    return {"interaction": interaction.form, "softening": interaction.softening, "strength": interaction.strength}


def noise_attributes(*levels: Any) -> dict[str, float]:
    """A stated noise: relative to the density, and to its peak."""
    for name, level in zip(NOISES, levels, strict=True):
        if not isinstance(level, Real) or not 0 <= float(level) <= 0.1:
            raise InputError(f"{name}: must be a standard deviation from 0 to 0.1, not {level!r}")
    return {name: float(level) for name, level in zip(NOISES, levels, strict=True) if level}


def channel_prefixes(data: Any) -> list[str]:
    """Where each spin channel's datasets are: "" without spin, or "up/" and "down/"."""
    return [f"{spin}/" for spin in SPINS if f"{spin}/density" in data] or [""]
