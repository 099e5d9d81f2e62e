"""The self-consistent run under a functional, stored as a trace."""

import json
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..functionals.choice import chosen
from ..functionals.own import OwnFunctional
from ..readers.checks import MOST_TURNS, check_pace
from ..reference.self_consistent import MeanField, MeanFieldState
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.hdf5 import Origin, dataset_names
from ..storage.schema import DERIVATIVES, TRACE
from .output import Destination, Output
from .progress import Progress, say, warn
from .propagation_sources import Source

MEMORY_GROUP = f"{RESTART}memory/"
# A run whose corrections add up to more than this many radians gets a warning.
MOST_PHASE_ERROR = 1e-2
# Real fields that a step holds: copies of each orbital's two, and others.
ORBITAL_COPIES, STEP_FIELDS = 6, 60


def _storable(memory: dict[str, Any]) -> dict[str, Any]:
    stored = {}
    for key, value in memory.items():
        try:
            values = np.asarray(value)
        except ValueError:
            values = np.empty(0, object)
        if not (isinstance(key, str) and key.isidentifier() and values.dtype.kind in "fiucb"):
            raise InputError(f"--xc: memory[{key!r}] cannot be checkpointed; keep numbers or arrays, under plain names")
        stored[MEMORY_GROUP + key] = values
    return stored


class Propagation:
    def __init__(self, source: Source, xc: str | OwnFunctional, step: float | None, destination: Destination) -> None:
        if step is not None and not 0 < step < np.inf:
            raise InputError(f"--step: must be positive, not {step}")
        check_pace("time", source.time, source.electrons.hamiltonian.kinetic_limit)
        if step is not None and np.diff(source.time).max(initial=0) > MOST_TURNS * step:
            raise InputError(
                f"--step: {step:g} would take over {MOST_TURNS:.0e} steps for a frame; give a longer one, or none"
            )
        self._source, self._step, self._destination, self._own = source, step, destination, callable(xc)
        self._electrons, self._hamiltonian = source.electrons, source.electrons.hamiltonian
        self._team, self._prefixes = self._hamiltonian.team, [f"{spin}/" for spin in source.electrons.spins] or [""]
        fields = sum(2 * ORBITAL_COPIES * len(each) + STEP_FIELDS for each in source.electrons.occupations)
        self._team.require_memory(8 * fields * self._hamiltonian.layout.largest_block, "the propagation")
        self._name, functional, warning = chosen(xc, source.electrons)
        self._mean_field = MeanField(source.electrons, functional, source.external, step, source.watch)
        warn(self._team, warning, *source.warnings)

    def execute(self, spacing: float | None) -> Origin:
        hamiltonian, times, stopwatch = self._hamiltonian, self._source.time, self._destination.stopwatch(self._team)
        settings = json.dumps({"xc": self._name, "step": self._step, "dt": spacing})
        identity = {"input_checksum": self._source.identity, "settings": settings}
        with Output(hamiltonian, self._destination, TRACE, False, **identity) as output:
            if output.saved is None:
                with stopwatch.preparing("the initial state"):
                    state = self._begin(output)
            elif (state := self._restored(output.saved)).times[0] >= times[-1]:
                if output.saved == self._destination.path:
                    say(self._team, f"{output.saved}: reaches t = {state.times[0]:g} already; nothing to do")
                    return output.saved
                if state.times[0] > times[-1]:
                    raise InputError(f"{output.saved}: the run has reached t = {state.times[0]:g}, beyond the stop")
            with Progress(self._team, state.times[0], times[-1]) as progress:
                while state.times[0] < times[-1]:
                    frame = times[np.searchsorted(times, state.times[0], side="right")]
                    if (state := self._mean_field.step(state, float(frame))).times[0] == frame:
                        self._record(output.store, state)
                    progress.update(state.times[0])
                    if state.times[0] < times[-1]:
                        output.after_step(stopwatch, state.times[0], partial(self._save, state))
            return output.finish(partial(self._save, state), partial(self._annotate, state))

    def _begin(self, output: Output) -> MeanFieldState:
        source, hamiltonian, store, warnings = self._source, self._hamiltonian, output.store, list[str]()
        say(self._team, f"propagating under {self._name}, to t = {source.time[-1]:g}")
        state = self._mean_field.begin(float(source.time[0]), source.orbitals(self._mean_field, warnings))
        warn(self._team, *warnings)
        if self._destination.path is not None:
            _storable(state.memory)
        store.attrs.update(source.attributes, functional=self._name)
        output.describe(self._electrons.interaction, source.atoms)
        if not source.moving_external:
            store.put_field("v_ext", state.potentials[0, 0])
        for prefix, orbitals, occupations in zip(
            self._prefixes, state.orbitals, self._electrons.occupations, strict=True
        ):
            store.put_field(f"{prefix}initial/orbitals", hamiltonian.basis.values(orbitals.ungrouped()))
            store.small[f"{prefix}initial/occupations"] = occupations
        self._record(store, state)
        return state

    def _record(self, store: Store, state: MeanFieldState) -> None:
        """Under a cutoff n'' depends on the potential's rate of change, so only the density is stored."""
        basis, (external, *responses) = self._hamiltonian.basis, state.potentials[0]
        store.rows["time"].append(state.times[0])
        if self._source.moving_external:
            store.append_field("v_ext", external)
        for prefix, orbitals, response in zip(self._prefixes, state.orbitals, responses, strict=True):
            fields = orbitals.motion(external + response) if basis.complete else [orbitals.density()]
            for name, field in zip(DERIVATIVES, fields, strict=False):
                store.append_field(prefix + name, field / basis.weights)

    def _save(self, state: MeanFieldState, store: Store) -> None:
        for prefix, orbitals in zip(self._prefixes, state.orbitals, strict=True):
            store.put_field(f"{RESTART}{prefix}orbitals", orbitals.ungrouped())
        store.put_field(f"{RESTART}potentials", state.potentials)
        store.small |= {f"{RESTART}times": state.times, f"{RESTART}counters": [state.wanted_step, state.phase_error]}
        store.small |= _storable(state.memory)

    def _restored(self, saved: Origin) -> MeanFieldState:
        with Reader(self._team, saved) as reader:
            data, block = reader.data, partial(reader.block, layout=self._hamiltonian.layout)
            orbitals = self._mean_field.shared([block(f"{RESTART}{prefix}orbitals") for prefix in self._prefixes])
            memory = {
                name.removeprefix(MEMORY_GROUP): data[name][()]
                for name in dataset_names(data)
                if name.startswith(MEMORY_GROUP)
            }
            times, counters = (data[RESTART + name][()].tolist() for name in ("times", "counters"))
            state = MeanFieldState(tuple(times), block(f"{RESTART}potentials"), orbitals, memory, *counters)
        say(self._team, f"resuming at t = {times[0]:g}")
        if self._own and not memory:
            text = f"if {self._name} keeps a history, that starts afresh here; only `state.memory` is checkpointed"
            warn(self._team, text)
        return state

    def _annotate(self, state: MeanFieldState, data: Any) -> None:
        data.attrs["phase_error"] = state.phase_error
        if state.phase_error > MOST_PHASE_ERROR:
            cause = "give a shorter --step, or none" if self._step else "v_xc changes too abruptly in time"
            text = f"the time steps may have left an error of up to {state.phase_error:.0e} in the orbitals; {cause}"
            warn(self._team, text)
