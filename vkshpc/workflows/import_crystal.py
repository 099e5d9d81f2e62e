"""What an import does for a crystal, and with a density's stated errors."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..potentials.pseudopotentials import Species
from ..readers.crystal import Sampling, complete_crystal, filled, widest_cutoff
from ..readers.files.electrons import count_electrons
from ..readers.files.series import read_file
from ..readers.files.snapshot import Hints, Snapshot
from ..readers.files.units import Placement
from ..space.grid import Grid
from ..storage.crystals import DENSITY_ERROR
from ..storage.schema import NOISES
from .source_basis import Source

logger = logging.getLogger("vkshpc")


def shared_electrons(
    firsts: Sequence[Snapshot], placement: Placement, values: str | None, renormalise: bool
) -> list[Array]:
    """The occupations of a metal's two spins. Only their sum is a whole number."""
    totals = np.array([placement.values(each).sum() for each in firsts])
    whole = replace(firsts[0], values=firsts[0].values * totals.sum() / totals[0])
    electrons = count_electrons(whole, placement, values, None, renormalise, True).electrons
    return [filled(electrons * each / totals.sum(), 1) for each in totals]


def write_error(file: Any, prefix: str, path: Path, placement: Placement, first: Snapshot) -> None:
    """It has the density's units. A density on a plain grid gets the two levels of noise that cover it."""
    snapshot, *others = read_file(
        path, Hints(len(placement.grid.shape), True, names=("error", "err", "sigma", "stderr"))
    )
    density, values = file[f"{prefix}density"][0], placement.beside(snapshot)[0]
    values = values * density.sum() / placement.values(first).sum()
    if others or values.min() < 0 or not 0 < values.mean() < density.mean() / 3:
        raise InputError(
            f"{path}: must be one field of standard errors, which are not negative, and well below the density"
        )
    if placement.grid.directions is not None:
        file[prefix + DENSITY_ERROR] = values
        return
    relative = np.sqrt(np.vdot(density, values**2) / np.vdot(density, density**2))
    absolute = np.sqrt(np.mean((values**2 - (relative * density) ** 2).clip(0))) / density.max()
    for name, level in zip(NOISES, (relative, absolute), strict=True):
        file.attrs[name] = max(level, file.attrs.get(name, 0.0))
    logger.info(f"{path}: taken as a noise of {relative:.1e} of the density, and {absolute:.1e} of its peak")


def finish_crystal(
    file: Any,
    grid: Grid,
    atoms: Sequence[Atom],
    species: Mapping[int, Species],
    sampling: Sampling,
    cutoff: str | None,
    listed: Array | None,
) -> None:
    """The trace has its densities, and any v_ext beyond the ions'."""
    stated = cutoff and Source(file, grid, atoms, species, None).cutoff(cutoff)
    grid = replace(grid, cutoff=stated or widest_cutoff(grid))
    crystal = complete_crystal(file, grid, atoms, species, sampling, listed)
    if not stated:
        logger.warning(
            f"assumed a cutoff of {2 * widest_cutoff(grid):g} Ry, the most that this grid is made for; "
            "give the source's with --cutoff"
        )
    if listed is None and sampling.kpoints is None:
        logger.warning("assumed that the crystal has Gamma as its only k-point; give the source's mesh with --kpoints")
    if "density" in file and not sampling.smearing and (file["initial/occupations"][()] < 2).any():
        logger.warning(
            "a band is only partly filled at every k-point; if this is a metal, give the source's --smearing"
        )
    points = len(crystal.k.weights)
    logger.info(
        f"a crystal: {len(crystal.operations.rotations)} symmetry operations leave {points} k-point{'s' * (points > 1)}"
    )
