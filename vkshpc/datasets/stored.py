"""What traces and results have in common as Python objects: named arrays, in a file or in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, naming, suggestion
from ..parallel.backend import Array
from ..readers.arguments import FilePath, numeric
from ..space.interpolation import interpolated
from ..storage.checksums import CHECKSUMS
from ..storage.hdf5 import Arrays, Origin, attribute, dataset_names, label, open_file, opened
from ..storage.molecule import read_atoms
from ..storage.outputs import check_output, mark_of, replacing
from ..storage.schema import DERIVATIVES, PARTS, RESULT_FIELDS, SPINS, check_format, read_grid
from ..storage.wave_functions import holds_gaussians, read_setting
from .molecule import fields_at

# A sum over the grid reads about this many values at a time.
SUMMED_VALUES = 2**22
LONGEST_SAMPLE = 2**14


def _sample(data: Any, names: list[str]) -> list[Any]:
    """Enough of a file to tell it from another run's: its checksums, and one line through each dataset."""
    found: list[Any] = [attribute(data, CHECKSUMS)]
    for name in names:
        shape = getattr(data.get(name), "shape", None)
        with suppress(OSError):  # Damage is reported by whoever needs the values.
            middle = (*(length // 2 for length in (shape or ())[:-1]), slice(LONGEST_SAMPLE))
            line = data[name][middle] if shape and all(shape) else 0
            found.append((shape, str(np.asarray(line).tolist())))
    return found


def length_power(name: str, dimension: int) -> float:
    """That of the bohr in a dataset's unit. A Hubbard chain is stored in bohr, and shown in sites."""
    powers = {"orbitals": -dimension / 2, "current": 1 - dimension, **dict.fromkeys(DERIVATIVES, -dimension)}
    return -dimension if name in PARTS else 1 if name.startswith("grid/") else powers.get(name.rpartition("/")[2], 0)


def nearest_time(times: Array, time: float, attributes: Mapping[str, Any]) -> int:
    """The index of the stored time nearest to `time`, which must lie within the run, or the range asked of it."""
    slack = np.diff(times).max(initial=1e-6) / 2
    start, stop = attributes.get("asked_start", np.inf), attributes.get("asked_stop", -np.inf)
    if not min(times[0] - slack, start) <= time <= max(times[-1] + slack, stop):
        raise InputError(f"time: {time:g} is outside the run, which goes from {times[0]:g} to {times[-1]:g}")
    return int(abs(times - time).argmin())


def frames_text(times: Array) -> str:
    if times.size < 2:
        return f"{times.size} frame{'s' * (not times.size)}"
    return f"{len(times)} frames from t = {times.flat[0]:g} to {times.flat[-1]:g}"


class Dataset(property):
    """An attribute that reads the dataset of this name."""

    def __init__(self, name: str, meaning: str) -> None:
        super().__init__(lambda stored: stored.read(name))
        self.__doc__ = meaning


class Stored:
    def _attach(self, origin: Origin, kind: str) -> None:
        self._origin, self._prefix = origin, ""
        mark = mark_of(origin) if isinstance(origin, Path) else None
        with opened(origin) as data, naming(label(origin)):
            check_format(data, kind)
            self._grid, self._names = read_grid(data), dataset_names(data)
            self._atoms, self._setting = read_atoms(data), read_setting(data) if holds_gaussians(data) else None
            #: The file's attributes: for a result, its status, gauge, settings, versions and noise.
            self.attributes: dict[str, Any] = {name: attribute(data, name) for name in data.attrs if name != CHECKSUMS}
            if isinstance(origin, Path):
                self._mark, self._sample = mark, _sample(data, self._names)

    def _current(self) -> Origin:
        """The origin, unless its file has since been replaced by other contents."""
        origin = self._origin
        if isinstance(origin, Path) and (mark := mark_of(origin)) != self._mark:
            with opened(origin) as data:
                if _sample(data, self._names) != self._sample:
                    raise InputError(
                        f"{origin}: has changed since this {type(self).__name__} was opened; open it again"
                    )
            self._mark = mark
        return origin

    def _summary(self) -> list[str]:
        return [frames_text(self.time)]

    def __repr__(self) -> str:
        try:
            first, *more = self._summary()
        except InputError as error:
            return f"<vkshpc.{type(self).__name__}: {error}>"
        place = "memory" if isinstance(self._origin, Arrays) else self._origin
        head = f"<vkshpc.{type(self).__name__} in {place}: {' x '.join(map(str, self._grid.shape))} points, {first}"
        return "\n  ".join([head, *more]) + ">"

    def _path(self, name: str) -> str | None:
        return next((path for path in (self._prefix + name, name) if path in self._names), None)

    def _advice(self, name: str) -> str:
        if self.spins and not self._prefix:
            return f"choose a spin channel: {' or '.join(self.spins)}"
        return suggestion(name, (path.removeprefix(self._prefix) for path in self._names))

    def _found(self, name: str) -> str:
        if (path := self._path(name)) is None:
            raise InputError(f"{label(self._origin)}: dataset '{name}' is missing; {self._advice(name)}")
        return path

    def __contains__(self, name: str) -> bool:
        return self._path(name) is not None

    def read(self, name: str, index: Any = ()) -> Array:
        """A dataset, or the part of it at `index`: `read("density", -1)` is the last frame."""
        with opened(self._current()) as data:
            values = np.array(data[self._found(name)][index])
        power = length_power(name, len(self._grid.shape))
        return values if self._grid.hopping is None or not power else np.asarray(values / self._grid.unit_length**power)

    def frame(self, name: str, index: int, part: tuple[Any, ...] = ()) -> Array:
        """A field at one index into `time`, or a part of it. A static v_ext is the same at all."""
        static = name == "v_ext" and self.shape(name) == self._grid.shape
        return self.read(name, part if static else (index, *part))

    def at(self, name: str, points: ArrayLike, times: Sequence[float] | float | None = None) -> Array:
        """A field at any `points`, shaped `(P, D)`, as an array `(frames, P)`. A current is `(frames, D, P)`.

        The frames are the trace's, or those nearest to `times`. A molecule's fields are evaluated in its basis, so they
        show the cores. Those of a grid are interpolated by splines.
        """
        places, dimension = numeric("points", points), len(self.axes)
        places = places[:, None] if places.ndim == dimension == 1 else places
        if places.ndim != 2 or places.shape[1] != dimension or not np.isfinite(places).all():
            raise InputError(f"points: must be finite, with the shape (P, {dimension}), not {places.shape}")
        if name not in (known := (*RESULT_FIELDS, "current", *DERIVATIVES[1:])):
            raise InputError(f"field: unknown name '{name}'; {suggestion(name, known)}")
        self._found(name)
        rows = self.frames if times is None else [self.index(time) for time in numeric("times", times).ravel()]
        if self._setting is None:
            return np.array([interpolated(self._grid, self.frame(name, row), places) for row in rows])
        with opened(self._current()) as data, naming(label(self._origin)):
            return fields_at(data, self._setting, self._prefix, name, rows, places)

    def index(self, time: float) -> int:
        """The index into `time` that is nearest to a time."""
        with naming(label(self._origin)):
            return nearest_time(self.time, time, self.attributes)

    @property
    def frames(self) -> Array:
        """The indices into `time` of the trace's own frames."""
        return np.arange(len(self.time))

    def on_frames(self) -> Self:
        """The same data without any times between the frames. A trace has none."""
        return self

    def _channels(self) -> list[Self]:
        return [self.spin(name) for name in self.spins] if self.spins and not self._prefix else [self]

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a dataset, without reading it."""
        with opened(self._current()) as data:
            return tuple(data[self._found(name)].shape)

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write an HDF5 file. Under MPI, call this on one rank."""
        check_output(Path(path), overwrite, *([] if isinstance(self._origin, Arrays) else [self._origin]))
        with (
            opened(self._current()) as data,
            replacing(Path(path), overwrite) as partial,
            open_file(partial, "w") as file,
        ):
            file.attrs.update(data.attrs)
            for name in self._names:
                if isinstance(data, Arrays):
                    file[name] = data[name]
                else:
                    file.copy(data[name], name)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates along each axis. Those of a Hubbard chain number its sites.

        In a crystal they are the distances along the cell's vectors, each plus one coordinate of the origin.
        """
        return self._grid.labels

    @property
    def points(self) -> Array:
        """The Cartesian position of each point of the grid, shaped `(*grid, D)`."""
        return self._grid.points()

    @property
    def cell(self) -> Array | None:
        """The vectors of a crystal's cell, as rows, or else None."""
        return None if self._grid.directions is None else self._grid.lattice

    time = Dataset("time", "The times that are stored.")
    density = Dataset(
        "density", "Electrons per bohr^D, shaped `(times, *grid)`. On a Hubbard chain, the sites' occupations."
    )
    v_ext = Dataset("v_ext", "The external potential: one field, or one for each time.")
    occupations = Dataset("initial/occupations", "The occupation of each orbital.")
    orbitals = Dataset("initial/orbitals", "The initial orbitals, complex and shaped `(N, *grid)`.")

    @property
    def dipole(self) -> Array:
        """The integral of r n, shaped (times, D), so without the electron's negative charge.

        With spin and no channel chosen, it is that of both, at the trace's frames.
        """
        if self.spins and not self._prefix:
            dipoles = [each.dipole for each in self.on_frames()._channels()]
            return np.asarray(sum(each[: min(map(len, dipoles))] for each in dipoles))
        if "dipole" in self:
            return self.read("dipole")
        places = self.points.reshape(-1, len(self.axes))
        count, run = len(self.time), max(1, SUMMED_VALUES // len(places))
        runs = (self.read("density", slice(first, first + run)) for first in range(0, count, run))
        return np.concatenate([each.reshape(len(each), -1) @ places for each in runs]) * self._grid.unit_volume

    @property
    def spins(self) -> tuple[str, ...]:
        """The spin channels; empty for a density without spin."""
        return tuple(spin for spin in SPINS if f"{spin}/density" in self._names)

    def spin(self, name: str) -> Self:
        """One channel, whose arrays are then named as those without spin."""
        if name not in self.spins:
            advice = suggestion(name, self.spins) if self.spins else "it has no spin channels"
            raise InputError(f"{label(self._origin)}: no spin channel '{name}'; {advice}")
        view = copy(self)
        view._prefix = f"{name}/"
        return view
