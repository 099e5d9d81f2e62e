"""A result as a functional sees it: its electrons, at the frames that all spin channels have."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from ..errors import InputError, naming
from ..functionals.protocol import Electrons, Instant
from ..orbitals.densities import current_of
from ..parallel.backend import Array
from ..potentials.interaction import on_grid
from ..readers.checks import check_finite
from ..storage.hdf5 import dataset, number_attribute
from ..storage.schema import DOUBLE_GRID, read_interaction
from .replay import StoredRun


class StoredFrames:
    """`time` is that of the frames."""

    def __init__(self, run: StoredRun) -> None:
        self.run, self._space, data = run, run.space, run.reader.data
        with naming(run.name), run.reader.reading("its header"):
            interaction, first = read_interaction(data), run.prefixes[0]
            if interaction is None or not ("v_ext" in data or f"{first}v_ext" in data):
                raise InputError("has no v_xc; invert again with v_ext and the interaction (--v-ext, --interaction)")
            occupations, spins = [*run.occupations.values()], tuple(prefix[:-1] for prefix in run.prefixes if prefix)
            double_grid = bool(number_attribute(data, DOUBLE_GRID, 0))
            self.electrons = Electrons(
                run.hamiltonian, on_grid(interaction, run.space.grid), occupations, spins, double_grid
            )
        numbers = {prefix: run.diagnostic(prefix, "frame") for prefix in run.prefixes}
        frames = [run.times[prefix][... if each is None else each >= 0] for prefix, each in numbers.items()]
        self.time: Array = reduce(np.intersect1d, frames)
        self._rows = {prefix: np.searchsorted(run.times[prefix], self.time) for prefix in run.prefixes}
        self.moving_external = data.get(f"{first}v_ext", data.get("v_ext")).shape != run.space.grid.shape
        self._replays = {prefix: enumerate(run.replay(prefix)) for prefix in run.prefixes}
        self._reached: dict[str, tuple[int, Array]] = dict.fromkeys(run.prefixes, (-1, np.empty(0)))

    def has(self, name: str) -> bool:
        return all(prefix + name in self.run.reader.data for prefix in self.run.prefixes)

    def _field(self, prefix: str, name: str, frame: int) -> Array:
        if (values := self.run.field(prefix, name, int(self._rows[prefix][frame]))) is None:
            raise InputError(f"{self.run.name}: dataset '{prefix}{name}' is missing")
        check_finite(self._space, f"{self.run.name}: {prefix}{name}", values, f"t = {self.time[frame]:g}, ")
        return values

    def fields(self, name: str, frame: int) -> Array:
        """This rank's block for each channel."""
        return np.array([self._field(prefix, name, frame) for prefix in self.run.prefixes])

    def external(self, frame: int) -> Array:
        return self._field(self.run.prefixes[0], "v_ext", frame)

    def orbitals(self, frame: int) -> list[Array]:
        """A result holds only the first ones, so it is replayed as far as they are asked for."""
        for prefix, replay in self._replays.items():
            while self._reached[prefix][0] < self._rows[prefix][frame]:
                row, (_, orbitals, _) = next(replay)
                self._reached[prefix] = row, orbitals
        return [orbitals for _, orbitals in self._reached.values()]

    def _currents(self, frame: int) -> Array:
        run, space = self.run, self._space
        if not self.has("current"):
            pairs = zip(self.orbitals(frame), self.electrons.occupations, strict=True)
            return np.array([current_of(space, *pair) for pair in pairs])
        stored = []
        for prefix, rows in self._rows.items():
            with naming(run.name):
                shape = len(run.times[prefix]), space.dimension, *space.grid.shape
                dataset(run.reader.data, f"{prefix}current", shape)
            stored.append(run.reader.block(f"{prefix}current", space.layout, slice(rows[frame], rows[frame] + 1))[0])
        return np.array(stored) * space.grid.cell

    def instants(self) -> Iterator[Instant]:
        memory: dict[str, Any] = {}
        for frame, time in enumerate(self.time):
            densities = self.fields("density", frame) * self._space.grid.cell
            yield Instant(float(time), densities, partial(self.orbitals, frame), partial(self._currents, frame), memory)
