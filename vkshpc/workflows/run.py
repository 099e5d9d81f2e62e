"""What every inversion from a stored trace does: it begins or resumes, steps, writes checkpoints, and ends."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..analysis.run_warnings import horizon
from ..analysis.summary import run_summary
from ..errors import InputError, NotFollowedError
from ..parallel.backend import Array
from ..parallel.shell import user_options
from ..readers.trace import OpenTrace
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.hdf5 import Arrays, Origin, attribute, dataset_names
from ..storage.schema import MODEL, RESULT, interaction_attributes
from ..storage.wave_functions import holds_gaussians
from .describe import versions
from .output import Destination, Output
from .plan import Request
from .progress import Progress, say, warn


class Row(NamedTuple):
    """The datasets that a result holds for one step of one spin channel."""

    prefix: str
    fields: Mapping[str, Array]
    numbers: Mapping[str, Any]

    def append_to(self, store: Store) -> None:
        for name, values in self.fields.items():
            store.append_field(self.prefix + name, values)
        for name, value in self.numbers.items():
            store.rows[self.prefix + name].append(value)


def method_attributes(histories: Mapping[str, list[tuple[str, str]]]) -> dict[str, str]:
    """What a result says of the methods that have taken each channel's steps, and why."""
    names = dict.fromkeys(name for history in histories.values() for name, _ in history)
    return {"method": ", ".join(names), "method_reasons": json.dumps(histories)}


