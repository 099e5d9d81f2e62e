"""What traces and results have in common as Python objects: named arrays, in a file or in memory."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, naming, suggestion
from ..inputs.arguments import FilePath
from ..parallel.backend import Array
from ..storage.hdf5 import Arrays, Origin, attribute, dataset_names, label, opened
from ..storage.outputs import check_output, replacing
from ..storage.schema import check_format, read_grid


class Stored:
    def _attach(self, origin: Origin, kind: str) -> None:
        self._origin, self._prefix = origin, ""
        with opened(origin) as data, naming(label(origin)):
            check_format(data, kind)
            self._grid, self._names = read_grid(data), dataset_names(data)
            #: The file's attributes: for a result, its status, gauge, settings, versions and noise.
            self.attributes: dict[str, Any] = {name: attribute(data, name) for name in data.attrs}

    def __repr__(self) -> str:
        return f"<vkshpc.{type(self).__name__} on {self._grid.shape} points, in {label(self._origin)}>"

    def _path(self, name: str) -> str | None:
        return next((path for path in (self._prefix + name, name) if path in self._names), None)

    def _advice(self, name: str) -> str:
        return suggestion(name, (path.removeprefix(self._prefix) for path in self._names))

    def _found(self, name: str) -> str:
        if (path := self._path(name)) is None:
            raise InputError(f"{label(self._origin)}: dataset '{name}' is missing; {self._advice(name)}")
        return path

    def __contains__(self, name: str) -> bool:
        return self._path(name) is not None

    def read(self, name: str, index: Any = ()) -> Array:
        """A dataset, or the part of it at `index`: `read("density", -1)` is the last frame."""
        with opened(self._origin) as data:
            return np.array(data[self._found(name)][index])

    def shape(self, name: str) -> tuple[int, ...]:
        with opened(self._origin) as data:
            return tuple(data[self._found(name)].shape)

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write an HDF5 file. Under MPI, call this on one rank."""
        check_output(Path(path), overwrite, *([] if isinstance(self._origin, Arrays) else [self._origin]))
        with opened(self._origin) as data, replacing(Path(path)) as partial, h5py.File(partial, "w") as file:
            file.attrs.update(data.attrs)
            for name in self._names:
                if isinstance(data, Arrays):
                    file[name] = data[name]
                else:
                    file.copy(data[name], name)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates along each axis."""
        return self._grid.axes

    @property
    def time(self) -> Array:
        return self.read("time")

    @property
    def density(self) -> Array:
        return self.read("density")
