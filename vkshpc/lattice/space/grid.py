"""A uniform product grid, apart from how it is distributed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ...errors import InputError, suggestion
from ...parallel.backend import Array

AXIS_NAMES = "xyz"
KINETIC_FORMS = ("sinc", "fourier", "fd3", "fd5", "fd7", "fd9", "fd11", "fd13")

# Coordinates that went through single precision or six-digit text still count as even.
UNEVENNESS = 1e-4


@dataclass(frozen=True, eq=False)
class Grid:
    axes: tuple[Array, ...]
    kinetic: str = "sinc"

    def __post_init__(self) -> None:
        if self.kinetic not in KINETIC_FORMS:
            raise InputError(f"kinetic: unknown form '{self.kinetic}'; {suggestion(self.kinetic, KINETIC_FORMS)}")
        for name, axis in zip(AXIS_NAMES, self.axes, strict=False):
            if axis.ndim != 1 or len(axis) < 2:
                raise InputError(f"grid/{name}: has shape {axis.shape}, and must list at least two coordinates")
            if not np.isfinite(axis).all():
                raise InputError(f"grid/{name}: holds NaN or infinity")
            steps = np.diff(axis)
            if steps.min() <= 0:
                raise InputError(f"grid/{name}: coordinates do not increase at point {steps.argmin() + 1}")
            if np.ptp(steps) > UNEVENNESS * steps.mean():
                raise InputError(
                    f"grid/{name}: is uneven, with spacings from {steps.min():.6g} to {steps.max():.6g}; "
                    "the grid must be uniform"
                )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def spacings(self) -> tuple[float, ...]:
        return tuple(float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self.axes)

    @property
    def periodic(self) -> bool:
        """Whether the box repeats. Otherwise orbitals vanish beyond it."""
        return self.kinetic == "fourier"

    @property
    def has_stencil(self) -> bool:
        """Whether T reaches only a few neighbours."""
        return self.kinetic.startswith("fd")

    @property
    def cell(self) -> float:
        """The volume of one site."""
        return prod(self.spacings)

    def position(self, index: Sequence[int]) -> tuple[float, ...]:
        return tuple(float(axis[k]) for axis, k in zip(self.axes, index, strict=True))

    def matches(self, other: Grid) -> bool:
        pairs = zip(self.axes, other.axes, self.spacings, strict=False)
        return self.shape == other.shape and all(abs(a - b).max() <= UNEVENNESS * step for a, b, step in pairs)


def place_name(position: Sequence[float] | Array) -> str:
    return ", ".join(f"{name} = {round(value, 9) + 0:.4g}" for name, value in zip(AXIS_NAMES, position, strict=False))
