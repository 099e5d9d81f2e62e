"""Checksums of a file's datasets, which do not depend on how many ranks wrote or read them.

A dataset's checksum is the sum of its values' bits, each times 2 i + 1 for its place i in C order,
modulo 2^64. Odd factors can be inverted, so a change to one value always shows.
"""

import json
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, reason
from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..parallel.team import Team
from .hdf5 import attribute, dataset_names, opened

CHECKSUMS = "checksums"
MODULUS = 2**64
SLAB_VALUES = 2**20


def _words(values: Array) -> Array:
    if values.dtype.kind == "c":
        return _words(values.real) + np.uint64(3) * _words(values.imag)
    bits = np.ascontiguousarray(values, float).view(np.uint64)
    # Without this, two changes of sign would cancel.
    return bits ^ (bits >> np.uint64(31))


def _weighted(words: Array, places: Array, offset: int) -> int:
    return (2 * int(np.einsum("i,i", words, places)) + (2 * offset + 1) * int(words.sum())) % MODULUS


def of_blocks(layout: Layout, blocks: Array, before: int) -> int:
    """This rank's share for stacked fields that follow `before` others."""
    places = layout.places.view(np.uint64).ravel()
    fields = blocks.reshape(prod(blocks.shape[: blocks.ndim - len(layout.shape)]), layout.local_size)
    return sum(_weighted(_words(field), places, k * prod(layout.shape)) for k, field in enumerate(fields, before))


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[tuple[Any, ...], int]]:
    """Contiguous pieces of a dataset, each with the place of its first value."""
    if prod(shape) <= SLAB_VALUES:
        yield (), 0
        return
    axis = next(k for k in range(len(shape)) if prod(shape[k + 1 :]) <= SLAB_VALUES)
    inner = prod(shape[axis + 1 :])
    for count, leading in enumerate(np.ndindex(*shape[:axis])):
        for first in range(0, shape[axis], step := SLAB_VALUES // inner):
            yield (*leading, slice(first, first + step)), (count * shape[axis] + first) * inner


def _of_dataset(dataset: Any, rank: int = 0, ranks: int = 1) -> int:
    total = 0
    for region, offset in list(_slabs(dataset.shape))[rank::ranks]:
        words = _words(np.atleast_1d(dataset[region])).ravel()
        total += _weighted(words, np.arange(len(words), dtype=np.uint64), offset)
    return total


def _of_attribute(data: Any, name: str) -> int:
    return zlib.crc32(json.dumps(attribute(data, name), default=str).encode())


def seal(file: Any, known: dict[str, int]) -> None:
    """Store the checksums of all datasets and attributes. Those not `known` are read back."""
    sums = {name: known[name] if name in known else _of_dataset(file[name]) for name in dataset_names(file)}
    sums |= {f"@{name}": _of_attribute(file, name) for name in file.attrs if name != CHECKSUMS}
    file.attrs[CHECKSUMS] = json.dumps({name: f"{total % MODULUS:x}" for name, total in sums.items()})


def check_seal(team: Team, path: Path) -> None:
    """Raise InputError on all ranks if a file has changed since it was sealed. Older files have no seal."""
    advice = "pass --overwrite to start afresh"
    shares: dict[str, int] = {}
    unreadable = team.together(lambda error: InputError(f"{path}: is damaged ({reason(error)}); {advice}"))
    with unreadable, opened(path) as data:
        stored = {name: int(total, 16) for name, total in json.loads(attribute(data, CHECKSUMS, "{}")).items()}
        for name in stored:
            if name.startswith("@"):
                shares[name] = 0 if team.rank else _of_attribute(data, name[1:])
            else:
                shares[name] = _of_dataset(data[name], team.rank, team.size)
    everyone = team.collect(shares)
    for name, total in stored.items():
        if sum(each[name] for each in everyone) % MODULUS != total:
            raise InputError(f"{path}: is damaged: '{name.lstrip('@')}' does not match its checksum; {advice}")
