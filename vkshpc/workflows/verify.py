"""Prove a result by replay against its trace."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..analysis.replay import StoredRun
from ..errors import InputError
from ..files.container import Origin, attribute, number_attribute
from ..files.survey import check_finite
from ..files.trace import OpenTrace
from ..inversion.target.density import normalised
from ..lattice.densities import density_of
from ..lattice.orbitals import orthonormality_error
from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..parallel.team import Team
from .control import Progress

# The potential is compared where the density is at least this fraction of its peak.
DENSE = 1e-3


@dataclass(frozen=True)
class Verification:
    """What a replay found.

    `errors` is the integral of |n - n_trace| for each electron, at each of `time`, and `replay`
    its largest value. `overlap` is the initial orbitals' deviation from orthonormality.
    `potential` is the largest |v_ks - v_ext| where n is at least 1e-3 of its peak, without the gauge
    constant, for a trace of electrons that do not interact. `passed` says that replay <= `limit`.
    """

    time: Array
    errors: Array
    overlap: float
    potential: float | None
    limit: float

    @property
    def replay(self) -> float:
        return float(self.errors.max())

    @property
    def passed(self) -> bool:
        return self.replay <= self.limit and self.overlap <= self.limit


def _potential_error(layout: Layout, difference: Array, density: Array) -> float:
    weight = density * (density >= DENSE * layout.peak(density))
    return layout.peak(abs(difference - layout.dot(difference, weight) / layout.total(weight)) * (weight > 0))


def verify(team: Team, trace_origin: Origin, result_origin: Origin, limit: float | None = None) -> Verification:
    trace, run = OpenTrace(team, trace_origin), StoredRun(team, result_origin)
    lattice, layout = run.lattice, run.lattice.layout
    if not lattice.grid.matches(trace.grid):
        raise InputError(f"{run.name}: grid: is not the grid of {trace.name}")
    if attribute(run.reader.data, "kinetic", trace.grid.kinetic) != trace.grid.kinetic:
        raise InputError(
            f"{run.name}: kinetic: is '{lattice.grid.kinetic}', but {trace.name} has '{trace.grid.kinetic}'"
        )
    if run.prefixes != [channel.prefix for channel in trace.channels]:
        raise InputError(f"{run.name}: its spin channels are not those of {trace.name}")
    exact = trace.knows_external and trace.interaction is not None and trace.interaction.form == "none"
    errors: dict[float, float] = {}
    overlap = potential_error = 0.0
    for channel in trace.channels:
        times, occupations = run.times[channel.prefix], run.occupations[channel.prefix]
        with Progress(team, times[0], times[-1]) as progress:
            for time, orbitals, potential in run.replay(channel.prefix):
                if time == times[0]:
                    overlap = max(overlap, orthonormality_error(layout, orbitals))
                progress.update(time)
                frame = int(abs(trace.time - time).argmin())
                if abs(trace.time[frame] - time) > 1e-9:
                    continue
                given = channel.frame(frame)[:1]
                check_finite(lattice, f"{trace.name}: {channel.names[0]}", given, f"t = {time:g}, ")
                (aim,) = normalised(layout, given, electrons := channel.occupations.sum())
                error = float(layout.total(abs(density_of(orbitals, occupations) - aim))) / electrons
                errors[time] = max(errors.get(time, 0.0), error)
                if exact:
                    external = channel.external(frame) if channel.static_external is None else channel.static_external
                    potential_error = max(potential_error, _potential_error(layout, potential - external, aim))
    if not errors:
        raise InputError(f"{run.name}: time: none of its times is a frame of {trace.name}")
    return Verification(
        np.array(list(errors)),
        np.array(list(errors.values())),
        overlap,
        potential_error if exact else None,
        number_attribute(run.reader.data, "error_limit", 1e-3) if limit is None else limit,
    )
