"""The project's own formats: their names and versions, and what they have in common."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..potentials.interaction import Interaction
from ..space.grid import AXIS_NAMES, UNEVENNESS, Grid
from .hdf5 import attribute, check_links, dataset, number_attribute, vector
from .molecule import atom_datasets

TRACE, RESULT, CHECKPOINT, SPECTRUM = "vkshpc-trace", "vkshpc-result", "vkshpc-checkpoint", "vkshpc-spectrum"
VERSIONS = {TRACE: 4, RESULT: 4, CHECKPOINT: 4, SPECTRUM: 1}
SPINS = ("up", "down")
TABLE = ("interaction/r", "interaction/w")
LOSSES, BASIS_ERROR, CELL = "renormalised_loss", "basis_error", "crystal/cell"
# The counts of each frame where they differ, the points within a box that is not the whole grid, and the change of the
# ions' potential if it is built from the grid's waves.
FRAME_SHOTS, INSIDE, ION_ERROR = "frame_shots", "inside", "ion_error"
# Groups and datasets whose absence has a meaning.
OPTIONAL = ("nonlocal", "atoms", "initial", "absorber", "v_ext", "grid", "crystal", INSIDE, *SPINS)
# The attribute of a trace that has all terms of its pseudopotentials. It says if the ions are "periodic" or "alone".
IONS = "ions"
# The attribute that names the elements whose pseudopotentials have a core correction.
CORE_CORRECTION = "core_correction"
# Attributes that describe the density's source, and so pass from a trace to its result and on to a propagation.
DOUBLE_GRID = "xc_double_grid"
INHERITED = ("hard_walls", DOUBLE_GRID)
# What n'' of simulated electrons would be without their interaction, and what that adds.
PARTS = ("parts/kinetic", "parts/interaction")
# The scalar fields that a result may have, at each of its times.
RESULT_FIELDS = (
    *("v_ks", "v_ks_error", "v_xc", "v_hartree", "v_ext", "density", "resolved", "v_x", "v_c"),
    *("v_xc_adiabatic", "v_c_kinetic", "v_c_interaction", "v_xc_interaction", "v_hole", "v_kinetic", "v_response"),
)
# The attribute that holds the model of a simulated trace, and of its result.
MODEL = "model"
# Beyond a line, the potentials in a result file are rounded to this share of their least error bar.
ROUNDING = 1e-4
NOISES = ("relative_noise", "absolute_noise")


def stamp(
    kind: str, non_local: bool = False, absorbs: bool = False, cutoff: float | None = None, beyond_grids: bool = False
) -> dict[str, Any]:
    """A trace or result has the lowest version that can hold it, so that older programs read all that they can.

    Molecules in Gaussians, crystals and boxes that are not rectangular are `beyond_grids`.
    """
    least = 4 if beyond_grids else 3 if absorbs or cutoff else 2 if non_local else 1
    header = {"format": kind, "version": least if kind in (TRACE, RESULT) else VERSIONS[kind]}
    return header | ({"cutoff": float(cutoff)} if cutoff else {})


def check_format(data: Any, *kinds: str) -> str:
    kind, version = attribute(data, "format"), attribute(data, "version")
    if not isinstance(kind, str) or kind not in kinds:
        found = "is missing" if kind is None else f"is '{kind}'"
        raise InputError(f"attribute 'format' {found}, and must be {' or '.join(map(repr, kinds))}")
    if not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"attribute 'version' must be a whole number from 1, not {version!r}")
    if version > VERSIONS[kind]:
        raise InputError(f"format version {version} is newer than this vkshpc reads ({VERSIONS[kind]}); upgrade vkshpc")
    check_links(data, OPTIONAL)
    return kind


def holds_crystal(data: Any) -> bool:
    return CELL in data


def read_grid(data: Any) -> Grid:
    dimension = max((k + 1 for k, name in enumerate(AXIS_NAMES) if f"grid/{name}" in data), default=1)
    axes = tuple(vector(data, f"grid/{name}") for name in AXIS_NAMES[:dimension])
    grid = Grid(axes, str(attribute(data, "kinetic", "sinc")), attribute(data, "cutoff"), attribute(data, "hopping"))
    if INSIDE in data:
        grid = replace(grid, inside=dataset(data, INSIDE, grid.shape, kinds="biu")[...] != 0)
    if not holds_crystal(data):
        return grid
    cell = np.array(dataset(data, CELL, (3, 3))[...], float)
    grid = replace(grid, directions=cell / (np.linalg.norm(cell, axis=1)[:, None] + 1e-300))
    if not np.allclose(grid.lattice, cell, 0, UNEVENNESS * abs(cell).max()):
        raise InputError(f"{CELL}: the lengths of its vectors are not those of the grid's axes")
    return grid


def grid_datasets(grid: Grid) -> dict[str, Array]:
    axes = {f"grid/{name}": axis for name, axis in zip(AXIS_NAMES, grid.axes, strict=False)}
    axes |= {} if grid.inside is None else {INSIDE: grid.inside}
    return axes if grid.directions is None else axes | {CELL: grid.lattice}


def read_interaction(data: Any) -> Interaction | None:
    if (form := attribute(data, "interaction")) is None:
        return None
    table = [vector(data, name) for name in TABLE] if form == "table" else None
    # The electrons of a simulation, which gives its initial energy, have no periodic images.
    periodic = attribute(data, "periodic_hartree", 0 if "initial_energy" in data.attrs else None)
    sizes = (number_attribute(data, name, 1.0) for name in ("softening", "strength"))
    return Interaction(str(form), next(sizes), next(sizes), table, None if periodic is None else bool(periodic))


def interaction_attributes(interaction: Interaction | None) -> dict[str, Any]:
    if interaction is None:
        return {}
    named = {"interaction": interaction.form, "softening": interaction.softening, "strength": interaction.strength}
    return named if interaction.periodic is None else named | {"periodic_hartree": int(interaction.periodic)}


def interaction_datasets(interaction: Interaction | None) -> dict[str, Array]:
    if interaction is None or interaction.table is None:
        return {}
    return dict(zip(TABLE, np.array(interaction.table), strict=True))


def write_system(attrs: Any, datasets: Any, grid: Grid, interaction: Interaction | None, atoms: Sequence[Atom]) -> None:
    """A chain is stored as the grid that has its hopping, so a program that ignores that attribute reads it right."""
    attrs.update(interaction_attributes(interaction), kinetic=grid.kinetic)
    attrs.update({} if grid.hopping is None else {"hopping": grid.hopping})
    datasets.update(grid_datasets(grid) | interaction_datasets(interaction) | atom_datasets(atoms))


def noise_attributes(*levels: Any) -> dict[str, float]:
    """A stated noise: relative to the density, and to its peak."""
    for name, level in zip(NOISES, levels, strict=True):
        if not isinstance(level, Real) or not 0 <= float(level) <= 0.1:
            raise InputError(f"{name}: must be a standard deviation from 0 to 0.1, not {level!r}")
    return {name: float(level) for name, level in zip(NOISES, levels, strict=True) if level}


def wall_attributes(grid: Grid, hard_walls: bool) -> dict[str, int]:
    if hard_walls and grid.periodic:
        raise InputError("--hard-walls: a 'fourier' grid is periodic, and has none")
    return {"hard_walls": 1} if hard_walls else {}


def channel_prefixes(data: Any) -> list[str]:
    """Where each spin channel's datasets are: "" without spin, or "up/" and "down/"."""
    return [f"{spin}/" for spin in SPINS if f"{spin}/density" in data] or [""]


DERIVATIVES = ("density", "density_dot", "density_ddot")
