"""Named arrays with attributes, in an HDF5 file or in memory."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, reason
from ..parallel.backend import Array


class Arrays(dict[str, Any]):
    """Stands in for an open HDF5 file. Keys are the datasets' full paths."""

    def __init__(self) -> None:
        super().__init__()
        self.attrs: dict[str, Any] = {}
        self.series: set[str] = set()  # the datasets with one entry for each time


Origin = Path | Arrays


def label(origin: Origin) -> str:
    return "arrays" if isinstance(origin, Arrays) else str(origin)


def open_file(path: Path, mode: str, **keywords: Any) -> Any:
    """An h5py.File, also where the file system has no locks, as under NFS and Cray DVS."""
    try:
        return h5py.File(path, mode, **keywords)
    except OSError as error:
        # The second is what HDF5 says if this process has the file open without a lock already.
        if not any(words in str(error).lower() for words in ("unable to lock", "locking flag values")):
            raise
        if f"errno = {errno.EAGAIN}," in str(error):
            raise InputError(f"{path}: another program has it open, and locks it") from None
    return h5py.File(path, mode, locking=False, **keywords)


@contextmanager
def opened(origin: Origin) -> Iterator[Any]:
    """Open for reading on this rank alone."""
    if isinstance(origin, Arrays):
        yield origin
        return
    if not origin.is_file():
        raise InputError(f"{origin}: {'is a folder' if origin.is_dir() else 'no such file'}")
    try:
        file = open_file(origin, "r")
    except OSError as error:
        raise InputError(f"{origin}: cannot be read as HDF5 ({reason(error)})") from None
    with file:
        yield file


def _below(group: Any, above: tuple[Any, ...]) -> Iterator[str]:
    for name in sorted(group):
        if isinstance(item := group.get(name), h5py.Dataset):
            yield name
        elif isinstance(item, h5py.Group) and item not in (*above, group):
            yield from (f"{name}/{each}" for each in _below(item, (*above, group)))


def dataset_names(data: Any) -> list[str]:
    """Also those that are reached through links, which h5py's own walk passes over."""
    return sorted(data) if isinstance(data, Arrays) else [*_below(data, ())]


def check_links(data: Any, names: Sequence[str], depth: int = 2) -> None:
    """Refuse a link under one of these names that leads nowhere, since its term would be left out unnoticed."""
    for name in () if isinstance(data, Arrays) else {*names} & {*data}:
        if (item := data.get(name)) is None:
            link = data.get(name, getlink=True)
            raise InputError(f"{name}: is a link to {getattr(link, 'filename', link.path)}, which cannot be opened")
        if isinstance(item, h5py.Group) and depth:
            check_links(item, [*item], depth - 1)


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
