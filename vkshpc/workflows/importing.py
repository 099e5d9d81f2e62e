"""Turn another program's density files into a trace."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.start_warnings import core_warning
from ..errors import InputError
from ..parallel.backend import Array
from ..potentials.interaction import Interaction, on_grid
from ..potentials.ions import ionic_terms, sampling_error
from ..potentials.pseudopotentials import Species
from ..readers.arguments import checked_shots
from ..readers.crystal import IN_TIME, core_attributes
from ..readers.files.electrons import atoms_warning
from ..readers.files.espresso import SaveFolder, save_folder
from ..readers.files.ions import pseudo_atoms, pseudo_files, read_geometry
from ..readers.files.series import find_series
from ..readers.files.snapshot import Snapshot
from ..readers.files.units import Geometry, Placement
from ..storage.hdf5 import open_file
from ..storage.molecule import projector_datasets
from ..storage.outputs import check_output, replacing
from ..storage.schema import (
    ION_ERROR,
    IONS,
    TRACE,
    noise_attributes,
    stamp,
    wall_attributes,
    write_system,
)
from .import_channel import FixedAtoms, check_units, write_channel
from .import_crystal import finish_crystal, shared_electrons, write_error
from .import_series import Channels, ImportOptions, Series, open_series, warn_of
from .side_files import Clock, field_files, field_frames, read_absorber_field, write_external
from .source_basis import Source

logger = logging.getLogger("vkshpc")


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


def _geometry(options: ImportOptions, series: Series) -> Geometry:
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
    alone = not grid.periodic or (options.interaction is not None and options.interaction.periodic is False)
    if alone and grid.periodic:
        source.check_alone()
    ions, projectors = ionic_terms(grid, source.atoms, source.species, alone) if source.species else (None, None)
    file.attrs.update(stamp(TRACE, projectors is not None, options.absorber is not None, grid.cutoff))
    file.update(projector_datasets(projectors, grid))
    if ions is not None:
        _add_ions(file, ions)
        file.attrs[IONS] = "alone" if alone else "periodic"
        if not (grid.cutoff or options.basis):
            file[ION_ERROR] = sampling_error(grid, source.atoms, source.species).astype(np.float32)


def import_density(channels: Channels, output: Path, options: ImportOptions, overwrite: bool) -> None:
    channels, options = _as_in_pw(channels, options)
    everything = open_series(channels, options)
    inputs = [path for sources, _ in channels.values() for path in find_series(sources).paths]
    channels = {prefix: channels[prefix] for prefix in everything}
    inputs += field_files(options.v_ext) + field_files(options.absorber)
    inputs += filter(None, [options.times, options.atoms, options.interaction_table, options.error, options.down_error])
    check_output(output, overwrite, *inputs, *pseudo_files([*options.pseudo, *options.basis]))
    first = (leader := next(iter(everything.values()))).first
    placement = Placement(first, _geometry(options, leader))
    if placement.grid.directions is not None and len(leader.paths) > 1:
        raise InputError(f"{first.where}: {IN_TIME.format(frames=len(leader.paths))}")
    warn_of(placement.warnings)
    for series in everything.values():
        check_units(series.first, first, ["length"])
    grid, interaction, fixed = placement.grid, options.interaction, FixedAtoms(placement, first, bool(options.pseudo))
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
            write_channel(file, prefix, series, placement, own, options, fixed, atoms or first.atoms)
            for (prefix, series), own in zip(everything.items(), occupations, strict=True)
        ]
        if any(other.shape != times.shape or not np.allclose(other, times) for other in others):
            raise InputError(f"the spin channels have different times: {len(times)} frames up, {len(others[0])} down")
        electrons = sum(file[f"{prefix}initial/occupations"][()].sum() for prefix in channels)
        warn_of([atoms_warning(replace(first, atoms=atoms or first.atoms), electrons, exact=bool(options.pseudo))])
        file["time"] = times
        file.attrs.update(core_attributes(species))
        warn_of(core_warning(file))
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
