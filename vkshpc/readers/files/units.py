"""From a snapshot in its file's units to a frame in atomic units, on a cropped grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, naming, suggestion
from ...parallel.backend import Array
from ...potentials.atoms import Atom
from ...space.grid import AXIS_NAMES, UNEVENNESS, Grid, chain
from .snapshot import Snapshot
from .unit_names import LENGTHS, known_unit

OPTIONS = {"length": "--length-unit", "time": "--time-unit", "values": "--values"}
# Positions this near, in bohr, differ only by the rounding of a file.
SAME_PLACE = 2e-3


@dataclass(frozen=True)
class Geometry:
    """What the user says of the files' grid. Lengths are in `length_unit`."""

    length_unit: str | None = None
    spacing: Sequence[float] | None = None
    origin: Sequence[float] | None = None
    crop: Sequence[tuple[float, float]] | None = None
    dimension: int | None = None
    kinetic: str | None = None
    hopping: float | None = None
    crystal: bool = False  # even if the cell is rectangular

    def __post_init__(self) -> None:
        given = {"--length-unit": self.length_unit, "--spacing": self.spacing, "--kinetic": self.kinetic}
        for option in (option for option, value in given.items() if value and self.hopping is not None):
            raise InputError(f"{option}: has no meaning with --hopping, whose sites are one apart")


def choice(name: str, value: str, known: Sequence[str] | dict[str, float]) -> str:
    if value not in known:
        raise InputError(f"{name}: unknown value '{value}'; {suggestion(value, known)}")
    return value


def settled_unit(snapshot: Snapshot, kind: str, given: str | None) -> tuple[str | None, list[str]]:
    """The unit that the user has `given`, or else the one that the file states, and a warning if they differ."""
    spelled = snapshot.stated.get(kind)
    stated = known_unit(kind, spelled) if spelled else None
    # A density's unit is checked by its integral, and brackets there often hold something else.
    if spelled and not (stated or given or kind == "values"):
        raise InputError(f"{snapshot.where}: gives its {kind} in '{spelled}', an unknown unit; give {OPTIONS[kind]}")
    conflict = f"{snapshot.where}: gives its {kind} in '{spelled}', but is read as {OPTIONS[kind]} {given} says"
    return given or stated, [conflict] if given and stated and given != stated else []


def _per_axis(name: str, values: Sequence[float], dimension: int) -> Array:
    if len(values) not in (1, dimension):
        raise InputError(f"{name}: has {len(values)} values for a {dimension}D grid")
    return np.broadcast_to(values, dimension)


def _same_axis(axis: Array, other: Array) -> bool:
    """Up to the rounding of two formats."""
    return bool(abs(axis - other).max() < 1e-2 * np.ptp(other) / len(other))


def _same_directions(first: Array | None, second: Array | None) -> bool:
    first, second = (np.eye(3) if each is None else each for each in (first, second))
    return bool(abs(first - second).max() < UNEVENNESS)


