"""A uniform product grid, apart from how it is distributed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from ..parallel.backend import Array

AXIS_NAMES = "xyz"
KINETIC_FORMS = ("sinc", "fourier", "fd3", "fd5", "fd7", "fd9", "fd11", "fd13")

# Coordinates that went through single precision or six-digit text still count as even.
UNEVENNESS = 1e-4


@dataclass(frozen=True, eq=False)
class Grid:
    axes: tuple[Array, ...]
    kinetic: str = "sinc"
    cutoff: float | None = None  # the largest kinetic energy of a plane wave in the orbitals
    hopping: float | None = None  # J, if the points are the sites of a Hubbard chain; see `chain`
    # For a crystal, the unit vectors of its cell, as rows. Each axis then has the distances along its vector, plus one
    # coordinate of the origin.
    directions: Array | None = None
    inside: Array | None = None  # true at the points within a box that does not fill the grid, such as a sphere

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
        if self.directions is not None:
            if len(self.axes) != 3 or not self.periodic:
                raise InputError("a crystal needs a 3D grid and the kinetic form 'fourier'")
            if not abs(np.linalg.det(self.directions)) > 1e-3:
                raise InputError("cell: its three vectors must be finite, and span a volume")
        if self.inside is not None and (self.periodic or not self.inside.any()):
            raise InputError("inside: must mark at least one point, on a grid that is not periodic")
        if self.cutoff is not None:
            self._check_cutoff(self.cutoff)
        if self.hopping is not None and (
            self.kinetic != "fd3" or not np.allclose(self.spacings, _site_spacing(self.hopping), UNEVENNESS, 0)
        ):
            raise InputError("hopping: needs the kinetic form 'fd3', and a spacing of 1 / sqrt(2 hopping)")

    def _check_cutoff(self, cutoff: float) -> None:
        if not self.periodic:
            raise InputError(f"cutoff: plane waves need the kinetic form 'fourier', not '{self.kinetic}'")
        if not isinstance(cutoff, Real) or isinstance(cutoff, bool) or not 0 < cutoff < np.inf:
            raise InputError(f"cutoff: must be a positive number of Hartree, not {cutoff!r}")
        if cutoff >= (most := (np.pi / max(self.spacings)) ** 2 / 2):
            raise InputError(
                f"cutoff: is {cutoff:g} Hartree, but this grid holds waves only up to {most:.4g}. "
                "Give the cutoff of the orbitals, not that of the density, and check its unit"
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
        return prod(self.spacings) * (1.0 if self.directions is None else abs(float(np.linalg.det(self.directions))))

    @property
    def volume(self) -> float:
        return self.cell * prod(self.shape)

    @property
    def origin(self) -> Array:
        return np.array([axis[0] for axis in self.axes])

    @property
    def steps(self) -> Array:
        """From one point to the next along each axis, as rows."""
        return np.diag(self.spacings) if self.directions is None else np.diag(self.spacings) @ self.directions

    @property
    def lattice(self) -> Array:
        """The vectors of a periodic box, as rows."""
        return np.asarray(np.diag(self.shape) @ self.steps)

    @property
    def reciprocal(self) -> Array:
        return np.asarray(2 * np.pi * np.linalg.inv(self.lattice).T)

    def coordinates(self, indices: Sequence[Any] | None = None) -> list[Array]:
        """The Cartesian ones that users see, at these indices or at all. They broadcast against each other."""
        indices = np.ix_(*map(np.arange, self.shape)) if indices is None else indices
        if self.directions is None:
            return [axis[index] for axis, index in zip(self.labels, indices, strict=True)]
        return [
            np.asarray(at + sum(map(np.multiply, row, indices)))
            for at, row in zip(self.origin, self.steps.T, strict=True)
        ]

    def points(self) -> Array:
        """The same, shaped (*grid, D)."""
        return np.stack(np.broadcast_arrays(*self.coordinates()), -1)

    @property
    def unit_length(self) -> float:
        """In bohr, the length that users count in. On a chain they count sites."""
        return 1.0 if self.hopping is None else _site_spacing(self.hopping)

    @property
    def unit_volume(self) -> float:
        """Electrons a site over this are the density that users see."""
        return self.cell if self.hopping is None else 1.0

    @property
    def labels(self) -> tuple[Array, ...]:
        """The coordinates that users see, and that formulas take."""
        return self.axes if self.hopping is None else tuple((axis / self.unit_length).round(9) for axis in self.axes)

    def wave_energies(self, indices: Sequence[Array]) -> Array:
        """The kinetic energies of a periodic box's waves, at these indices of a discrete Fourier transform."""
        axes = zip(self.shape, self.spacings, indices, strict=True)
        parts = [np.pi * np.fft.fftfreq(size, step)[k] for size, step, k in axes]
        if self.directions is not None:
            parts = [np.asarray(sum(map(np.multiply, row, parts))) for row in np.linalg.inv(self.directions)]
        return np.asarray(sum(2 * part**2 for part in parts))

    def position(self, index: Sequence[int]) -> tuple[float, ...]:
        return tuple(map(float, self.coordinates(index)))

    def matches(self, other: Grid) -> bool:
        pairs = zip(self.axes, other.axes, self.spacings, strict=False)
        if self.shape != other.shape or abs(self.steps - other.steps).max() > UNEVENNESS * max(self.spacings):
            return False
        return all(abs(a - b).max() <= UNEVENNESS * step for a, b, step in pairs)


def _site_spacing(hopping: float) -> float:
    if not isinstance(hopping, Real) or isinstance(hopping, bool) or not 1e-6 <= hopping <= 1e6:
        raise InputError(f"--hopping: must be a number of Hartree from 1e-6 to 1e6, not {hopping!r}")
    return float((2 * hopping) ** -0.5)


def chain(sites: Sequence[Array], hopping: float) -> Grid:
    """Numbered sites with a hopping -J between neighbours. That is three-point differences with J = 1 / (2 dx^2)."""
    grid = Grid(tuple(sites))
    if not np.allclose(grid.spacings, 1, UNEVENNESS, 0):
        raise InputError(f"--hopping: the sites must be numbered in steps of one, not {max(grid.spacings):g}")
    return Grid(tuple(axis * _site_spacing(hopping) for axis in sites), "fd3", hopping=float(hopping))


def in_cell(cell: Array, shape: Sequence[int], origin: Array, cutoff: float | None = None) -> Grid:
    """A crystal's, whose vectors are the rows of `cell`."""
    if not (np.isfinite(lengths := np.linalg.norm(cell, axis=1)) & (lengths > 0)).all():
        raise InputError("cell: its three vectors must be finite, and span a volume")
    axes = tuple(at + length * np.arange(size) / size for at, length, size in zip(origin, lengths, shape, strict=True))
    return Grid(axes, "fourier", cutoff, directions=cell / lengths[:, None])


def place_name(position: Sequence[float] | Array) -> str:
    return ", ".join(f"{name} = {round(value, 9) + 0:.4g}" for name, value in zip(AXIS_NAMES, position, strict=False))
