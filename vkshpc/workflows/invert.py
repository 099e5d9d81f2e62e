"""The main job: from a trace to a result."""

from __future__ import annotations

import json
import logging
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ..analysis.first_look import HOPELESS, NO_BARS, projector_warning, quality_notes, start_warnings
from ..analysis.forces import force_warning
from ..analysis.gauge import tail_warning
from ..analysis.observables import Observables
from ..analysis.summary import run_summary
from ..analysis.verdicts import horizon, run_warnings, spin_label, uncertain_intervals
from ..errors import InputError, NotFollowedError, naming
from ..inputs.open_trace import OpenTrace
from ..inputs.survey import Survey, survey
from ..inversion.data.density import Target
from ..inversion.data.known import Known
from ..inversion.initial.state import stationary_levels
from ..inversion.stepping.choice import new_stepper
from ..inversion.stepping.stepper import Step
from ..inversion.uncertainty.kinetic import better_form
from ..inversion.uncertainty.watch import Watch
from ..lattice.lattice import Lattice
from ..lattice.orbitals.algebra import to_complex
from ..parallel.backend import Array
from ..parallel.shell import user_options
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.folder import STATE, checkpoint_folder
from ..storage.hdf5 import Arrays, Origin, attribute, dataset_names, opened
from ..storage.molecule import atom_datasets, projector_datasets
from ..storage.schema import RESULT, grid_datasets, interaction_attributes, interaction_datasets, stamp
from .describe import versions
from .output import Destination, Output
from .plan import Request, memory_per_rank
from .progress import Progress, say


