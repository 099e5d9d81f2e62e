"""From a snapshot in its file's units to a frame in atomic units, on a cropped grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, naming, suggestion
from ..lattice.grid import AXIS_NAMES, Grid
from ..parallel.backend import Array
from .snapshot import Snapshot

# CODATA 2018, in atomic units.
LENGTHS = {"bohr": 1.0, "angstrom": 1 / 0.529177210903}
TIMES = {"au": 1.0, "fs": 1 / 2.4188843265857e-2, "as": 1 / 24.188843265857}
VALUES = ("per-bohr", "per-angstrom", "per-site")


@dataclass(frozen=True)
class Geometry:
    """What the user says of the files' grid. Lengths are in `length_unit`."""

    length_unit: str | None = None
    spacing: Sequence[float] | None = None
    origin: Sequence[float] | None = None
    crop: Sequence[tuple[float, float]] | None = None
    dimension: int | None = None
    kinetic: str | None = None


def choice(name: str, value: str, known: Sequence[str] | dict[str, float]) -> str:
    if value not in known:
        raise InputError(f"{name}: unknown value '{value}'; {suggestion(value, known)}")
    return value


def _per_axis(name: str, values: Sequence[float], dimension: int) -> Array:
    if len(values) not in (1, dimension):
        raise InputError(f"{name}: has {len(values)} values for a {dimension}D grid")
    return np.broadcast_to(values, dimension)


class Placement:
    """The grid of the first snapshot, which all others must share."""

    def __init__(self, first: Snapshot, geometry: Geometry) -> None:
        if first.unit == "ambiguous" and geometry.length_unit is None:
            raise InputError(
                f"{first.where}: has a negative voxel count, which means Angstrom to some programs and bohr to "
                "others; give --length-unit"
            )
        self.unit = choice("length-unit", geometry.length_unit or first.unit or "bohr", LENGTHS)
        self._first, axes = first, list(self._axes(first, geometry))
        self._flips = tuple(slice(None, None, -1 if axis[-1] < axis[0] else 1) for axis in axes)
        axes = [axis[flip] for axis, flip in zip(axes, self._flips, strict=True) if len(axis) > 1]
        if not axes:
            raise InputError(f"{first.where}: has a single grid point")
        limits = list(geometry.crop or [(-np.inf, np.inf)])
        if len(limits) not in (1, len(axes)):
            raise InputError(f"crop: has {len(limits)} ranges for a {len(axes)}D grid")
        ranges = zip(axes, limits * len(axes), strict=False)
        self._crop = tuple(slice(*np.searchsorted(axis, (low - 1e-9, high + 1e-9))) for axis, (low, high) in ranges)
        with naming(first.where):
            cropped = tuple(axis[part] * LENGTHS[self.unit] for axis, part in zip(axes, self._crop, strict=True))
            self.grid = Grid(cropped, geometry.kinetic or "sinc")

    @staticmethod
    def _axes(first: Snapshot, geometry: Geometry) -> tuple[Array, ...]:
        shape = first.values.shape
        if first.axes is not None and geometry.spacing is None and geometry.origin is None:
            if tuple(map(len, first.axes)) != shape:
                raise InputError(
                    f"{first.where}: has shape {shape}, but its coordinates have {tuple(map(len, first.axes))}"
                )
            return first.axes
        if geometry.spacing is None:
            raise InputError(
                f"{first.where}: has no coordinates; give --spacing, and --origin unless it is centred on 0"
            )
        spacings = _per_axis("spacing", geometry.spacing, len(shape))
        origins = (
            -spacings * (np.array(shape) - 1) / 2
            if geometry.origin is None
            else _per_axis("origin", geometry.origin, len(shape))
        )
        return tuple(
            start + step * np.arange(count) for start, step, count in zip(origins, spacings, shape, strict=True)
        )

    def values(self, snapshot: Snapshot) -> Array:
        first = self._first
        if snapshot.values.shape != first.values.shape:
            raise InputError(
                f"{snapshot.where}: the grid has changed: it has {snapshot.values.shape} points, and {first.where} has "
                f"{first.values.shape}"
            )
        for name, axis, before in zip(AXIS_NAMES, snapshot.axes or (), first.axes or (), strict=False):
            if abs(axis - before).max() > 1e-4 * np.ptp(before) / len(before):
                raise InputError(
                    f"{snapshot.where}: the grid has changed: its {name} axis is not that of {first.where}"
                )
        if not np.isfinite(snapshot.values).all():
            raise InputError(f"{snapshot.where}: holds NaN or infinity")
        return np.asarray(snapshot.values[self._flips].squeeze()[self._crop])

    def density_factor(self, values: str) -> float:
        """From the files' values to electrons per bohr^D."""
        factors = (1.0, LENGTHS["angstrom"] ** -len(self.grid.shape), 1 / self.grid.cell)
        return factors[VALUES.index(choice("values", values, VALUES))]
