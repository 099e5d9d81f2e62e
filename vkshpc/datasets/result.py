"""A finished inversion, as named arrays."""

from __future__ import annotations

import json
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from ..parallel.backend import Array
from ..readers.arguments import FilePath
from ..storage.hdf5 import Arrays
from ..storage.schema import RESULT, RESULT_FIELDS
from .stored import Dataset, Stored, frames_text
from .xarray import dataset_of

NEEDS = {
    "v_hartree": "the interaction (--interaction)",
    "v_ext": "the external potential (--v-ext)",
    "v_xc": "v_ext and the interaction (--v-ext, --interaction)",
    "v_ks_error": "--error-bars on",
    "initial/energies": "an initial state that is stationary",
    "current": "--currents",
    "v_x": "the interaction, and one orbital a spin,",
    "v_c": "v_ext, the interaction, and one orbital a spin,",
    "v_xc_adiabatic": "--adiabatic",
    "v_c_kinetic": "--parts",
    "v_c_interaction": "--parts, and one orbital a spin,",
    "v_xc_interaction": "--parts",
    **dict.fromkeys(
        ("v_hole", "v_kinetic", "v_response", "kinetic_correlation", "xc_energy"), "a molecule's wave function"
    ),
    "xc_power": "v_ext and the interaction (--v-ext, --interaction), and this version of vkshpc,",
}
# The datasets, besides the diagnostics, that have a row for each time.
SERIES = ("time", "kinetic_energy", "kinetic_correlation", "xc_energy", "xc_power", "current", *RESULT_FIELDS)


class Result(Stored):
    """The arrays of a result file, or of an inversion that was kept in memory.

    A file's arrays are read when asked for; `read` and `frame` give parts of them. Fields are
    shaped `(times, *grid)`, in Hartree atomic units. `time` holds the trace's times and the inner
    times that the potential needs, so row k is not frame k; in `on_frames()` it is.
    With spin, `spin("up")` gives one channel.
    """

    def __init__(self, source: FilePath | Arrays) -> None:
        self._attach(source if isinstance(source, Arrays) else Path(source), RESULT)
        self._on_frames = False

    def _summary(self) -> list[str]:
        first, warnings = self._channels()[0], self.warnings
        inner = len(first.time) - len(first.frames)
        facts = [
            frames_text(first.time[first.frames]) + f" and {inner} inner time{'s' * (inner > 1)}" * bool(inner),
            *(f"spin {each._prefix[:-1]}" for each in self._channels() if each._prefix),
            str(self.attributes.get("status")),
            f"{len(warnings) or 'no'} warning{'s' * (len(warnings) != 1)}",
        ]
        return [", ".join(facts), *filter(None, [self.attributes.get("message"), *warnings])]

    def on_frames(self) -> Result:
        """This result without its inner times: row k of each array is the k-th frame that was stored."""
        view = copy(self)
        view._on_frames = True
        return view

    def _rows(self, name: str) -> Array | None:
        """The stored rows that this view has, if it leaves any out."""
        if not self._on_frames or not (name in SERIES or name.startswith("diagnostics/")):
            return None
        if name == "v_ext" and super().shape(name) == self._grid.shape:
            return None
        return np.flatnonzero(super().read("diagnostics/frame") >= 0)

    def read(self, name: str, index: Any = ()) -> Array:
        """A dataset, or the part of it at `index`: `read("density", -1)` is the last row."""
        if (rows := self._rows(name)) is None:
            return super().read(name, index)
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if isinstance(first, int | np.integer):
            return super().read(name, (rows[first], *rest))
        if isinstance(first, slice) and len(picked := rows[first]) and (first.step or 1) > 0:
            return super().read(name, (picked, *rest))
        return super().read(name, rows)[index]

    def shape(self, name: str) -> tuple[int, ...]:
        rows, shape = self._rows(name), super().shape(name)
        return shape if rows is None else (len(rows), *shape[1:])

    def to_xarray(self) -> Any:
        """An xarray.Dataset of the fields and diagnostics at the trace's frames, in memory.

        Its dimensions are time, x, y and z, and spin if there are two channels.
        """
        channels = {each._prefix[:-1]: each for each in self.on_frames()._channels()}
        names = [name.removeprefix(next(iter(channels.values()))._prefix) for name in self._names]
        names = [name for name in names if name in SERIES or name.startswith("diagnostics/")]
        arrays = {spin: {name: each.read(name) for name in names} for spin, each in channels.items()}
        return dataset_of(arrays, self.axes, self.attributes)

    def _advice(self, name: str) -> str:
        needs = name in NEEDS and (self._prefix or not self.spins)
        if needs and "fields" in json.loads(self.attributes.get("settings", "{}")):
            return "--fields has left it out"
        return f"the inversion needs {NEEDS[name]} for that" if needs else super()._advice(name)

    @property
    def frames(self) -> Array:
        """The indices into `time` of the trace's own frames."""
        return np.flatnonzero(self.read("diagnostics/frame") >= 0)

    v_ks = Dataset("v_ks", "The whole local Kohn-Sham potential, including v_ext.")
    v_ks_error = Dataset("v_ks_error", "The estimated error of v_ks, and so of v_xc, apart from the gauge constant.")
    v_hartree = Dataset("v_hartree", "The Hartree potential. It needs the interaction.")
    v_xc = Dataset("v_xc", "v_ks - v_ext - v_hartree. It needs v_ext and the interaction.")
    v_x = Dataset("v_x", "The exact exchange potential, which is known where a spin has one orbital.")
    v_c = Dataset("v_c", "v_xc - v_x. It has the arbitrary constant of v_xc.")
    v_xc_adiabatic = Dataset(
        "v_xc_adiabatic",
        "The v_xc of the ground state that has each time's density. Its mean over the electrons is that of v_xc.",
    )
    v_hole = Dataset("v_hole", "The potential of the exchange-correlation hole. It needs a molecule's wave function.")
    v_kinetic = Dataset("v_kinetic", "The kinetic part of v_xc. Its integral with the density is T_c.")
    v_response = Dataset("v_response", "v_xc - v_hole - v_kinetic, which has the steps between shells and atoms.")
    resolved = Dataset(
        "resolved", "Where `v_ks_error` is at most 0.05 Hartree; without error bars, where there is density."
    )
    current = Dataset("current", "The Kohn-Sham current, shaped `(times, D, *grid)`.")
    energies = Dataset(
        "initial/energies",
        "The levels of the first potential: the occupied ones, and for a static density four empty ones.",
    )
    kinetic_energy = Dataset("kinetic_energy", "T_s at each time.")
    kinetic_correlation = Dataset("kinetic_correlation", "T_c at each time. It needs a molecule's wave function.")
    xc_energy = Dataset("xc_energy", "E_xc at each time. It needs a molecule's wave function.")
    xc_power = Dataset(
        "xc_power",
        "The integral of v_xc dn/dt at each time: the rate at which the exchange-correlation energy changes.",
    )

    @property
    def warnings(self) -> list[str]:
        """All that the run said about how far to trust it."""
        return list(json.loads(self.attributes.get("warnings", "[]")))

    @property
    def status(self) -> str:
        """Either "complete", or "not followed" if the run ended early."""
        return str(self.attributes.get("status", "complete"))

    @property
    def diagnostics(self) -> dict[str, Array]:
        """The run's checks by name, such as `density_error` and `iterations`. Each has a row for each time."""
        group = self._found("diagnostics/frame").removesuffix("frame")
        names = (path.removeprefix(group) for path in self._names if path.startswith(group))
        return {name: self.read(f"diagnostics/{name}") for name in names}
