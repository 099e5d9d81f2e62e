"""A finished inversion, as named arrays."""

from __future__ import annotations

import json
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, naming, suggestion
from ..inputs.arguments import FilePath
from ..parallel.backend import Array
from ..storage.hdf5 import Arrays, label
from ..storage.schema import RESULT, SPINS
from .base import Stored

NEEDS = {
    "v_hartree": "the interaction (--interaction)",
    "v_xc": "v_ext and the interaction (--v-ext, --interaction)",
    "v_ks_error": "--error-bars on",
    "current": "--currents",
}


def nearest_time(times: Array, time: float) -> int:
    """The index of the stored time nearest to `time`, which must lie within the run."""
    slack = np.diff(times).max(initial=1e-6) / 2
    if not times[0] - slack <= time <= times[-1] + slack:
        raise InputError(f"time: {time:g} is outside the run, which goes from {times[0]:g} to {times[-1]:g}")
    return int(abs(times - time).argmin())


class Result(Stored):
    """The arrays of a result file, or of an inversion that was kept in memory.

    A file's arrays are read when asked for; `read` and `frame` give parts of them. Fields are
    shaped (times, *grid), in Hartree atomic units. `time` holds the trace's times and the inner
    times that the potential needs. With spin, `spin("up")` gives one channel.
    """

    def __init__(self, source: FilePath | Arrays) -> None:
        self._attach(source if isinstance(source, Arrays) else Path(source), RESULT)

    @property
    def spins(self) -> tuple[str, ...]:
        """The spin channels; empty for a density without spin."""
        return tuple(spin for spin in SPINS if f"{spin}/v_ks" in self._names)

    def spin(self, name: str) -> Result:
        if name not in self.spins:
            advice = suggestion(name, self.spins) if self.spins else "it has no spin channels"
            raise InputError(f"{label(self._origin)}: no spin channel '{name}'; {advice}")
        view = copy(self)
        view._prefix = f"{name}/"
        return view

    def _advice(self, name: str) -> str:
        if self.spins and not self._prefix:
            return f"choose a spin channel: {' or '.join(self.spins)}"
        return f"the inversion needs {NEEDS[name]} for that" if name in NEEDS else super()._advice(name)

    def index(self, time: float) -> int:
        """The index into `time` that is nearest to a time."""
        with naming(label(self._origin)):
            return nearest_time(self.time, time)

    def frame(self, name: str, index: int, part: tuple[Any, ...] = ()) -> Array:
        """A field at one index into `time`, or a part of it. A static v_ext is the same at all."""
        static = name == "v_ext" and self.shape(name) == self._grid.shape
        return self.read(name, part if static else (index, *part))

    @property
    def frames(self) -> Array:
        """The indices into `time` of the trace's own frames."""
        return np.flatnonzero(self.read("diagnostics/frame") >= 0)

    @property
    def v_ks(self) -> Array:
        return self.read("v_ks")

    @property
    def v_ks_error(self) -> Array:
        """The estimated error of v_ks, and so of v_xc, apart from the gauge constant."""
        return self.read("v_ks_error")

    @property
    def v_hartree(self) -> Array:
        return self.read("v_hartree")

    @property
    def v_xc(self) -> Array:
        return self.read("v_xc")

    @property
    def resolved(self) -> Array:
        """Where `v_ks_error` is at most 0.05 Hartree; without error bars, where there is density."""
        return self.read("resolved")

    @property
    def current(self) -> Array:
        """The Kohn-Sham current, shaped (times, D, *grid)."""
        return self.read("current")

    @property
    def warnings(self) -> list[str]:
        """All that the run said about how far to trust it."""
        return list(json.loads(self.attributes.get("warnings", "[]")))