class Run:
    """One inversion. Spin channels take turns, so that they stay at the same time."""

    def __init__(self, trace: OpenTrace, request: Request, destination: Destination) -> None:
        self._trace, self._request, self._destination = trace, request, destination
        if destination.resume and trace.interaction is not None and trace.interaction.periodic:
            trace.interaction = replace(trace.interaction, periodic=_began_periodic(trace, destination))
        self._lattice: Lattice = trace.lattice
        self._team = trace.lattice.team
        self._first, self._last = trace.frame_range(request.start, request.stop)
        self._team.require_memory(memory_per_rank(trace, request.error_bars), f"{trace.name}: the inversion")
        self._stopwatch = destination.stopwatch(self._team)
        with self._stopwatch.preparing("the check of the trace"):
            self._survey: Survey = survey(trace)
        self._warnings: list[str] = []
        self._watches: dict[str, Watch] = {}
        targets: dict[str, Target] = {}
        for channel, quality in zip(trace.channels, self._survey.qualities, strict=True):
            if (
                quality.coarse
                and quality.doubt > HOPELESS
                and len(channel.orders) - len(quality.disagreeing) < 3
                and len(trace.time) >= 8
            ):
                raise InputError(
                    f"{trace.name}: time: the frames are too far apart to determine the potential "
                    f"(n'' / n is uncertain by {quality.doubt:.1g}); store the density more often"
                )
            targets[channel.prefix] = Target(self._lattice.layout, channel, quality)
        known = Known(self._lattice, [*targets.values()], trace.interaction)
        self._steppers = {
            prefix: new_stepper(self._lattice, each, known, request.settings) for prefix, each in targets.items()
        }
        self._observables = Observables(self._lattice, known, trace.knows_external, request.currents, request.gauge)

    def execute(self) -> Origin:
        request, trace, destination = self._request, self._trace, self._destination
        settings = asdict(request.settings) | interaction_attributes(trace.interaction)
        settings |= {"start": trace.time[self._first], "store_every": request.store_every, "currents": request.currents}
        # The solver changes the answer only within the tolerance, so a resumed run may choose another.
        del settings["solver"]
        # Only a choice that older checkpoints cannot have made is named, so that those resume.
        if request.gauge != "mean":
            settings["gauge"] = request.gauge
        if not settings.get("periodic_hartree"):
            settings.pop("periodic_hartree", None)
        identity = {"input_checksum": self._survey.checksum, "settings": json.dumps(settings)}
        with Output(
            self._lattice.layout, destination, stamp(RESULT, self._lattice.non_local is not None), identity
        ) as output:
            if output.saved is None or not output.begun:
                self._read_drafts(output.saved)
                with self._stopwatch.preparing("the initial state", partial(self._save_drafts, output)):
                    self._begin(output.store)
            elif not self._resume(output.saved, finished=output.saved == destination.path):
                return output.saved
            try:
                self._advance(output)
            except NotFollowedError as error:
                kept = output.finish(lambda store: None, partial(self._annotate, failure=str(error)))
                where = "" if isinstance(kept, Arrays) else f". The frames before that are in {kept}"
                raise NotFollowedError(f"{trace.name}: {error}{where}", kept) from None
            return output.finish(self._save, self._annotate)

    def _warn(self, text: str) -> None:
        self._warnings.append(text)
        say(self._team, text, logging.WARNING)

    def _introduce(self) -> None:
        trace, solver = self._trace, next(iter(self._steppers.values())).solver
        shape, ranks = (" x ".join(map(str, sizes)) for sizes in (trace.grid.shape, self._lattice.layout.process_grid))
        frames = self._last - self._first + 1
        orbitals = sum(len(channel.occupations) for channel in trace.channels)
        say(
            self._team,
            f"{trace.name}: {frames} frame{'s' * (frames > 1)} on {shape} points, {orbitals} orbital"
            f"{'s' * (orbitals > 1)}, {trace.grid.kinetic} kinetic energy; ranks {ranks}, solver {solver.name}",
        )
        for channel, quality in zip(trace.channels, self._survey.qualities, strict=True):
            notes, warnings = quality_notes(quality, channel.orders, len(trace.time))
            for note in notes:
                say(self._team, spin_label(channel.prefix) + note)
            for warning in warnings:
                self._warn(spin_label(channel.prefix) + warning)
        if self._survey.drift > 1e-9:
            say(
                self._team,
                f"the particle number drifts by up to {self._survey.drift:.1e} of itself, and is renormalised",
            )
        if (self._request.store_every or 1) > 1:
            self._warn("the output is thinned in time, so its replay error grows as the fourth power of the spacing")
        if not self._request.error_bars:
            self._warn(NO_BARS)

    def _suspect_projectors(self, potential: Array | None = None) -> bool:
        trace = self._trace
        density = np.sum([channel.frame(self._first)[0] for channel in trace.channels], 0)
        electrons = sum(channel.occupations.sum() for channel in trace.channels)
        if suspicion := projector_warning(self._lattice, trace.atoms, density, electrons, potential):
            self._warn(suspicion)
        return bool(suspicion)

    def _begin(self, store: Store) -> None:
        trace, qualities = self._trace, self._survey.qualities
        self._introduce()
        suspected = self._suspect_projectors()
        store.small.update(grid_datasets(trace.grid) | interaction_datasets(trace.interaction))
        store.small.update(projector_datasets(self._lattice.projectors, trace.grid, True) | atom_datasets(trace.atoms))
        if trace.alone is not None:
            store.attrs["static_frame"] = trace.alone
        store.attrs.update(
            interaction_attributes(trace.interaction),
            kinetic=trace.grid.kinetic,
            gauge=self._observables.gauge(self._request.settings.scheme),
            input=trace.name,
            relative_noise=max(quality.relative_noise for quality in qualities),
            absolute_noise=max(quality.absolute_noise for quality in qualities),
            coarse_frames=int(any(quality.coarse for quality in qualities)),
            particle_drift=self._survey.drift,
            particle_loss=max(quality.loss for quality in qualities),
            error_limit=max(stepper.error_limit for stepper in self._steppers.values()),
        )
        if (static := trace.channels[0].static_external) is not None:
            store.put_field("v_ext", static)
        for channel, (prefix, stepper) in zip(trace.channels, self._steppers.items(), strict=True):
            with naming(trace.name):
                step, state = stepper.begin(self._first, guess := channel.orbitals())
            source = "given orbitals" if state.ground_state_error is None else "ground state"
            say(self._team, f"{spin_label(prefix)}initial state: the {source}, moved by {state.moved:.1e}")
            if not np.array_equal(state.occupations, channel.occupations):
                shares = " ".join(f"{share:.4g}" for share in state.occupations)
                say(self._team, f"{spin_label(prefix)}no pure state has the density, so the occupations are {shares}")
            suspected = suspected or self._suspect_projectors(step.potential - stepper.known(step.time))
            if form := better_form(stepper, step, guess) if trace.knows_external else None:
                store.attrs["better_kinetic"] = form[0]
            if self._request.error_bars:
                self._watches[prefix] = Watch.begun(stepper, step, form)
            for warning in start_warnings(stepper, state, form):
                self._warn(spin_label(prefix) + warning)
            store.put_field(f"{prefix}initial/orbitals", to_complex(state.orbitals) / np.sqrt(trace.grid.cell))
            store.small |= {f"{prefix}initial/occupations": state.occupations, f"{prefix}initial/moved": state.moved}
            if state.ground_state_error is not None:
                store.small[f"{prefix}initial/ground_state_error"] = state.ground_state_error
            shift = self._lattice.layout.peak(self._record(store, prefix, step)["v_ks"] - step.potential)
            energies = state.energies
            if energies is None and not state.excited:
                energies = stationary_levels(self._lattice, step.potential, state.orbitals)
            if energies is not None:
                store.small[f"{prefix}initial/energies"] = energies + shift
        store.attrs["start_warnings"] = json.dumps(self._warnings)

    def _save_drafts(self, output: Output) -> bool:
        drafts = {prefix: each.draft.potential for prefix, each in self._steppers.items()}

        def save(store: Store) -> None:
            for prefix, potential in drafts.items():
                if potential is not None:
                    store.put_field(f"{RESTART}{prefix}draft", potential)

        return any(potential is not None for potential in drafts.values()) and output.stop_before_start(save)

    def _read_drafts(self, saved: Origin | None) -> None:
        if saved is not None:
            say(self._team, "resuming the search for the initial state")
            with Reader(self._team, saved) as reader:
                for prefix, stepper in self._steppers.items():
                    if (name := f"{RESTART}{prefix}draft") in reader.data:
                        stepper.draft.potential = reader.block(name, self._lattice.layout)

    def _resume(self, saved: Origin, finished: bool) -> bool:
        """Restore the steppers, and tell whether there is anything left to do."""
        with Reader(self._team, saved) as reader:
            data, names = reader.data, dataset_names(reader.data)
            if attribute(data, "status") == "not followed":
                raise NotFollowedError(f"{saved}: the run has ended already: {attribute(data, 'message')}", saved)
            for prefix, stepper in self._steppers.items():
                group = RESTART + prefix
                if f"{group}times" not in names:
                    raise InputError(f"{saved}: cannot be resumed: it holds no restart state")
                stored = {name.removeprefix(group): name for name in names if name.startswith(group)}
                fields = {key: name for key, name in stored.items() if "on_grid" in data[name].attrs}
                blocks = {key: reader.block(name, self._lattice.layout) for key, name in fields.items()}
                numbers = {key: data[name][()] for key, name in stored.items() if key not in fields}
                stepper.restore(blocks, numbers)
                if (watch := Watch.restored(stepper, blocks, numbers)) is not None:
                    self._watches[prefix] = watch
        if bool(self._watches) != self._request.error_bars:
            say(self._team, f"{saved}: began with{'' if self._watches else 'out'} error bars, and goes on so")
        reached, end = max(stepper.time for stepper in self._steppers.values()), self._trace.time[self._last]
        if finished and reached >= end:
            say(self._team, f"{saved}: reaches t = {reached:g} already; nothing to do")
            return False
        if reached > end:
            raise InputError(f"{saved}: the run has reached t = {reached:g}, beyond the stop asked for")
        say(self._team, f"resuming at t = {reached:g}")
        return True

    def _advance(self, output: Output) -> None:
        end = self._trace.time[self._last]

        def hindmost() -> str:
            return min(self._steppers, key=lambda prefix: self._steppers[prefix].time)

        with Progress(self._team, self._steppers[hindmost()].time, end) as progress:
            while (stepper := self._steppers[prefix := hindmost()]).time < end:
                step = stepper.advance()
                self._record(output.store, prefix, step)
                progress.update(step.time, f", density error {step.density_error:.1e}, {step.iterations} iterations")
                if step.time < end:
                    output.after_step(self._stopwatch, step.time, self._save)

    def _record(self, store: Store, prefix: str, step: Step) -> dict[str, Array]:
        """Returns the fields stored."""
        every = self._request.store_every
        if prefix in self._watches:
            step = self._watches[prefix].rated(step)
        if every and (step.frame is None or ((step.frame - self._first) % every and step.frame != self._last)):
            return {}
        fields, numbers = self._observables.of(self._steppers[prefix], step)
        for name, values in fields.items():
            store.append_field(prefix + name, values)
        for name, value in numbers.items():
            store.rows[prefix + name].append(value)
        return fields

    def _save(self, store: Store) -> None:
        for prefix, stepper in self._steppers.items():
            watch = self._watches.get(prefix)
            for fields, numbers in [stepper.snapshot(), *([watch.snapshot()] if watch else [])]:
                for name, values in fields.items():
                    store.put_field(RESTART + prefix + name, values)
                store.small |= {RESTART + prefix + name: value for name, value in numbers.items()}

    def _annotate(self, data: Any, failure: str = "") -> None:
        """Add how the run ended, and what its diagnostics mean."""
        warnings = []
        for prefix in self._steppers:
            if failure:
                _drop_unfinished_interval(data, prefix)
            data.pop(f"{prefix}uncertain", None)
            data[f"{prefix}uncertain"] = intervals = uncertain_intervals(data, prefix)
            warnings += run_warnings(data, prefix, intervals)
            warnings += filter(None, [tail_warning(data, prefix)])
            say(self._team, run_summary(data, prefix))
        # A wrong unit or sign brings other trouble with it, so it comes first.
        warnings[:0] = filter(None, [force_warning(data, [*self._steppers])])
        for warning in warnings:
            say(self._team, warning, logging.WARNING)
        data.attrs.pop("determined_until", None)
        if horizons := [time for prefix in self._steppers if (time := horizon(data, prefix)) is not None]:
            data.attrs["determined_until"] = min(horizons)
        times = self._trace.time
        for name, asked in (("asked_start", self._request.start), ("asked_stop", self._request.stop)):
            data.attrs.pop(name, None)
            if asked is not None and not failure:
                data.attrs[name] = float(np.clip(asked, times[0], times[-1]))
        data.attrs.update(
            error_bars="on" if self._watches else "off",
            status="not followed" if failure else "complete",
            message=failure,
            warnings=json.dumps(json.loads(attribute(data, "start_warnings")) + warnings),
            solver=next(iter(self._steppers.values())).solver.name,
            petsc_options=json.dumps(user_options()),
            ranks=self._team.started,
            versions=json.dumps(versions()),
        )


def _began_periodic(trace: OpenTrace, destination: Destination) -> bool:
    """A run from before the Hartree potential could be periodic goes on with open boundaries."""
    assert destination.path is not None
    paths = checkpoint_folder(destination.path) / STATE, destination.path

    def periodic() -> bool:
        with suppress(InputError), opened(next((path for path in paths if path.exists()), paths[0])) as data:
            return "periodic_hartree" in attribute(data, "settings", "")
        return True

    return trace.lattice.team.on_root(periodic, lambda error: InputError(f"{destination.path}: {error}"))


def _drop_unfinished_interval(data: Any, prefix: str) -> None:
    """Inner steps that led to a failure would bend the spline through the good frames."""
    frames = data[f"{prefix}diagnostics/frame"][()]
    kept = int(np.flatnonzero(frames >= 0)[-1]) + 1
    for name in (name for name in dataset_names(data) if name.startswith(prefix)):
        if isinstance(data, Arrays):
            data[name] = data[name][:kept] if name in data.series else data[name]
        elif data[name].maxshape[:1] == (None,):
            data[name].resize(kept, axis=0)
