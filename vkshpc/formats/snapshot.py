"""One frame as another program wrote it, and the checks that all readers share."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import prod

import numpy as np

from ..errors import InputError
from ..inversion.target.rounding import rounding_of
from ..parallel.backend import Array

MOST_POINTS, LONGEST_AXIS = 2**28, 2**14


@dataclass
class Snapshot:
    """Values and coordinates are in the file's own units.

    `unit` is the length unit that the file states: None if it states none, and "ambiguous" if it
    hints at one that writers use in different ways. `foreign_units` says where a header names a unit
    that is not atomic. `extras` holds v_ext or occupations.
    """

    where: str
    values: Array
    axes: tuple[Array, ...] | None = None
    time: float | None = None
    unit: str | None = None
    notes: list[str] = field(default_factory=list)
    foreign_units: list[str] = field(default_factory=list)
    extras: dict[str, Array] = field(default_factory=dict)


def check_size(shape: tuple[int, ...], where: str, file_bytes: int | None = None) -> None:
    """Refuse a header's claim before anything of that size is allocated."""
    text = " x ".join(map(str, shape))
    if file_bytes is not None and 2 * prod(shape) - 1 > file_bytes:
        raise InputError(
            f"{where}: is truncated: its header claims {text} values, more than its {file_bytes} bytes can hold"
        )
    if min(shape) < 1 or max(shape) > LONGEST_AXIS or prod(shape) > MOST_POINTS:
        raise InputError(
            f"{where}: a grid of {text} is outside the limits of {LONGEST_AXIS} points an axis and 2^28 a frame"
        )


def box_axes(origin: Array, steps: Array, shape: tuple[int, ...], where: str) -> tuple[Array, ...]:
    """The axes of a box whose step vectors are the rows of `steps`."""
    spacings = steps.diagonal()
    if abs(steps).sum() - abs(spacings).sum() > 1e-5 * abs(steps).max():
        raise InputError(f"{where}: its axes are skewed or rotated; only axes along x, y and z can be inverted")
    return tuple(start + step * np.arange(count) for start, step, count in zip(origin, spacings, shape, strict=False))


def unrounded(values: Array) -> Array:
    """Evenly spaced values, if these are such values up to the digits they were written with."""
    if len(values) < 3:
        return values
    index = np.arange(len(values))
    step, start = np.polyfit(index, values, 1)
    relative, absolute = rounding_of(values, rescaled=False)
    error = abs(values - start - step * index).max()
    rounded = 1e-13 * abs(values).max() < error < min(6 * (relative + absolute) * abs(values).max(), 0.05 * abs(step))
    return np.asarray(start + step * index) if rounded else values
