"""The main job: from a trace to a result."""

import json
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..analysis.adiabatic import Adiabatic
from ..analysis.parts import Parts
from ..analysis.run_warnings import horizon
from ..analysis.summary import method_history, run_summary
from ..datasets.result import Result
from ..errors import InputError, NotFollowedError, naming
from ..hamiltonian.hamiltonian import Hamiltonian
from ..inversion.checks.steps import Step
from ..inversion.initial.start import InitialState, stationary_levels
from ..inversion.state import Snapshot
from ..kernels.library import slow_build
from ..parallel.shell import user_options
from ..parallel.team import Team
from ..potentials.interaction import Interaction
from ..readers.survey import Survey, survey
from ..readers.trace import OpenTrace
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.folder import STATE, checkpoint_folder
from ..storage.hdf5 import Arrays, Origin, attribute, dataset_names, opened
from ..storage.schema import INHERITED, RESULT, interaction_attributes
from .channels import Channels, Record
from .describe import versions
from .output import Destination, Output
from .plan import Request, check_indices, memory_per_rank, suits_one_rank
from .progress import Progress, say, warn


class Source(NamedTuple):
    """A trace, with what the caller puts in place of its v_ext and its interaction. `frame` takes one frame alone."""

    origin: Origin
    v_ext: Any = None
    interaction: Interaction | None = None
    frame: int | None = None


def inverted(source: Source, request: Request, destination: Destination, comm: Any) -> Result:
    destination.spare(source.origin)

    def run(team: Team) -> Origin:
        trace = OpenTrace(team, source.origin, source.v_ext, source.interaction, frame=source.frame)
        return Run(trace, request, destination).execute()

    with Team(comm) as team:
        try:
            alone = suits_one_rank(team, source.origin, request.settings.solver)
            return Result(team.alone(run) if alone else run(team))
        except NotFollowedError as error:
            error.result = None if error.result is None else Result(error.result)
            raise