class Placement:
    """The grid of the first snapshot, which all others must share. `assumed` says that nothing has given its `unit`."""

    def __init__(self, first: Snapshot, geometry: Geometry) -> None:
        if first.doubt and geometry.length_unit is None:
            raise InputError(f"{first.where}: {first.doubt}; give --length-unit")
        unit, self.warnings = settled_unit(first, "length", geometry.length_unit)
        self.assumed = not (unit or first.usual_length)
        self.unit = choice("length-unit", unit or first.usual_length or "bohr", LENGTHS)
        self._first = first
        axes = list(self._axes(geometry))
        own = first.axes if first.axes and len(first.axes) == 3 else None
        self._shift = None if own is None else np.array([new[0] - old[0] for new, old in zip(axes, own, strict=True)])
        directions = first.directions
        if directions is None and geometry.crystal:
            directions = np.diag([1.0 if axis[-1] >= axis[0] else -1.0 for axis in axes])
            axes = [axis[0] + abs(axis - axis[0]) for axis in axes]
        if directions is not None and (geometry.crop or geometry.hopping or geometry.kinetic not in (None, "fourier")):
            cause = "a crystal" if geometry.crystal else "its axes are skewed or rotated, so it is a crystal, which"
            raise InputError(f"{first.where}: {cause} takes the whole cell and --kinetic fourier")
        self._flips = tuple(slice(None, None, -1 if axis[-1] < axis[0] else 1) for axis in axes)
        axes = [axis[flip] for axis, flip in zip(axes, self._flips, strict=True) if len(axis) > 1]
        if not axes:
            raise InputError(f"{first.where}: has a single grid point")
        self._box = np.array([np.ptp(axis) * len(axis) / (len(axis) - 1) for axis in axes]) * LENGTHS[self.unit]
        self._box = np.diag(self._box) if directions is None or len(axes) != 3 else np.diag(self._box) @ directions
        self._overridden = geometry.length_unit is not None
        as_read = [np.sort(axis) for axis in first.axes or () if len(axis) > 1]
        layouts = [axes, as_read] if [*map(len, as_read)] == [*map(len, axes)] else [axes]
        self._whole_axes = [tuple(axis * LENGTHS[self.unit] for axis in each) for each in layouts]
        if geometry.dimension not in (None, len(axes), first.values.ndim):
            raise InputError(f"{first.where}: has a {len(axes)}D grid, but --dimension is {geometry.dimension}")
        limits = list(geometry.crop or [(-np.inf, np.inf)])
        if len(limits) not in (1, len(axes)):
            raise InputError(f"crop: has {len(limits)} ranges for a {len(axes)}D grid")
        ranges = zip(axes, limits * len(axes), strict=False)
        self._crop = tuple(slice(*np.searchsorted(axis, (low - 1e-9, high + 1e-9))) for axis, (low, high) in ranges)
        with naming(first.where):
            cropped = tuple(axis[part] * LENGTHS[self.unit] for axis, part in zip(axes, self._crop, strict=True))
            if geometry.hopping is None:
                kinetic = geometry.kinetic or first.kinetic or "sinc" if directions is None else "fourier"
                self.grid = Grid(cropped, kinetic, directions=directions)
            else:
                self.grid = chain(cropped, geometry.hopping)

    def _axes(self, geometry: Geometry) -> tuple[Array, ...]:
        """The file's own, where the user gives no other spacing or origin."""
        where, own, shape = self._first.where, self._first.axes, self._first.values.shape
        if own is not None and tuple(map(len, own)) != shape:
            if geometry.spacing is None:
                raise InputError(f"{where}: has shape {shape}, but its coordinates have {tuple(map(len, own))}")
            self.warnings.append(f"{where}: its coordinates do not fit its shape, and are not used")
            own = None
        origins = None if geometry.origin is None else _per_axis("origin", geometry.origin, len(shape))
        if geometry.spacing is None:
            if own is None and geometry.hopping is not None:
                own = tuple(1.0 + np.arange(count) for count in shape)
            if own is None:
                raise InputError(f"{where}: has no coordinates; give --spacing, and --origin unless it is centred on 0")
            return own if origins is None else tuple(axis - axis[0] + at for axis, at in zip(own, origins, strict=True))
        spacings = _per_axis("spacing", geometry.spacing, len(shape))
        if own is not None:
            steps = np.array([(axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in own])
            spacings = np.where(steps < 0, -abs(spacings), spacings)
            if not np.allclose(steps, spacings, rtol=1e-3, atol=0):
                self.warnings.append(f"{where}: --spacing replaces its own, {', '.join(f'{dx:.6g}' for dx in steps)}")
        if origins is None:
            origins = -spacings * (np.array(shape) - 1) / 2 if own is None else np.array([axis[0] for axis in own])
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
        if snapshot.axes and first.axes and not _same_directions(snapshot.directions, first.directions):
            raise InputError(f"{snapshot.where}: the grid has changed: its cell is not that of {first.where}")
        if not np.isfinite(snapshot.values).all():
            raise InputError(f"{snapshot.where}: holds NaN or infinity")
        return snapshot.values[self._flips].squeeze()[self._crop]

    def atoms(self, snapshot: Snapshot) -> list[Atom]:
        """In bohr, and moved with the grid. Atoms of no element are left out."""
        if self._shift is None or len(self.grid.shape) != 3:
            return []
        listed = [atom for atom in snapshot.atoms if atom.number and np.isfinite(atom.position).all()]
        return self.distinct(
            [atom._replace(position=tuple((self._shift + atom.position) * LENGTHS[self.unit])) for atom in listed]
        )

    def distances(self, first: Array, second: Array) -> Array:
        """Between positions, or their nearest images in the box before any crop."""
        offsets = np.subtract(first, second)
        return np.linalg.norm(offsets - np.round(offsets @ np.linalg.inv(self._box)) @ self._box, axis=-1)

    def alike(self, atoms: Sequence[Atom], others: Sequence[Atom]) -> bool:
        """Whether they are the same, in any order."""
        numbers, _, places = map(np.array, zip(*others, strict=True))
        near = (self.distances(places, np.array(atom.position))[numbers == atom.number] for atom in atoms)
        return len(atoms) == len(others) and all((each < SAME_PLACE).any() for each in near)

    def beside(self, snapshot: Snapshot) -> tuple[Array, list[Atom]]:
        """The values and atoms of another kind of file. Its own axes and unit must give this grid."""
        if snapshot.axes is None or snapshot.values.shape != self._first.values.shape:
            return self.values(snapshot), []
        unit = settled_unit(snapshot, "length", None)[0] or (None if self._overridden else snapshot.usual_length)
        geometry = Geometry(unit or self.unit, crystal=self.grid.directions is not None)
        own = Placement(replace(snapshot, doubt=None, stated={}), geometry)
        if not _same_directions(own.grid.directions, self.grid.directions):
            raise InputError(f"{snapshot.where}: its cell is not that of {self._first.where}")
        # It may have the density's coordinates from before or after --spacing and --origin.
        if not any(all(map(_same_axis, own.grid.axes, axes)) for axes in self._whole_axes):
            ranges = ", ".join(f"{axis[0]:.5g} to {axis[-1]:.5g}" for axis in own.grid.axes)
            raise InputError(f"{snapshot.where}: its grid, from {ranges} bohr, is not that of {self._first.where}")
        moved = np.array([new[0] - old[0] for new, old in zip(self._whole_axes[0], own.grid.axes, strict=True)])
        atoms = [atom._replace(position=tuple(moved + atom.position)) for atom in own.atoms(snapshot)]
        return own.values(snapshot)[self._crop], atoms

    def distinct(self, atoms: Sequence[Atom]) -> list[Atom]:
        """An atom on a face of the box may be listed on the opposite face too."""
        places = np.array([atom.position for atom in atoms]).reshape(-1, 3)
        twins = [np.flatnonzero(self.distances(places[:k], place) < SAME_PLACE) for k, place in enumerate(places)]
        return [
            atom for atom, same in zip(atoms, twins, strict=True) if all(atoms[k].number != atom.number for k in same)
        ]

    def density_factor(self, values: str) -> float:
        """From the files' values to electrons per bohr^D."""
        if values == "per-site":
            return 1 / self.grid.cell
        return float(LENGTHS[values.removeprefix("per-")] ** -len(self.grid.shape))
