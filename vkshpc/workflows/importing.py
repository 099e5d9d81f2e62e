"""Turn another program's density files into a trace."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..formats.series import SUFFIXES, check_no_gap, find_series, read_file
from ..formats.snapshot import Snapshot, unrounded
from ..formats.units import TIMES, VALUES, Geometry, Placement, choice
from ..inputs.checks import DRIFT_LIMIT, check_occupations, check_times
from ..inversion.target.quality import steady_loss
from ..inversion.target.rounding import rounding_of
from ..lattice.formula import space_time, whole_field
from ..lattice.interaction import Interaction, check_dimension
from ..parallel.backend import Array
from ..storage.outputs import check_output, replacing
from ..storage.schema import NOISES, TRACE, grid_datasets, interaction_attributes, noise_attributes, stamp

logger = logging.getLogger("vkshpc")

# Below this fraction of the peak a negative value is not noise.
NEGATIVE_LIMIT = 1e-2


@dataclass(frozen=True)
class ImportOptions:
    """See `vkshpc import --help`."""

    geometry: Geometry = field(default_factory=Geometry)
    dt: float | None = None
    step_dt: float | None = None
    start_time: float = 0.0
    time_unit: str | None = None
    values: str | None = None
    transpose: bool = False
    renormalise: bool = False
    v_ext: str | None = None
    interaction: Interaction | None = None
    relative_noise: float = 0.0
    absolute_noise: float = 0.0


def default_occupations(electrons: int, spin_resolved: bool) -> Array:
    """Closed shells: pairs, and then a single electron if there is one left."""
    return np.ones(electrons) if spin_resolved else np.array([2.0] * (electrons // 2) + [1.0] * (electrons % 2))


class _Series:
    """The files of one spin channel."""

    def __init__(self, sources: Sequence[str | Path], options: ImportOptions) -> None:
        self._options = options
        self.paths, self._counters = find_series(sources)
        self._snapshots = self._read()
        self.first = next(self._snapshots)
        if self._counters is not None and self.first.time is None and options.step_dt is None:
            check_no_gap(self.paths, self._counters)
        if self.first.foreign_units and not (options.time_unit or options.geometry.length_unit):
            raise InputError(
                f"{self.first.foreign_units[0]}; say what the units are with --time-unit and --length-unit"
            )
        for note in self.first.notes:
            logger.warning(note)

    def _read(self) -> Iterator[Snapshot]:
        geometry = self._options.geometry
        dimension = geometry.dimension or (len(geometry.spacing) if len(geometry.spacing or ()) > 1 else None)  # type: ignore[arg-type]
        for path in self.paths:
            yield from read_file(path, dimension, len(self.paths) > 1, self._options.transpose)

    def __iter__(self) -> Iterator[Snapshot]:
        return chain([self.first], self._snapshots)

    def times(self, stated: list[float | None]) -> Array:
        options, name = self._options, self.paths[0]
        if options.step_dt is not None:
            if self._counters is None or len(self._counters) != len(stated):
                raise InputError(f"{name}: --step-dt needs one numbered file a frame; use --dt")
            times = options.start_time + options.step_dt * self._counters
        elif options.dt is not None or (len(stated) == 1 and None in stated):
            times = options.start_time + (options.dt or 0.0) * np.arange(len(stated))
        elif None in stated:
            raise InputError(f"{name}: holds no times; give the time between frames with --dt")
        else:
            times = unrounded(np.array(stated, float))
        if not np.isfinite(times).all():
            raise InputError(f"{name}: its times are not all finite")
        check_times(times)
        return np.asarray(times * TIMES[choice("time-unit", options.time_unit or "au", TIMES)])


def _check_sign(snapshot: Snapshot, values: Array) -> None:
    if not values.any():
        raise InputError(f"{snapshot.where}: is zero everywhere")
    if values.min() < -NEGATIVE_LIMIT * abs(values).max():
        raise InputError(
            f"{snapshot.where}: has large negative values (down to {values.min():.3g}, against a peak of "
            f"{values.max():.3g}): it is a difference density, a spin density or an orbital, not a total density"
        )


def _electron_count(
    series: _Series, placement: Placement, stated: float | None, options: ImportOptions
) -> tuple[str, float]:
    """The meaning of the values, and the number of electrons that follows from it."""
    values, where = placement.values(series.first), series.first.where
    _check_sign(series.first, values)
    counts = {meaning: values.sum() * placement.grid.cell * placement.density_factor(meaning) for meaning in VALUES}

    def fits(meaning: str, slack: float) -> bool:
        return bool(abs(counts[meaning] / (stated or max(round(counts[meaning]), 1)) - 1) <= slack)

    # Programs that write Angstrom disagree on whether the density is then per Angstrom^D.
    possible = [options.values] if options.values else VALUES[: 1 + (placement.unit == "angstrom")]
    fitting = [choice("values", meaning, VALUES) for meaning in possible]
    if not (options.renormalise and stated and len(fitting) == 1):
        fitting = [meaning for meaning in fitting if fits(meaning, 0.05 if options.renormalise else DRIFT_LIMIT)]
    if len(fitting) != 1:
        readings = ", ".join(f"{count:.5g} if {meaning}" for meaning, count in counts.items())
        wanted = "either reading fits" if fitting else f"expected {f'{stated:g}' if stated else 'a whole number'}"
        raise InputError(
            f"{where}: the number of electrons is {readings}; {wanted}. Say which with --values, check the "
            "spacing and the crop, or give --occupations and --renormalise"
        )
    return fitting[0], stated or round(counts[fitting[0]])


def _write_channel(
    file: Any, prefix: str, series: _Series, placement: Placement, occupations: Any, options: ImportOptions
) -> Array:
    """Store one channel's density and occupations, and return its times."""
    shape, cell = placement.grid.shape, placement.grid.cell
    occupations = series.first.extras.get("occupations") if occupations is None else occupations
    if occupations is not None:
        check_occupations("occupations", occupations := np.array(occupations, float), int(np.prod(shape)))
    meaning, electrons = _electron_count(series, placement, None if occupations is None else occupations.sum(), options)
    if occupations is None:
        if electrons > np.prod(shape):
            raise InputError(f"{series.first.where}: holds {electrons} electrons, more than the grid has points")
        occupations = default_occupations(int(electrons), bool(prefix))
        logger.info(f"assumed occupations {' '.join(f'{f:g}' for f in occupations)}; change them with --occupations")
    density = file.create_dataset(f"{prefix}density", (0, *shape), float, maxshape=(None, *shape), chunks=(1, *shape))
    stated, totals, drift = [], [], 0.0
    for snapshot in series:
        _check_sign(snapshot, values := placement.values(snapshot))
        values = values * placement.density_factor(meaning)
        drift = max(drift, abs(values.sum() * cell / electrons - 1))
        if drift > DRIFT_LIMIT and not options.renormalise:
            raise InputError(
                f"{snapshot.where}: the particle number has drifted to {values.sum() * cell:.6g} from {electrons:g}; "
                "widen the crop, or pass --renormalise"
            )
        density.resize(len(density) + 1, axis=0)
        density[-1] = values * (electrons / (values.sum() * cell) if options.renormalise else 1)
        stated.append(snapshot.time)
        totals.append(values.sum())
    file[f"{prefix}initial/occupations"] = occupations
    # Converting units can hide the rounding, and renormalising hides a loss, so both are noted here.
    first = series.first.values.ravel()
    rounding = rounding_of(np.append(first[:: len(first) // 4096 + 1], first.max()))
    loss = steady_loss(np.array(totals), sum(rounding) + options.relative_noise + options.absolute_noise)
    for name, level in zip((*NOISES, "particle_loss"), (*rounding, loss), strict=True):
        file.attrs[name] = max(level, file.attrs.get(name, 0.0))
    logger.info(
        f"{prefix}density: {len(stated)} frames on {' x '.join(map(str, shape))} points, read as {meaning} with "
        f"lengths in {placement.unit}; {electrons:g} electrons, to within {drift:.1e}"
    )
    return series.times(stated)


def _external_frames(text: str, placement: Placement, times: Array) -> Iterator[Array]:
    """One field or one a frame, from a formula or from files on the density's grid."""
    dimension = len(placement.grid.shape)
    if Path(text).suffix.lower() in (*SUFFIXES, ".gz") or (len(text) < 256 and Path(text).is_file()):
        paths, _ = find_series([text])
        for path in paths:
            yield from map(placement.values, read_file(path, dimension, len(paths) > 1, False))
    else:
        formula = space_time(text, "v-ext", dimension)
        yield from (whole_field(placement.grid, formula, time) for time in times[: None if formula.moves else 1])


def _write_external(file: Any, frames: Iterator[Array], shape: tuple[int, ...], count: int) -> None:
    first, second = next(frames), next(frames, None)
    if second is None:
        file["v_ext"] = first
        return
    dataset, written = file.create_dataset("v_ext", (count, *shape), float), 0
    for written, frame in enumerate(chain([first, second], frames), 1):
        if written <= count:
            dataset[written - 1] = frame
    if written != count:
        raise InputError(f"v-ext: has {written} frames, and the density has {count}; give one, or one a frame")


def import_density(
    channels: dict[str, tuple[Sequence[str | Path], Sequence[float] | None]],
    output: Path,
    options: ImportOptions,
    overwrite: bool,
) -> None:
    """`channels` maps "", or "up/" and "down/", to their files and occupations."""
    everything = {prefix: _Series(sources, options) for prefix, (sources, _) in channels.items()}
    check_output(output, overwrite, *(path for series in everything.values() for path in series.paths))
    first = next(iter(everything.values())).first
    placement = Placement(first, options.geometry)
    grid, interaction = placement.grid, options.interaction
    if interaction is not None:
        check_dimension(interaction, len(grid.shape))
    with replacing(output) as partial, h5py.File(partial, "w") as file:
        file.attrs.update(stamp(TRACE), kinetic=grid.kinetic, **interaction_attributes(interaction))
        file.attrs.update(noise_attributes(options.relative_noise, options.absolute_noise))
        times, *others = [
            _write_channel(file, prefix, series, placement, channels[prefix][1], options)
            for prefix, series in everything.items()
        ]
        if any(other.shape != times.shape or not np.allclose(other, times) for other in others):
            raise InputError(f"the spin channels have different times: {len(times)} frames up, {len(others[0])} down")
        file.update(grid_datasets(grid) | {"time": times})
        if options.v_ext is not None:
            _write_external(file, _external_frames(options.v_ext, placement, times), grid.shape, len(times))
        elif "v_ext" in first.extras:
            stack = (
                first.extras["v_ext"][None]
                if first.extras["v_ext"].ndim == first.values.ndim
                else first.extras["v_ext"]
            )
            frames = (placement.values(Snapshot(f"{first.where}, v_ext", frame)) for frame in stack)
            _write_external(file, frames, grid.shape, len(times))
    if options.geometry.kinetic is None:
        logger.warning(
            "assumed the sinc kinetic energy; a wrong form changes the potential, so give the source's with --kinetic"
        )
    else:
        logger.info(f"kinetic energy: {grid.kinetic}")
