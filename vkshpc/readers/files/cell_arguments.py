"""The trace of a crystal, from a Python caller's arrays and files of pseudopotentials."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...inversion.data.quality import DRIFT_LIMIT
from ...inversion.data.rounding import rounding_of
from ...parallel.backend import Array
from ...potentials.formula import space_time, whole_field
from ...space.grid import in_cell
from ...storage.crystals import DENSITY_ERROR
from ...storage.hdf5 import Arrays
from ...storage.schema import SPINS, noise_attributes, write_system
from ..arguments import as_interaction, atoms_from, numeric
from ..crystal import IN_TIME, Sampling, complete_crystal, core_attributes, filled
from .ions import pseudo_atoms


class CellArguments(NamedTuple):
    """Those of `Trace.from_cell`."""

    density: Any
    error: Any
    cell: Any
    cutoff: float
    atoms: Sequence[Any]
    pseudo: Sequence[str]
    v_ext: Any
    interaction: str | None


def _by_prefix(name: str, given: Any) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        return {"": numeric(name, given)}
    if sorted(given) != sorted(SPINS):
        raise InputError(f"{name}: the spin channels must be named {' and '.join(SPINS)}, not {[*given]}")
    return {f"{spin}/": numeric(name, given[spin]) for spin in SPINS}


def cell_trace(given: CellArguments, sampling: Sampling) -> Arrays:
    """The electrons are a whole number, and so are those of each spin unless they are smeared."""
    densities, data = _by_prefix("density", given.density), Arrays()
    if len(shape := next(iter(densities.values())).shape) == 4:
        raise InputError(IN_TIME.format(frames=shape[0]))
    if len(shape) != 3 or any(each.shape != shape or not np.isfinite(each).all() for each in densities.values()):
        raise InputError("density: must be a finite 3D array, or one of the same shape for each spin")
    grid, atoms = (
        in_cell(numeric("cell", given.cell, (3, 3)), shape, np.zeros(3), given.cutoff),
        atoms_from(given.atoms),
    )
    species, atoms = pseudo_atoms(given.pseudo, atoms) if given.pseudo else ({}, atoms)
    write_system(data.attrs, data, grid, as_interaction(given.interaction or ("coulomb" if species else None)), atoms)
    totals = np.array([each.sum() * grid.cell for each in densities.values()])
    counts = totals * round(totals.sum()) / (totals.sum() or 1) if sampling.smearing else totals.round()
    if not counts.min() > 0 or abs(totals / counts - 1).max() > DRIFT_LIMIT:
        raise InputError(
            f"density: holds {' and '.join(f'{each:.6g}' for each in totals)} electrons; check its unit and the cell's"
        )
    errors = {} if given.error is None else _by_prefix("error", given.error)
    for (prefix, density), count in zip(densities.items(), counts, strict=True):
        data.update(
            {f"{prefix}density": density[None], f"{prefix}initial/occupations": filled(count, 1 if prefix else 2)}
        )
        if errors:
            data[prefix + DENSITY_ERROR] = errors.get(prefix, next(iter(errors.values())))
    data.attrs.update(
        noise_attributes(*rounding_of(np.append(density.ravel()[:: density.size // 4096 + 1], density.max())))
    )
    data.attrs.update(core_attributes(species))
    data["time"] = np.zeros(1)
    if isinstance(given.v_ext, str) or callable(given.v_ext):
        data["v_ext"] = whole_field(grid, space_time(given.v_ext, "v_ext", 3), 0.0)
    elif given.v_ext is not None:
        data["v_ext"] = numeric("v_ext", given.v_ext, shape)
    complete_crystal(data, grid, atoms, species, sampling)
    return data
