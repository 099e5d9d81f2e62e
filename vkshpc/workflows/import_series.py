"""What an import is asked for, and the frames and times of each spin channel in its files."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..inversion.data.quality import DRIFT_LIMIT
from ..parallel.backend import Array
from ..potentials.interaction import Interaction
from ..readers.checks import check_times
from ..readers.crystal import Sampling
from ..readers.files.series import check_no_gap, find_series, read_file, read_time_file
from ..readers.files.snapshot import Hints, Snapshot, unrounded
from ..readers.files.unit_names import TIMES
from ..readers.files.units import Geometry, choice, settled_unit

logger = logging.getLogger("vkshpc")

# Below this fraction of the peak a negative value is not noise.
NOT_A_DENSITY = 1e-2

# From "", or from "up/" and "down/", to their files and occupations.
Channels = dict[str, tuple[Sequence[str | Path], Sequence[float] | None]]


@dataclass(frozen=True)
class ImportOptions:
    """See `vkshpc import --help`."""

    geometry: Geometry = field(default_factory=Geometry)
    dt: float | None = None
    step_dt: float | None = None
    times: Path | None = None
    start_time: float | None = None
    time_unit: str | None = None
    values: str | None = None
    transpose: bool = False
    column: str | None = None
    axis: str | None = None
    renormalise: bool = False
    v_ext: str | None = None
    interaction: Interaction | None = None
    interaction_table: Path | None = None
    atoms: Path | None = None
    pseudo: Sequence[str] = ()
    relative_noise: float = 0.0
    absolute_noise: float = 0.0
    absorber: str | None = None
    shots: int | None = None
    hard_walls: bool = False
    cutoff: str | None = None
    basis: Sequence[str] = ()
    sampling: Sampling = field(default_factory=Sampling)
    error: Path | None = None
    down_error: Path | None = None
    spin_density: Sequence[str] = ()


def warn_of(texts: Iterable[str | None]) -> None:
    for text in filter(None, texts):
        logger.warning(text)


class Series:
    """The files of one spin channel."""

    def __init__(self, sources: Sequence[str | Path], options: ImportOptions, spin: str) -> None:
        self._options, self._spin = options, spin
        self.paths, self.counters, notes, unproven = find_series(sources)
        self._listed = None if options.times is None else read_time_file(options.times)
        self._snapshots = self._read()
        self.first = next(self._snapshots)
        #: The first frame's values with the digits that its file has.
        self.written = self.first.values
        replaced = options.times is not None or options.dt is not None
        timed = self.first.time_in_au(None) is not None
        if unproven and (not timed or replaced):
            raise InputError(unproven)
        warn_of(notes)
        counted = self.first.time is None and (not timed or replaced) and options.step_dt is None and not self._listed
        if self.counters is not None and counted:
            check_no_gap(self.paths, self.counters)
        warn_of(self.first.notes)
        given = options.time_unit and choice("time-unit", options.time_unit, TIMES)
        self.time_unit, warnings = settled_unit(self._listed or self.first, "time", given)
        warn_of(warnings)

    def _read(self) -> Iterator[Snapshot]:
        options, spacing = self._options, self._options.geometry.spacing or ()
        listed = max(len(spacing), len(options.geometry.origin or ()), 3 * bool(options.atoms))
        dimension = options.geometry.dimension or (listed if listed > 1 else None)
        hints = Hints(dimension, len(self.paths) > 1, options.transpose, options.column, options.axis, spin=self._spin)
        for path in self.paths:
            yield from read_file(path, hints)

    def __iter__(self) -> Iterator[Snapshot]:
        return chain([self.first], self._snapshots)

    def one_spin(self, difference: Series, sign: int) -> Series:
        """Half of these total densities, plus or minus half of the spin densities."""

        def halves() -> Iterator[Snapshot]:
            for total, spin in zip_longest(self._read(), difference._read()):
                if total is None or spin is None or total.values.shape != spin.values.shape:
                    raise InputError(f"{difference.paths[0]}: the spin density needs the total one's frames and grid")
                values, least = (total.values + sign * spin.values) / 2, -NOT_A_DENSITY * total.values.max()
                if values.min() < least:
                    raise InputError(
                        f"{spin.where}: exceeds the total density of {total.where}, so it is no spin density"
                    )
                yield replace(total, values=values.clip(min(total.values.min(), 0)))

        (other := copy(self))._snapshots = halves()
        other.first = next(other._snapshots)
        return other

    def times(self, stated: list[float | None]) -> Array:
        """`stated` are the frames' own, in atomic units."""
        options, name, unit = self._options, self.paths[0], TIMES[self.time_unit or "au"]
        self.stated_times = None if None in stated else np.array(stated)
        ways = {"--times": options.times, "--step-dt": options.step_dt, "--dt": options.dt}
        given = [way for way, value in ways.items() if value is not None]
        if replaced := given[1:] + ["its own times"] * (bool(given) and None not in stated):
            warn_of([f"{name}: {given[0]}, in {self.time_unit or 'au'}, replaces {' and '.join(replaced)}"])
        if self._listed is not None and len(self._listed.values) != len(stated):
            raise InputError(f"{options.times}: has {len(self._listed.values)} times for {len(stated)} frames")
        if self._listed is not None or not (given or None in stated):
            times = np.array(stated, float) / unit if self._listed is None else np.array(self._listed.values, float)
            times = unrounded(times) if np.isfinite(times).all() else times
            times = times if options.start_time is None else times - times[0]
        elif options.step_dt is not None:
            if self.counters is None or len(self.counters) != len(stated):
                raise InputError(f"{name}: --step-dt needs one numbered file a frame; use --dt")
            times = options.step_dt * self.counters
        elif options.dt is not None or len(stated) == 1:
            times = (options.dt or 0.0) * np.arange(len(stated))
        else:
            raise InputError(f"{name}: holds no times; give the time between frames with --dt, or a file with --times")
        if not np.isfinite(times).all():
            raise InputError(f"{options.times or name}: the time of frame {np.isfinite(times).argmin()} is not finite")
        check_times(times := times + (options.start_time or 0.0))
        return times * unit


def open_series(channels: Channels, options: ImportOptions) -> dict[str, Series]:
    """By prefix. A total density and a spin density, as CP2K writes them, become those of the spins that have any."""
    found = {prefix: Series(sources, options, prefix[:-1]) for prefix, (sources, _) in channels.items()}
    leader, *others = found.values()
    if leader.first.is_spin_density:
        warn_of(
            [f"{leader.first.where}: its title calls it a spin density; give the total one, and this as --spin-density"]
        )
    if not (options.spin_density or (others and others[0].first.is_spin_density and not leader.first.is_spin_density)):
        return found
    (difference,) = others
    logger.info(f"{difference.first.where}: is spin up less spin down, and {leader.first.where} their sum")
    spins = {"up/": leader.one_spin(difference, 1), "down/": leader.one_spin(difference, -1)}
    least = DRIFT_LIMIT * leader.written.sum() / 10
    return {prefix: series for prefix, series in spins.items() if series.first.values.sum() > least}