class Run:
    """One inversion from a stored trace, with its checkpoints."""

    def __init__(self, trace: OpenTrace, request: Request, destination: Destination) -> None:
        self._trace, self._request, self._destination = trace, request, destination
        if destination.resume and trace.interaction is not None and trace.interaction.periodic:
            trace.interaction = replace(trace.interaction, periodic=_began_periodic(trace, destination))
        self._hamiltonian: Hamiltonian = trace.hamiltonian
        self._team = trace.space.team
        self._first, self._last = trace.frame_range(request.start, request.stop)
        check_indices(trace)
        self._team.require_memory(memory_per_rank(trace, request.error_bars), f"{trace.name}: the inversion")
        self._stopwatch = destination.stopwatch(self._team)
        with self._stopwatch.preparing("the check of the trace"):
            self._survey: Survey = survey(trace)
        pairs = zip(trace.channels, self._survey.qualities, strict=True)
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

    def execute(self) -> Origin:
        request, trace, destination = self._request, self._trace, self._destination
        settings = asdict(request.settings) | interaction_attributes(trace.interaction)
        settings |= {"start": trace.time[self._first], "store_every": request.store_every, "currents": request.currents}
        # The solver changes the answer only within the tolerance, so a resumed run may choose another.
        del settings["solver"]
        # Only a choice that older checkpoints cannot have made is named, so that those resume.
        if settings["method"] in ("auto", settings["scheme"]):
            del settings["method"]
        if request.gauge != "mean":
            settings["gauge"] = request.gauge
        settings |= {name: True for name in ("adiabatic", "parts") if getattr(request, name)}
        if not settings.get("periodic_hartree"):
            settings.pop("periodic_hartree", None)
        identity = {"input_checksum": self._survey.checksum, "settings": json.dumps(settings)}
        with Output(self._hamiltonian, destination, RESULT, **identity) as output:
            if output.saved is None or not output.begun:
                self._read_iterates(output.saved)
                with self._stopwatch.preparing("the initial state", partial(self._save_iterates, output)):
                    self._begin(output)
            elif not self._resume(output.saved, finished=output.saved == destination.path):
                return output.saved
            try:
                self._advance(output)
            except NotFollowedError as error:
                kept = output.finish(lambda store: None, partial(self._annotate, failure=str(error)))
                where = "" if isinstance(kept, Arrays) else f". The frames before that are in {kept}"
                raise NotFollowedError(f"{trace.name}: {error}{where}", kept) from None
            return output.finish(self._save, self._annotate)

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
        if advice := slow_build():
            say(self._team, advice)
        if (drift := self._survey.drift) > 1e-9:
            say(self._team, f"the particle number drifts by up to {drift:.1e} of itself, and is renormalised")
        if (self._request.store_every or 1) > 1:
            self._channels.warn(
                "the output is thinned in time, so `verify` is less accurate, by the fourth power of the spacing"
            )

    def _begin(self, output: Output) -> None:
        trace, store, channels = self._trace, output.store, self._channels
        self._introduce()
        output.describe(trace.interaction, trace.atoms, compact=True)
        if trace.alone is not None:
            store.attrs["static_frame"] = trace.alone
        if (static := trace.channels[0].static_external) is not None:
            store.put_field("v_ext", static)
        with naming(trace.name):
            for record, initial in channels.begin(self._first, [channel.orbitals() for channel in trace.channels]):
                self._store_start(store, record, initial)
        store.attrs.update(
            channels.attributes,
            **{name: attribute(trace.reader.data, name) for name in INHERITED if name in trace.reader.data.attrs},
            gauge=channels.observables.gauge(next(iter(self._inversions.values())).state),
            input=trace.name,
            particle_drift=self._survey.drift,
            start_warnings=json.dumps(channels.warnings),
        )

    def _store_start(self, store: Store, record: Record, initial: InitialState) -> None:
        hamiltonian, group, potential = self._hamiltonian, f"{record.prefix}initial/", record.step.potential
        store.put_field(f"{group}orbitals", hamiltonian.basis.values(initial.orbitals))
        store.small |= {f"{group}occupations": initial.occupations, f"{group}moved": initial.moved(hamiltonian.layout)}
        if initial.ground_state_error is not None:
            store.small[f"{group}ground_state_error"] = initial.ground_state_error
        energies = initial.energies
        if energies is None and not initial.excited:
            energies = stationary_levels(hamiltonian, potential, initial.orbitals)
        if energies is not None:
            store.small[f"{group}energies"] = energies + hamiltonian.layout.peak(record.fields["v_ks"] - potential)
        _append(store, record)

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

    def _resume(self, saved: Origin, finished: bool) -> bool:
        """Restore the channels, and tell whether there is anything left to do."""
        with Reader(self._team, saved) as reader:
            data, names = reader.data, dataset_names(reader.data)
            if attribute(data, "status") == "not followed":
                raise NotFollowedError(f"{saved}: the run has ended already: {attribute(data, 'message')}", saved)
            for prefix, inversion in self._inversions.items():
                group = RESTART + prefix
                if f"{group}times" not in names:
                    raise InputError(f"{saved}: cannot be resumed: it holds no restart state")
                stored = {name.removeprefix(group): name for name in names if name.startswith(group)}
                fields = {key: name for key, name in stored.items() if "on_grid" in data[name].attrs}
                blocks = {key: reader.block(name, self._trace.space.layout) for key, name in fields.items()}
                numbers = {key: data[name][()] for key, name in stored.items() if key not in fields}
                inversion.restore(Snapshot(blocks, numbers), method_history(data, prefix))
        if self._has_bars != self._request.error_bars:
            began = "with" if self._has_bars else "without"
            say(self._team, f"{saved}: began {began} error bars, so it continues that way")
        reached, end = max(each.state.time for each in self._inversions.values()), self._trace.time[self._last]
        if finished and reached >= end:
            say(self._team, f"{saved}: reaches t = {reached:g} already; nothing to do")
            return False
        if reached > end:
            raise InputError(f"{saved}: the run has reached t = {reached:g}, beyond the stop asked for")
        say(self._team, f"resuming at t = {reached:g}")
        return True

    @property
    def _has_bars(self) -> bool:
        return any(each.bars is not None for each in self._inversions.values())

    def _advance(self, output: Output) -> None:
        end, channels = self._trace.time[self._last], self._channels
        with (
            Progress(self._team, channels.time, end) as progress,
            output.stepping(self._stopwatch, lambda: channels.time, self._save),
        ):
            for prefix, step in channels.steps(end):
                if self._is_stored(step):
                    _append(output.store, channels.record(prefix, step))
                progress.update(step.time, f", density error {step.density_error:.1e}, {step.iterations} iterations")
                if step.time < end:
                    output.after_step(self._stopwatch, step.time, self._save)

    def _is_stored(self, step: Step) -> bool:
        every = self._request.store_every
        kept = step.frame is not None and (step.frame == self._last or not (step.frame - self._first) % (every or 1))
        return kept or not every

    def _save(self, store: Store) -> None:
        store.attrs.update(self._channels.methods)
        for prefix, inversion in self._inversions.items():
            snapshot = inversion.snapshot()
            for name, values in snapshot.fields.items():
                store.put_field(RESTART + prefix + name, values)
            store.small |= {RESTART + prefix + name: value for name, value in snapshot.numbers.items()}

    def _annotate(self, data: Any, failure: str = "") -> None:
        """Add how the run ended, and what its diagnostics mean."""
        for prefix in self._inversions if failure else ():
            _drop_unfinished_interval(data, prefix)
        warnings = self._channels.verdicts(data)
        data.attrs.update(self._channels.methods)
        for prefix in self._inversions:
            for line in run_summary(data, prefix):
                say(self._team, line)
        warn(self._team, *warnings)
        data.attrs.pop("determined_until", None)
        if horizons := [time for prefix in self._inversions if (time := horizon(data, prefix)) is not None]:
            data.attrs["determined_until"] = min(horizons)
        times = self._trace.time
        for name, asked in (("asked_start", self._request.start), ("asked_stop", self._request.stop)):
            data.attrs.pop(name, None)
            if asked is not None and not failure:
                data.attrs[name] = float(np.clip(asked, times[0], times[-1]))
        data.attrs.update(
            error_bars="on" if self._has_bars else "off",
            status="not followed" if failure else "complete",
            message=failure,
            warnings=json.dumps(json.loads(attribute(data, "start_warnings")) + warnings),
            solver=self._solver.name,
            petsc_options=json.dumps(user_options()),
            ranks=self._team.started,
            versions=json.dumps(versions()),
        )