class Run(ABC):
    """A subclass sets the trace's `checksum`, and says what its steps are."""

    checksum: str

    def __init__(self, trace: OpenTrace, request: Request, destination: Destination) -> None:
        self._trace, self._request, self._destination, self._team = trace, request, destination, trace.space.team
        self._first, self._last = trace.frame_range(request.start, request.stop)
        self._has_bars, self._model = request.error_bars, attribute(trace.reader.data, MODEL)
        self._stopwatch, self._prefixes = destination.stopwatch(self._team), [each.prefix for each in trace.channels]

    @property
    @abstractmethod
    def _times(self) -> list[float]:
        """Those that the channels have reached."""

    @abstractmethod
    def _begin(self, output: Output) -> None:
        """Store the header and the first frame, and among the attributes the `start_warnings`."""

    @abstractmethod
    def _steps(self, output: Output) -> Iterator[tuple[float, str]]:
        """Take each step up to the last frame, and store it if it is to be. Yields its time, and news of it."""

    @abstractmethod
    def _save(self, store: Store) -> None:
        """What a resumed run needs."""

    @abstractmethod
    def _restore(self, reader: Reader) -> bool:
        """From what `_save` has stored. Tells whether the run has error bars."""

    @abstractmethod
    def _verdicts(self, data: Any) -> list[str]:
        """Add the attributes that say how the run was solved, and give the warnings that its diagnostics call for."""

    def _is_stored(self, frame: int | None) -> bool:
        every = self._request.store_every
        return not every or (frame is not None and (frame == self._last or not (frame - self._first) % every))

    def _identity(self) -> dict[str, str]:
        request, trace = self._request, self._trace
        settings = asdict(request.settings) | interaction_attributes(trace.interaction)
        settings |= {"start": trace.time[self._first], "store_every": request.store_every, "currents": request.currents}
        # The solver changes the answer only within the tolerance, so a resumed run may choose another.
        del settings["solver"]
        # Only a choice that older checkpoints cannot have made is named, so that those resume.
        if settings["method"] in ("auto", settings["scheme"]):
            del settings["method"]
        if request.gauge not in ("auto", "mean"):
            settings["gauge"] = request.gauge
        settings |= {name: True for name in ("adiabatic", "parts") if getattr(request, name)}
        if request.fields is not None:
            settings["fields"] = sorted({*request.fields})
        if not settings.get("periodic_hartree"):
            settings.pop("periodic_hartree", None)
        return {"input_checksum": self.checksum, "settings": json.dumps(settings)}

    def execute(self) -> Origin:
        trace, destination = self._trace, self._destination
        with Output(
            trace.hamiltonian, destination, RESULT, holds_gaussians(trace.reader.data), **self._identity()
        ) as output:
            if output.saved is None or not output.begun:
                self._begin(output)
                output.store.attrs.update(
                    {"input": trace.name} | ({} if trace.alone is None else {"static_frame": trace.alone})
                )
            elif not self._resume(output.saved, finished=output.saved == destination.path):
                return output.saved
            try:
                self._advance(output)
            except NotFollowedError as error:
                kept = output.finish(lambda store: None, partial(self._annotate, failure=str(error)))
                where = "" if isinstance(kept, Arrays) else f". The frames before that are in {kept}"
                raise NotFollowedError(f"{trace.name}: {error}{where}", kept) from None
            return output.finish(self._save, self._annotate)

    def _resume(self, saved: Origin, finished: bool) -> bool:
        """Restore the channels, and tell whether there is anything left to do."""
        with Reader(self._team, saved) as reader:
            if attribute(reader.data, "status") == "not followed":
                raise NotFollowedError(
                    f"{saved}: the run has ended already: {attribute(reader.data, 'message')}", saved
                )
            self._has_bars = self._restore(reader)
        if self._has_bars != self._request.error_bars:
            began = "with" if self._has_bars else "without"
            say(self._team, f"{saved}: began {began} error bars, so it continues that way")
        reached, end = max(self._times), self._trace.time[self._last]
        if finished and reached >= end:
            say(self._team, f"{saved}: reaches t = {reached:g} already; nothing to do")
            return False
        if reached > end:
            raise InputError(f"{saved}: the run has reached t = {reached:g}, beyond the stop asked for")
        say(self._team, f"resuming at t = {reached:g}")
        return True

    def _advance(self, output: Output) -> None:
        end = self._trace.time[self._last]
        with (
            Progress(self._team, min(self._times), end) as progress,
            output.stepping(self._stopwatch, lambda: min(self._times), self._save),
        ):
            for time, news in self._steps(output):
                progress.update(time, news)
                if time < end:
                    output.after_step(self._stopwatch, time, self._save)

    def _annotate(self, data: Any, failure: str = "") -> None:
        """Add how the run ended, and what its diagnostics mean."""
        for prefix in self._prefixes if failure else ():
            _drop_unfinished_interval(data, prefix)
        warnings = self._verdicts(data)
        for prefix in self._prefixes:
            for line in run_summary(data, prefix):
                say(self._team, line)
        warn(self._team, *warnings)
        data.attrs.pop("determined_until", None)
        if horizons := [time for prefix in self._prefixes if (time := horizon(data, prefix)) is not None]:
            data.attrs["determined_until"] = min(horizons)
        times = self._trace.time
        for name, asked in (("asked_start", self._request.start), ("asked_stop", self._request.stop)):
            data.attrs.pop(name, None)
            if asked is not None and not failure:
                data.attrs[name] = float(np.clip(asked, times[0], times[-1]))
        if self._model is not None:
            data.attrs[MODEL] = self._model
        data.attrs.update(
            error_bars="on" if self._has_bars else "off",
            status="not followed" if failure else "complete",
            message=failure,
            warnings=json.dumps(json.loads(attribute(data, "start_warnings")) + warnings),
            petsc_options=json.dumps(user_options()),
            ranks=self._team.started,
            versions=json.dumps(versions()),
        )


def _drop_unfinished_interval(data: Any, prefix: str) -> None:
    """Inner steps that led to a failure would bend the spline through the good frames."""
    frames = data[f"{prefix}diagnostics/frame"][()]
    kept = int(np.flatnonzero(frames >= 0)[-1]) + 1
    for name in (name for name in dataset_names(data) if name.startswith(prefix)):
        if isinstance(data, Arrays):
            data[name] = data[name][:kept] if name in data.series else data[name]
        elif data[name].maxshape[:1] == (None,):
            data[name].resize(kept, axis=0)
