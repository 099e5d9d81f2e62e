"""Turn another program's density files into a trace."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.start_warnings import core_warning
from ..errors import InputError
from ..inversion.data.quality import DRIFT_LIMIT, steady_loss
from ..inversion.data.rounding import rounding_of
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..potentials.interaction import Interaction, on_grid
from ..potentials.ions import ionic_terms
from ..potentials.pseudopotentials import Species
from ..readers.arguments import checked_shots
from ..readers.checks import check_occupations, check_times
from ..readers.crystal import IN_TIME, Sampling, core_attributes
from ..readers.files.electrons import atoms_warning, count_electrons
from ..readers.files.espresso import SaveFolder, save_folder
from ..readers.files.ions import pseudo_atoms, pseudo_files, read_geometry
from ..readers.files.series import check_no_gap, find_series, read_file, read_time_file
from ..readers.files.snapshot import Hints, Snapshot, unrounded
from ..readers.files.unit_names import TIMES, known_unit
from ..readers.files.units import Geometry, Placement, choice, settled_unit
from ..storage.hdf5 import open_file
from ..storage.molecule import projector_datasets
from ..storage.outputs import check_output, replacing
from ..storage.schema import LOSSES, NOISES, TRACE, noise_attributes, stamp, wall_attributes, write_system
from .import_crystal import finish_crystal, shared_electrons, write_error
from .side_files import Clock, field_files, field_frames, read_absorber_field, write_external
from .source_basis import Source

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


def default_occupations(electrons: int, spin_resolved: bool) -> Array:
    """Closed shells: pairs, and then a single electron if there is one left."""
    return np.ones(electrons) if spin_resolved else np.array([2.0] * (electrons // 2) + [1.0] * (electrons % 2))


def _warn(texts: Iterable[str | None]) -> None:
    for text in filter(None, texts):
        logger.warning(text)


class _Series:
    """The files of one spin channel."""

    def __init__(self, sources: Sequence[str | Path], options: ImportOptions, spin: str) -> None:
        self._options, self._spin = options, spin
        self.paths, self.counters, notes, unproven = find_series(sources)
        self._listed = None if options.times is None else read_time_file(options.times)
        self._snapshots = self._read()
        self.first = next(self._snapshots)
        replaced = options.times is not None or options.dt is not None
        if unproven and (self.first.time is None or replaced):
            raise InputError(unproven)
        _warn(notes)
        if self.counters is not None and self.first.time is None and options.step_dt is None and not self._listed:
            check_no_gap(self.paths, self.counters)
        _warn(self.first.notes)
        given = options.time_unit and choice("time-unit", options.time_unit, TIMES)
        self.time_unit, warnings = settled_unit(self._listed or self.first, "time", given)
        _warn(warnings)

    def _read(self) -> Iterator[Snapshot]:
        options, spacing = self._options, self._options.geometry.spacing or ()
        listed = max(len(spacing), len(options.geometry.origin or ()), 3 * bool(options.atoms))
        dimension = options.geometry.dimension or (listed if listed > 1 else None)
        hints = Hints(dimension, len(self.paths) > 1, options.transpose, options.column, options.axis, spin=self._spin)
        for path in self.paths:
            yield from read_file(path, hints)

    def __iter__(self) -> Iterator[Snapshot]:
        return chain([self.first], self._snapshots)

    def times(self, stated: list[float | None]) -> Array:
        options, name = self._options, self.paths[0]
        self.stated_times = None if None in stated else np.array(stated) * TIMES[self.time_unit or "au"]
        ways = {"--times": options.times, "--step-dt": options.step_dt, "--dt": options.dt}
        given = [way for way, value in ways.items() if value is not None]
        if replaced := given[1:] + ["its own times"] * (bool(given) and None not in stated):
            _warn([f"{name}: {given[0]}, in {self.time_unit or 'au'}, replaces {' and '.join(replaced)}"])
        if self._listed is not None and len(self._listed.values) != len(stated):
            raise InputError(f"{options.times}: has {len(self._listed.values)} times for {len(stated)} frames")
        if self._listed is not None or not (given or None in stated):
            times = np.array(stated if self._listed is None else self._listed.values, float)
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
        return times * TIMES[self.time_unit or "au"]


def _check_units(snapshot: Snapshot, first: Snapshot, kinds: Sequence[str]) -> None:
    for kind in kinds:
        own, before = (known_unit(kind, each.stated.get(kind, "")) for each in (snapshot, first))
        if own and own != (before or (first.usual_length or "bohr" if kind == "length" else own)):
            raise InputError(f"{snapshot.where}: gives its {kind} in '{snapshot.stated[kind]}', unlike {first.where}")


def _check_sign(snapshot: Snapshot, values: Array) -> None:
    if not values.any():
        raise InputError(f"{snapshot.where}: is zero everywhere")
    if values.min() < -NOT_A_DENSITY * abs(values).max():
        raise InputError(
            f"{snapshot.where}: has large negative values (down to {values.min():.3g}, against a peak of "
            f"{values.max():.3g}): it is a difference density, a spin density or an orbital, not a total density"
        )


def _counts_in(values: Array, electrons: float | None, options: ImportOptions) -> int:
    """The sum of a frame that holds counts and not a density, or zero. Counts do not tell the number of electrons."""
    total = float(values.sum())
    whole = values.min() >= 0 and np.array_equal(values, values.round()) and options.values is None
    if not whole or (total <= 2 * values.size and total != options.shots):
        return 0
    if electrons is None:
        raise InputError(
            "the density holds whole numbers, which look like counts; give the electrons with --occupations"
        )
    return round(total)


class _FixedAtoms:
    """The ions' potential is built once, so with `--pseudo` all frames must have the first one's atoms."""

    def __init__(self, placement: Placement, first: Snapshot, needed: bool) -> None:
        self._placement, self._first, self._needed, self._moved = placement, first.where, needed, False
        self.listed = placement.atoms(first)

    def compare(self, snapshot: Snapshot) -> None:
        if self._moved or not (atoms := self._placement.atoms(snapshot)) or not self.listed:
            return
        self._moved = not self._placement.alike(atoms, self.listed)
        text = f"{snapshot.where}: its atoms have moved from those of {self._first}"
        if self._moved and self._needed:
            raise InputError(f"{text}, and --pseudo needs ions at rest")
        _warn([f"{text}; the trace keeps the first ones" if self._moved else None])


def _write_channel(
    file: Any,
    prefix: str,
    series: _Series,
    placement: Placement,
    occupations: Any,
    options: ImportOptions,
    fixed: _FixedAtoms,
    atoms: list[Atom],
) -> Array:
    """Store one channel's density and occupations, and return its times."""
    shape, cell = placement.grid.shape, placement.grid.cell
    occupations = series.first.extras.get("occupations") if occupations is None else occupations
    if occupations is not None:
        check_occupations("occupations", occupations := np.array(occupations, float), int(np.prod(shape)))
    _check_sign(series.first, placement.values(series.first))
    wanted = None if occupations is None else occupations.sum()
    shots = _counts_in(placement.values(series.first), wanted, options)
    if shots:
        file.attrs["shots"] = min(options.shots or shots, file.attrs.get("shots", np.inf))
        logger.info(f"{series.first.where}: holds whole numbers, read as a histogram of {shots} electron positions")
    renormalise = options.renormalise or bool(shots)
    values_are = "per-bohr" if shots else options.values or ("per-site" if placement.grid.hopping else None)
    leading = replace(series.first, atoms=atoms)
    meaning, electrons, warnings = count_electrons(leading, placement, values_are, wanted, renormalise, not prefix)
    _warn(warnings)
    if occupations is None:
        if electrons > np.prod(shape):
            raise InputError(f"{series.first.where}: holds {electrons} electrons, more than the grid has points")
        occupations = default_occupations(int(electrons), bool(prefix))
        logger.info(f"assumed occupations {' '.join(f'{f:g}' for f in occupations)}; change them with --occupations")
    density = file.create_dataset(f"{prefix}density", (0, *shape), float, maxshape=(None, *shape), chunks=(1, *shape))
    stated, totals, places = [], [], []
    for snapshot in series:
        fixed.compare(snapshot)
        _check_units(snapshot, series.first, ("length", "time", "values"))
        _check_sign(snapshot, values := placement.values(snapshot))
        totals.append((values := values * placement.density_factor(meaning)).sum() * cell)
        density.resize(len(density) + 1, axis=0)
        # What an absorber takes is part of the data, so all frames then share the first one's factor.
        density[-1] = values * (electrons / totals[0 if options.absorber else -1] if renormalise else 1)
        stated.append(snapshot.time)
        places.append(snapshot.where)
    file[f"{prefix}initial/occupations"] = occupations
    # Converting units can hide the rounding, and renormalising hides a loss, so both are noted here.
    first = series.first.values.ravel()
    rounding = rounding_of(np.append(first[:: len(first) // 4096 + 1], first.max()))
    conserved = np.array(totals[:1] if options.absorber or shots else totals)
    loss = steady_loss(conserved, sum(rounding) + options.relative_noise + options.absolute_noise)
    drift = (drifts := abs(conserved / electrons - 1) * (not shots)).max()
    if loss:
        _warn(
            [f"{places[-1]}: has lost {loss:.1e} of the electrons; if an absorbing boundary took them, give --absorber"]
        )
    elif drift > DRIFT_LIMIT and not renormalise:
        frame = int(np.argmax(drifts > DRIFT_LIMIT))
        raise InputError(
            f"{places[frame]}: the particle number has drifted to {totals[frame]:.6g} from {electrons:g}; "
            "widen the crop, or pass --renormalise"
        )
    if loss and renormalise:
        losses = file.require_dataset(LOSSES, conserved.shape, float)
        losses[...] = np.maximum(losses, 1 - conserved / conserved[0])
    for name, level in zip((*NOISES, "particle_loss"), (*rounding, loss * renormalise), strict=True):
        file.attrs[name] = max(level * (not shots), file.attrs.get(name, 0.0))
    logger.info(
        f"{prefix}density: {len(stated)} frames on {' x '.join(map(str, shape))} points, read as {meaning}"
        f"{f' with lengths in {placement.unit}' * (not placement.grid.hopping)}; "
        f"{electrons:g} electrons, to within {drift:.1e}"
    )
    return series.times(stated)


def _add_ions(file: Any, ions: Array) -> None:
    """To the v_ext that is there, if any."""
    external = file.require_dataset("v_ext", file["v_ext"].shape if "v_ext" in file else ions.shape, float)
    for frame in range(len(external)) if external.ndim > ions.ndim else [...]:
        external[frame] += ions


def _as_in_pw(channels: Channels, options: ImportOptions) -> tuple[Channels, ImportOptions]:
    """A save folder says all that the user does not."""
    (source, *others), _ = next(iter(channels.values()))
    if (folder := save_folder(Path(source))) is None:
        return channels, options
    if others or len(channels) > 1:
        raise InputError(f"{folder}: holds one whole density, with its spins, so give no other file")
    run, sampling, given = SaveFolder(folder), options.sampling, channels[""][1]
    if run.polarised and given is not None:
        raise InputError(f"--occupations: {folder} has two spins, and the electrons of each")
    if sampling.smearing is None:
        sampling = replace(sampling, smearing=run.smearing, smearing_kind=run.smearing_kind)
    geometry = replace(options.geometry, crystal=bool(abs(run.kpoints[:, :3]).max() > 1e-9))
    pseudo, cutoff = options.pseudo or [*map(str, run.pseudopotentials)], options.cutoff or f"{run.cutoff!r}Ha"
    options = replace(options, geometry=geometry, sampling=sampling, pseudo=pseudo, cutoff=cutoff)
    return dict.fromkeys(("up/", "down/") if run.polarised else ("",), ([run.density_file], given)), options


def _geometry(options: ImportOptions, series: _Series) -> Geometry:
    """A 3D density with stated errors and a cutoff, as from Monte Carlo, is a crystal's too."""
    alone = series.first.values.ndim == 3 and len(series.paths) == 1
    marks = options.sampling.kpoints, options.sampling.smearing, alone and options.error and options.cutoff
    return replace(options.geometry, crystal=options.geometry.crystal or any(marks))


def _occupations(channels: Channels, firsts: list[Snapshot], placement: Placement, options: ImportOptions) -> list[Any]:
    stated = [occupations for _, occupations in channels.values()]
    if len(stated) == 2 and options.sampling.smearing and stated == [None, None]:
        return shared_electrons(firsts, placement, options.values, options.renormalise)
    return stated


def _finish_on_grid(file: Any, source: Source, options: ImportOptions) -> None:
    grid = replace(source.grid, cutoff=None if options.basis else source.cutoff(options.cutoff))
    source.describe(source.correct(options.basis) if options.basis else None, grid.cutoff)
    ions, projectors = ionic_terms(grid, source.atoms, source.species) if source.species else (None, None)
    file.attrs.update(stamp(TRACE, projectors is not None, options.absorber is not None, grid.cutoff))
    file.update(projector_datasets(projectors, grid))
    if ions is not None:
        _add_ions(file, ions)


def import_density(channels: Channels, output: Path, options: ImportOptions, overwrite: bool) -> None:
    channels, options = _as_in_pw(channels, options)
    everything = {prefix: _Series(sources, options, prefix[:-1]) for prefix, (sources, _) in channels.items()}
    inputs = [path for series in everything.values() for path in series.paths]
    inputs += field_files(options.v_ext) + field_files(options.absorber)
    inputs += filter(None, [options.times, options.atoms, options.interaction_table, options.error, options.down_error])
    check_output(output, overwrite, *inputs, *pseudo_files([*options.pseudo, *options.basis]))
    first = (leader := next(iter(everything.values()))).first
    placement = Placement(first, _geometry(options, leader))
    if placement.grid.directions is not None and len(leader.paths) > 1:
        raise InputError(f"{first.where}: {IN_TIME.format(frames=len(leader.paths))}")
    _warn(placement.warnings)
    for series in everything.values():
        _check_units(series.first, first, ["length"])
    grid, interaction, fixed = placement.grid, options.interaction, _FixedAtoms(placement, first, bool(options.pseudo))
    atoms = fixed.listed if options.atoms is None else placement.distinct(read_geometry(options.atoms, len(grid.shape)))
    species: dict[int, Species] = {}
    if options.pseudo:
        (species, atoms), interaction = pseudo_atoms(options.pseudo, atoms), interaction or Interaction("coulomb")
    if interaction is not None:
        on_grid(interaction, grid)
    if options.basis and (options.cutoff or grid.directions is not None):
        raise InputError("--basis is for a molecule in Gaussians, and --cutoff for plane waves; give one of them")
    occupations = _occupations(channels, [each.first for each in everything.values()], placement, options)
    with replacing(output, overwrite) as partial, open_file(partial, "w") as file:
        write_system(file.attrs, file, grid, interaction, atoms)
        file.attrs.update(wall_attributes(grid, options.hard_walls))
        file.attrs.update(noise_attributes(options.relative_noise, options.absolute_noise))
        if options.shots is not None:
            file.attrs["shots"] = checked_shots(options.shots)
        if options.absorber is not None:
            file["absorber"] = read_absorber_field(options.absorber, placement)
        times, *others = [
            _write_channel(file, prefix, series, placement, own, options, fixed, atoms or first.atoms)
            for (prefix, series), own in zip(everything.items(), occupations, strict=True)
        ]
        if any(other.shape != times.shape or not np.allclose(other, times) for other in others):
            raise InputError(f"the spin channels have different times: {len(times)} frames up, {len(others[0])} down")
        electrons = sum(file[f"{prefix}initial/occupations"][()].sum() for prefix in channels)
        _warn([atoms_warning(replace(first, atoms=atoms or first.atoms), electrons, exact=bool(options.pseudo))])
        file["time"] = times
        file.attrs.update(core_attributes(species))
        _warn(core_warning(file))
        for prefix, series in everything.items():
            if path := (options.down_error if prefix == "down/" else None) or options.error:
                write_error(file, prefix, path, placement, series.first)
        if options.v_ext is not None:
            clock = Clock(times, leader.stated_times, leader.counters, leader.time_unit)
            write_external(file, field_frames(options.v_ext, placement, clock, fixed.listed), grid.shape, len(times))
        elif (given := first.extras.get("v_ext")) is not None:
            stack = given[None] if given.ndim == first.values.ndim else given
            frames = (placement.values(Snapshot(f"{first.where}, v_ext", frame)) for frame in stack)
            write_external(file, frames, grid.shape, len(times))
        if grid.directions is None:
            _finish_on_grid(file, Source(file, grid, atoms, species, first.basis), options)
        else:
            finish_crystal(file, grid, atoms, species, options.sampling, options.cutoff, first.extras.get("kpoints"))
    if grid.hopping is not None:
        logger.info(f"hopping: {grid.hopping:g} Hartree")
    elif not (options.geometry.kinetic or first.kinetic or grid.periodic):
        logger.warning(
            "assumed the sinc kinetic energy; a wrong form changes the potential, so give the source's with --kinetic"
        )
    else:
        logger.info(f"kinetic energy: {grid.kinetic}")