def _append(store: Store, record: Record) -> None:
    for name, values in record.fields.items():
        store.append_field(record.prefix + name, values)
    for name, value in record.numbers.items():
        store.rows[record.prefix + name].append(value)


def _began_periodic(trace: OpenTrace, destination: Destination) -> bool:
    """A run from before the Hartree potential could be periodic goes on with open boundaries."""
    assert destination.path is not None
    paths = checkpoint_folder(destination.path) / STATE, destination.path

    def periodic() -> bool:
        with suppress(InputError), opened(next((path for path in paths if path.exists()), paths[0])) as data:
            return "periodic_hartree" in attribute(data, "settings", "")
        return True

    return trace.space.team.on_root(periodic, lambda error: InputError(f"{destination.path}: {error}"))


def _drop_unfinished_interval(data: Any, prefix: str) -> None:
    """Inner steps that led to a failure would bend the spline through the good frames."""
    frames = data[f"{prefix}diagnostics/frame"][()]
    kept = int(np.flatnonzero(frames >= 0)[-1]) + 1
    for name in (name for name in dataset_names(data) if name.startswith(prefix)):
        if isinstance(data, Arrays):
            data[name] = data[name][:kept] if name in data.series else data[name]
        elif data[name].maxshape[:1] == (None,):
            data[name].resize(kept, axis=0)
