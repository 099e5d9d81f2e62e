"""The command that reads other programs' files."""

import logging
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from ..errors import InputError
from ..parallel.team import on_one_rank
from ..readers.crystal import Sampling
from ..readers.files.cutoff import stated_energy
from ..readers.files.orbital_files import holds_orbitals
from ..readers.files.units import Geometry
from ..workflows.import_orbitals import import_orbitals
from ..workflows.import_series import Channels, ImportOptions
from ..workflows.importing import import_density
from .arguments import picked, unused
from .commands import interaction_of

logger = logging.getLogger("vkshpc")


def _import_orbitals(options: Namespace) -> None:
    if options.files[1:] or options.down:
        raise InputError(f"{options.files[0]}: holds a whole wave function, so give no other file")
    used = "command", "files", "output", "overwrite", "quiet", "v_ext", "ionisation_energy"
    given = (name for name, value in vars(options).items() if value is not False and name not in used)
    unused(options, "with a wave function", *given)
    import_orbitals(Path(options.files[0]), options.output, options.v_ext, options.ionisation_energy, options.overwrite)


def import_command(options: Namespace) -> None:
    (_import_orbitals if holds_orbitals(Path(options.files[0])) else _import_density)(options)
    logger.info(f"wrote {options.output}")


def _import_density(options: Namespace) -> None:
    unused(options, "with a density on a grid", "ionisation_energy")
    if options.smearing is None:
        unused(options, "without --smearing", "smearing_kind")
    geometry = Geometry(**picked(options, *(each.name for each in fields(Geometry) if each.name != "crystal")))
    width = options.smearing and (stated_energy("--smearing", options.smearing) or 0.0)
    sampling = Sampling(options.kpoints, options.kshift, width, **picked(options, "smearing_kind"))
    names = (each.name for each in fields(ImportOptions) if each.name not in ("geometry", "interaction", "sampling"))
    settings = ImportOptions(
        geometry, interaction=interaction_of(options), sampling=sampling, **picked(options, *names)
    )
    if options.down and options.spin_density:
        raise InputError("--down is one spin's density, and --spin-density the difference of both; give one of them")
    second = options.down or options.spin_density
    channels: Channels = {"up/" if second else "": (options.files, options.occupations)}
    if second:
        channels["down/"] = second, options.down_occupations
    else:
        unused(options, "without --down", "down_occupations", "down_error")
    on_one_rank(lambda: import_density(channels, options.output, settings, options.overwrite))
