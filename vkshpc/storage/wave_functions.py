"""What the trace and the result of a molecule in a Gaussian basis have beyond their fields on a grid."""

import json
from typing import Any, NamedTuple

import numpy as np

from ..basis.gaussians import Gaussians, Shell
from ..errors import InputError
from ..molecules.auxiliary import Auxiliary
from ..parallel.backend import Array
from ..potentials.formula import Formulas
from .hdf5 import attribute, dataset, number_attribute, vector

PRIMITIVES, AUXILIARY = "gaussians/primitives", "gaussians/auxiliary"
# The groups with a row for each frame: of a trace, and of a result.
REDUCED, EXPANSION = "wave_function/", "expansion/"
# PySCF's integrals end at this angular momentum.
HIGHEST_MOMENTUM = 7


class Setting(NamedTuple):
    """A molecule's functions, and the fields that act on it."""

    gaussians: Gaussians
    auxiliary: Auxiliary
    formulas: Formulas


def holds_gaussians(data: Any) -> bool:
    return PRIMITIVES in data


def write_setting(attrs: Any, datasets: Any, setting: Setting) -> None:
    gaussians, auxiliary, formulas = setting
    rows = [
        (number, atom, momentum, *primitive)
        for number, (atom, momentum, *primitives) in enumerate(gaussians.shells)
        for primitive in zip(*primitives, strict=True)
    ]
    attrs.update(cartesian=int(gaussians.cartesian), fields=json.dumps(formulas._asdict()))
    datasets.update({PRIMITIVES: np.array(rows), AUXILIARY: auxiliary.table})


def _table(data: Any, name: str, atoms: int, first: int) -> Array:
    """Its columns from `first` on are an atom, an angular momentum and a positive number."""
    table = np.array(dataset(data, name)[...], float)
    if table.ndim != 2 or table.shape[1] != 5 or not len(table) or not np.isfinite(table).all():
        raise InputError(f"{name}: must have rows of five finite numbers")
    atom, momentum, positive = table.T[first : first + 3]
    if not (np.isin(atom, range(atoms)) & np.isin(momentum, range(HIGHEST_MOMENTUM + 1)) & (positive > 0)).all():
        raise InputError(f"{name}: has a row whose atom, angular momentum or size is impossible")
    return table


def read_setting(data: Any) -> Setting:
    charges = vector(data, "atoms/charges").astype(int)
    positions = np.array(dataset(data, "atoms/positions", (len(charges), 3))[...], float)
    table = _table(data, PRIMITIVES, len(charges), 1)
    parts = np.split(table, np.flatnonzero(np.diff(table[:, 0])) + 1)
    shells = [Shell(int(rows[0, 1]), int(rows[0, 2]), rows[:, 3], rows[:, 4]) for rows in parts]
    try:
        formulas = Formulas(**json.loads(attribute(data, "fields")))
    except (TypeError, ValueError):
        raise InputError("attribute 'fields' must be JSON, with the keys external, initial and parameters") from None
    gaussians = Gaussians(charges, positions, shells, bool(number_attribute(data, "cartesian", 0)))
    return Setting(gaussians, Auxiliary(positions, _table(data, AUXILIARY, len(charges), 0)), formulas)


def read_row(data: Any, name: str, row: int, shape: tuple[int, ...]) -> Array:
    if (found := dataset(data, name, kinds="fc")).shape[1:] != shape or row >= found.shape[0]:
        raise InputError(f"{name}: has shape {found.shape}, and needs one entry of the shape {shape} for each time")
    if not np.isfinite(values := np.array(found[row])).all():
        raise InputError(f"{name}: holds NaN or infinity in frame {row}")
    # h5py's types spell out their byte order, and mpi4py 3 cannot send those.
    return np.array(values.real if not values.imag.any() else values).view(complex if values.imag.any() else float)
