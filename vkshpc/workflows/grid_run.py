"""The inversion of a density on a grid."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..analysis.adiabatic import Adiabatic
from ..analysis.parts import Parts
from ..analysis.start_warnings import core_warning
from ..analysis.summary import method_history
from ..errors import InputError, naming
from ..inversion.initial.start import InitialState, stationary_levels
from ..inversion.state import Snapshot
from ..kernels.library import slow_build
from ..readers.survey import Survey, survey
from ..readers.trace import OpenTrace
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.folder import STATE, checkpoint_folder
from ..storage.hdf5 import Origin, attribute, dataset_names, opened
from ..storage.schema import INHERITED
from .channels import Channels, Record
from .economy import picked, require_room, rounded
from .output import Destination, Output
from .plan import Request, check_indices, memory_per_rank, result_bytes
from .progress import say
from .run import Row, Run, method_attributes


class GridRun(Run):
    def __init__(self, trace: OpenTrace, request: Request, destination: Destination) -> None:
        super().__init__(trace, request, destination)
        if destination.resume and trace.interaction is not None and trace.interaction.periodic:
            trace.interaction = replace(trace.interaction, periodic=_began_periodic(trace, destination))
        check_indices(trace)
        self._team.require_memory(memory_per_rank(trace, request.error_bars), f"{trace.name}: the inversion")
        require_room(self._team, destination.path, result_bytes(trace, request))
        with self._stopwatch.preparing("the check of the trace"):
            self._survey: Survey = survey(trace)
        self.checksum, pairs = self._survey.checksum, zip(trace.channels, self._survey.qualities, strict=True)
        channels = {channel.prefix: (channel, quality) for channel, quality in pairs}
        with naming(trace.name):
            physics = trace.interaction, trace.knows_external, trace.atoms
            self._channels = Channels(trace.hamiltonian, channels, request, trace.time[self._first], *physics)
            problems = {prefix: each.problem for prefix, each in self._channels.inversions.items()}
            if request.adiabatic:
                self._channels.analyses.append(Adiabatic(problems))
            if request.parts:
                self._channels.analyses.append(Parts(next(iter(problems.values())), trace.parts()))
        self._inversions, self._read = self._channels.inversions, dict[str, Any]()
        self._solver = next(iter(self._inversions.values())).problem.solver

    @property
    def _times(self) -> list[float]:
        return [each.state.time for each in self._inversions.values()]

    @property
    def _methods(self) -> dict[str, str]:
        return method_attributes({prefix: each.history for prefix, each in self._inversions.items()})

    def _introduce(self) -> None:
        trace, solver = self._trace, self._solver
        shape, ranks = (" x ".join(map(str, sizes)) for sizes in (trace.grid.shape, trace.space.layout.process_grid))
        frames = self._last - self._first + 1
        orbitals = sum(len(channel.occupations) for channel in trace.channels)
        say(
            self._team,
            f"{trace.name}: {frames} frame{'s' * (frames > 1)} on {shape} points, {orbitals} orbital"
            f"{'s' * (orbitals > 1)}, {trace.grid.kinetic} kinetic energy; ranks {ranks}, solver {solver.name}",
        )
        if trace.grid.inside is not None:
            say(
                self._team,
                f"{1 - trace.grid.inside.mean():.0%} of the points have no density, and count as outside the box",
            )
        if advice := slow_build():
            say(self._team, advice)
        if (drift := self._survey.drift) > 1e-9:
            say(self._team, f"the particle number drifts by up to {drift:.1e} of itself, and is renormalised")
        for text in core_warning(trace.reader.data):
            self._channels.warn(text)
        if (self._request.store_every or 1) > 1:
            self._channels.warn(
                "the output is thinned in time, so `verify` is less accurate, by the fourth power of the spacing"
            )

    def _begin(self, output: Output) -> None:
        self._read_iterates(output.saved)
        with self._stopwatch.preparing("the initial state", partial(self._save_iterates, output)):
            self._find_start(output)

    def _find_start(self, output: Output) -> None:
        trace, store, channels = self._trace, output.store, self._channels
        self._introduce()
        output.describe(trace.interaction, trace.atoms, compact=True)
        if (static := trace.channels[0].static_external) is not None:
            store.put_field("v_ext", static)
        with naming(trace.name):
            for record, initial in channels.begin(self._first, [channel.orbitals() for channel in trace.channels]):
                self._store_start(output, record, initial)
        store.attrs.update(
            channels.attributes,
            **{name: attribute(trace.reader.data, name) for name in INHERITED if name in trace.reader.data.attrs},
            gauge=channels.observables.gauge(next(iter(self._inversions.values())).state),
            particle_drift=self._survey.drift,
            start_warnings=json.dumps(channels.warnings),
        )

    def _store(self, output: Output, record: Record) -> None:
        request = self._request
        fields = {name: record.fields[name] for name in picked(record.fields, request.fields)}
        fields = rounded(self._trace.space.layout, fields, request.settings.tolerance) if output.packs else fields
        Row(record.prefix, fields, record.numbers).append_to(output.store)

    def _store_start(self, output: Output, record: Record, initial: InitialState) -> None:
        store = output.store
        hamiltonian, group, potential = self._trace.hamiltonian, f"{record.prefix}initial/", record.step.potential
        store.put_field(f"{group}orbitals", hamiltonian.basis.values(initial.orbitals))
        store.small |= {f"{group}occupations": initial.occupations, f"{group}moved": initial.moved(hamiltonian.layout)}
        if initial.ground_state_error is not None:
            store.small[f"{group}ground_state_error"] = initial.ground_state_error
        energies = initial.energies
        if energies is None and not initial.excited:
            energies = stationary_levels(hamiltonian, potential, initial.orbitals)
        if energies is not None:
            store.small[f"{group}energies"] = energies + hamiltonian.layout.peak(record.fields["v_ks"] - potential)
        self._store(output, record)

    def _save_iterates(self, output: Output) -> bool:
        iterates = {prefix: each.iterate.potential for prefix, each in self._inversions.items()}

        def save(store: Store) -> None:
            for prefix, potential in iterates.items():
                if potential is not None:
                    store.put_field(f"{RESTART}{prefix}draft", potential)

        # Saving what was read would let a job script requeue the run for ever.
        new = any(each is not None and each is not self._read.get(prefix) for prefix, each in iterates.items())
        return new and output.stop_before_start(save)

    def _read_iterates(self, saved: Origin | None) -> None:
        if saved is not None:
            say(self._team, "resuming the search for the initial state")
            with Reader(self._team, saved) as reader:
                for prefix, inversion in self._inversions.items():
                    if (name := f"{RESTART}{prefix}draft") in reader.data:
                        self._read[prefix] = inversion.iterate.potential = reader.block(name, self._trace.space.layout)

    def _restore(self, reader: Reader) -> bool:
        data, names = reader.data, dataset_names(reader.data)
        for prefix, inversion in self._inversions.items():
            group = RESTART + prefix
            if f"{group}times" not in names:
                raise InputError(f"{reader.name}: cannot be resumed: it holds no restart state")
            stored = {name.removeprefix(group): name for name in names if name.startswith(group)}
            fields = {key: name for key, name in stored.items() if "on_grid" in data[name].attrs}
            blocks = {key: reader.block(name, self._trace.space.layout) for key, name in fields.items()}
            numbers = {key: data[name][()] for key, name in stored.items() if key not in fields}
            inversion.restore(Snapshot(blocks, numbers), method_history(data, prefix))
        return any(each.bars is not None for each in self._inversions.values())

    def _steps(self, output: Output) -> Iterator[tuple[float, str]]:
        for prefix, step in self._channels.steps(self._trace.time[self._last]):
            if self._is_stored(step.frame):
                self._store(output, self._channels.record(prefix, step))
            yield step.time, f", density error {step.density_error:.1e}, {step.iterations} iterations"

    def _save(self, store: Store) -> None:
        store.attrs.update(self._methods)
        for prefix, inversion in self._inversions.items():
            snapshot = inversion.snapshot()
            for name, values in snapshot.fields.items():
                store.put_field(RESTART + prefix + name, values)
            store.small |= {RESTART + prefix + name: value for name, value in snapshot.numbers.items()}

    def _verdicts(self, data: Any) -> list[str]:
        data.attrs.update(self._methods, solver=self._solver.name)
        return self._channels.verdicts(data)


def _began_periodic(trace: OpenTrace, destination: Destination) -> bool:
    """A run from before the Hartree potential could be periodic goes on with open boundaries."""
    assert destination.path is not None
    paths = checkpoint_folder(destination.path) / STATE, destination.path

    def periodic() -> bool:
        with suppress(InputError), opened(next((path for path in paths if path.exists()), paths[0])) as data:
            return "periodic_hartree" in attribute(data, "settings", "")
        return True

    return trace.space.team.on_root(periodic, lambda error: InputError(f"{destination.path}: {error}"))
