"""A functional on a result's density, against its exact v_xc."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..analysis.replay import StoredRun
from ..analysis.stored_frames import StoredFrames
from ..datasets.result import Result
from ..functionals.choice import chosen
from ..functionals.own import OwnFunctional
from ..inversion.scales import BULK
from ..parallel.backend import Array
from ..parallel.team import Team
from ..pictures.comparison import functional_figure, shown_frames
from ..storage.hdf5 import Origin
from .progress import Progress, warn


@dataclass(frozen=True)
class Comparison:
    """How far the `functional` is from the exact v_xc at each of `time`, in Hartree.

    Only resolved points count, and the constant between the two is removed. `typical` is the root mean square
    difference over the electrons, and `bar` that of the error bars, or NaN without them. `worst` is the largest
    difference where the density is at least 1e-3 of its peak. All three are NaN where nothing is resolved.
    `unresolved` is the share of the electrons that is left out.

    `v_xc` is the functional's own, shaped `(frames, *grid)`, or with spin `(frames, spins, *grid)`.
    """

    functional: str
    time: Array
    typical: Array
    worst: Array
    bar: Array
    unresolved: Array
    _origin: Origin = field(repr=False)
    _fields: dict[int, Array] = field(repr=False)
    _curves: dict[int, list[Array] | Array] = field(repr=False, default_factory=dict)

    @property
    def v_xc(self) -> Array:
        fields = np.array(list(self._fields.values()))
        return fields if Result(self._origin).spins else fields[:, 0]

    def plot(self, times: Sequence[float] | None = None, along: str | None = None) -> Any:
        """A matplotlib Figure of both potentials along a line, with the error band. Call it on one rank."""
        fields = {self.time[frame]: self._curves[frame] for frame in shown_frames(self.time, times)}
        return functional_figure(
            Result(self._origin), self.functional, fields, along, self.time, self.typical, self.bar
        )

    def __repr__(self) -> str:
        known = self.typical[np.isfinite(self.typical)]
        size = f"typically {known.min():.1e} to {known.max():.1e} Hartree off" if len(known) else "nothing is resolved"
        return f"<vkshpc.Comparison with {self.functional}: {len(self.time)} frames, {size}>"


def comparison_figures(
    team: Team, differences: Array, densities: Array, electrons: Array, resolved: Array, bars: Array
) -> tuple[list[float], Array]:
    """Those of a `Comparison`, and each channel's constant. Fields have a row of points for each channel."""
    weights = electrons * resolved
    counts, sums = team.sum(np.array([weights, weights * differences]).sum(2))
    offsets = sums / (counts + 1e-300)
    if not counts.sum() > 0:
        return [np.nan, np.nan, np.nan, 1.0], offsets
    differences = differences - offsets[:, None]
    bulk = densities >= BULK * team.max(densities.max(1, initial=0))[:, None]
    squares, bar, left = team.sum(
        np.array([weights * differences**2, weights * bars**2, electrons - weights]).sum((1, 2))
    )
    worst = team.max((abs(differences) * resolved * bulk).max(initial=0))
    return [np.sqrt(squares / counts.sum()), worst, np.sqrt(bar / counts.sum()), left / (left + counts.sum())], offsets


def compare(
    team: Team, origin: Origin, xc: str | OwnFunctional, whole: bool = True, times: Sequence[float] | None = None
) -> Comparison:
    """Unless the fields are to be kept `whole`, only those that a plot at `times` shows are."""
    frames = StoredFrames(StoredRun(team, origin))
    name, functional, warning = chosen(xc, frames.electrons)
    warn(team, warning)
    layout, rows, fields, curves = frames.run.space.layout, [], {}, dict[int, list[Array] | Array]()
    kept = range(len(frames.time)) if whole else shown_frames(frames.time, times)
    with Progress(team, frames.time[0], frames.time[-1]) as progress:
        for frame, instant in enumerate(frames.instants()):
            v_xc, resolved = functional(instant), frames.fields("resolved", frame)
            bars = frames.fields("v_ks_error", frame) if frames.has("v_ks_error") else np.nan * resolved
            given = v_xc - frames.fields("v_xc", frame), instant.densities, instant.densities, resolved, bars
            figures, offsets = comparison_figures(team, *map(layout.flat, given))
            rows.append(figures)
            if frame in kept:
                fields[frame] = layout.gather(v_xc)
                curves[frame] = (fields[frame].T - offsets).T
            progress.update(instant.time)
    typical, worst, bar, unresolved = np.transpose(rows)
    return Comparison(name, frames.time, typical, worst, bar, unresolved, origin, fields, curves)
