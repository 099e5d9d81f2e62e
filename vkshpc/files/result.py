"""A finished inversion, as named arrays."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, suggestion
from ..parallel.backend import Array
from .container import (
    RESULT,
    Arrays,
    Origin,
    attribute,
    channel_prefixes,
    check_format,
    dataset,
    dataset_names,
    label,
    naming,
    opened,
    read_grid,
    vector,
)
from .journal import check_output

NEEDS = {
    "v_hartree": "the interaction (--interaction)",
    "v_xc": "v_ext and the interaction (--v-ext, --interaction)",
    "current": "--currents",
}


class Result:
    """The arrays of a result file, or of an inversion that was kept in memory.

    A file's arrays are read when asked for; `read` gives part of one. Fields are shaped
    (frames, *grid), in Hartree atomic units. With spin, `spin("up")` gives one channel.
    """

    def __init__(self, source: str | os.PathLike[str] | Arrays) -> None:
        self._origin: Origin = source if isinstance(source, Arrays) else Path(source)
        self._prefix = ""
        with opened(self._origin) as data, naming(label(self._origin)):
            check_format(data, RESULT)
            self._grid = read_grid(data)
            self._prefixes, self._names = channel_prefixes(data), dataset_names(data)
            for prefix in self._prefixes:
                dataset(data, f"{prefix}v_ks", (len(vector(data, f"{prefix}time")), *self._grid.shape))
            #: The file's attributes: status, gauge, settings, versions, noise and the like.
            self.attributes: dict[str, Any] = {name: attribute(data, name) for name in data.attrs}

    def __repr__(self) -> str:
        return f"<vkshpc.Result of {label(self._origin)}: grid {self._grid.shape}, {self.attributes.get('status')}>"

    @property
    def spins(self) -> tuple[str, ...]:
        """The spin channels; empty for a density without spin."""
        return tuple(prefix.rstrip("/") for prefix in self._prefixes if prefix)

    def spin(self, name: str) -> Result:
        if name not in self.spins:
            advice = suggestion(name, self.spins) if self.spins else "it has no spin channels"
            raise InputError(f"{label(self._origin)}: no spin channel '{name}'; {advice}")
        view = Result(self._origin)
        view._prefix = f"{name}/"
        return view

    def _path(self, name: str) -> str | None:
        return next((path for path in (self._prefix + name, name) if path in self._names), None)

    def __contains__(self, name: str) -> bool:
        return self._path(name) is not None

    def read(self, name: str, index: Any = ()) -> Array:
        """A dataset, or the part of it at `index`: `read("v_xc", -1)` is the last frame."""
        if (path := self._path(name)) is None:
            if self.spins and not self._prefix:
                advice = f"choose a spin channel: {' or '.join(self.spins)}"
            elif name in NEEDS:
                advice = f"the inversion needs {NEEDS[name]} for that"
            else:
                advice = suggestion(name, (path.removeprefix(self._prefix) for path in self._names))
            raise InputError(f"{label(self._origin)}: dataset '{name}' is missing; {advice}")
        with opened(self._origin) as data:
            return np.asarray(data[path][index])

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a result file. Under MPI, call this on one rank."""
        path = Path(path)
        check_output(path, overwrite, *([] if isinstance(self._origin, Arrays) else [self._origin]))
        partial = path.with_name(path.name + ".partial")
        with opened(self._origin) as data, h5py.File(partial, "w") as file:
            file.attrs.update(data.attrs)
            for name in self._names:
                if isinstance(data, Arrays):
                    file[name] = data[name]
                else:
                    file.copy(data[name], name)
        partial.replace(path)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates along each axis."""
        return self._grid.axes

    @property
    def time(self) -> Array:
        """The trace's times, and the inner times that the potential needs."""
        return self.read("time")

    @property
    def frames(self) -> Array:
        """The indices into `time` of the trace's own frames."""
        return np.flatnonzero(self.read("diagnostics/frame") >= 0)

    @property
    def v_ks(self) -> Array:
        return self.read("v_ks")

    @property
    def v_hartree(self) -> Array:
        return self.read("v_hartree")

    @property
    def v_xc(self) -> Array:
        return self.read("v_xc")

    @property
    def density(self) -> Array:
        """The Kohn-Sham density that was reached."""
        return self.read("density")

    @property
    def resolved(self) -> Array:
        """Where the density is large enough to determine the potential."""
        return self.read("resolved")

    @property
    def current(self) -> Array:
        """The Kohn-Sham current, shaped (frames, D, *grid)."""
        return self.read("current")

    @property
    def warnings(self) -> list[str]:
        """All that the run said about how far to trust it."""
        return list(json.loads(self.attributes.get("warnings", "[]")))
