"""A Python caller's arguments, checked."""

import os
from collections.abc import Sequence
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from ..errors import InputError
from ..hamiltonian.projectors import Projectors
from ..parallel.backend import Array
from ..potentials.atoms import Atom, atomic_number
from ..potentials.formula import space_time, whole_field
from ..potentials.interaction import Interaction
from ..space.grid import Grid
from ..storage.hdf5 import Arrays
from ..storage.molecule import DENSE, STRENGTHS, projector_datasets

FilePath = str | os.PathLike[str]


def numeric(name: str, values: Any, shape: tuple[int, ...] | None = None, dtype: type = float) -> Array:
    """A caller's values as an array, without a copy where they are one already."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name}: is not an array of numbers ({error})") from None
    if array.dtype.kind not in ("fiuc" if dtype is complex else "fiu"):
        raise InputError(f"{name}: holds {array.dtype}, not {'' if dtype is complex else 'real '}numbers")
    if shape is not None and array.shape != shape:
        raise InputError(f"{name}: has shape {array.shape}, and must have shape {shape}")
    return array.astype(dtype, copy=False)


def axes_from(axes: ArrayLike | Sequence[ArrayLike]) -> tuple[Array, ...]:
    """From one array of coordinates, or one an axis."""
    listed: Any = axes if isinstance(axes, Sequence | np.ndarray) and len(axes) and np.ndim(axes[0]) else [axes]  # type: ignore[arg-type]
    if len(listed) > 3:
        raise InputError(f"axes: has {len(listed)} axes; give one to three lists of coordinates")
    return tuple(np.atleast_1d(numeric("axes", axis)) for axis in listed)


def pairs(name: str, values: ArrayLike) -> list[tuple[float, float]]:
    """One range, or several."""
    ranges = np.atleast_2d(numeric(name, values))
    if ranges.shape[1:] != (2,):
        raise InputError(f"{name}: must be (low, high), or one such pair for each axis")
    return [(low, high) for low, high in ranges.tolist()]


def switch(name: str, value: object) -> bool:
    """True or False, or as on the command line, "on" or "off"."""
    if not isinstance(value, bool | np.bool_ | str) or value not in (True, False, "on", "off"):
        raise InputError(f"{name}: must be True, False, 'on' or 'off', not {value!r}")
    return value in (True, "on")


def checked_shots(shots: Any) -> int:
    """Zero for None."""
    if shots is None:
        return 0
    number = isinstance(shots, Real) and not isinstance(shots, bool)
    if not (number and 1 <= float(shots) < 2**63 and float(shots).is_integer()):
        raise InputError(f"shots: must be a whole number from 1, the electron positions in a frame, not {shots!r}")
    return int(float(shots))


def absorber_field(absorber: Any, grid: Grid) -> Array | None:
    """W on the whole grid, from an array, a formula or a function."""
    if absorber is None:
        return None
    if not (isinstance(absorber, str) or callable(absorber)):
        return numeric("absorber", absorber, grid.shape)
    if (function := space_time(absorber, "absorber", len(grid.shape))).moves:
        raise InputError("absorber: must not depend on the time")
    return whole_field(grid, function, 0.0)


def as_interaction(interaction: Interaction | str | None) -> Interaction | None:
    return Interaction(interaction) if isinstance(interaction, str) else interaction


def projector_arrays(projectors: Any, strengths: ArrayLike | None, grid: Grid) -> Arrays:
    """As a trace stores them. `projectors` is (P, *grid), or a sparse matrix (P, points)."""
    arrays = Arrays()
    if (projectors is None) != (strengths is None):
        raise InputError("projectors and strengths must be given together")
    if issparse(projectors):
        if projectors.shape[1] != prod(grid.shape):
            raise InputError(f"projectors: has {projectors.shape[1]} columns, and the grid {prod(grid.shape)} points")
        numeric("projectors", (rows := projectors.tocsr()).data)
        arrays.update(projector_datasets(Projectors(rows, numeric("strengths", strengths)), grid))
    elif projectors is not None:
        arrays.update({DENSE: numeric("projectors", projectors), STRENGTHS: numeric("strengths", strengths)})
    return arrays


def atoms_from(atoms: Sequence[Any]) -> list[Atom]:
    """From pairs of an element and a position."""
    try:
        listed = [
            atom if isinstance(atom, Atom) else Atom(atomic_number(str(atom[0])), 0.0, tuple(map(float, atom[1])))
            for atom in atoms
        ]
    except (TypeError, ValueError, LookupError):
        listed = [Atom(0)]
    if not all(atom.number and len(atom.position) == 3 and np.isfinite(atom.position).all() for atom in listed):
        raise InputError("atoms: must be pairs of an element and three coordinates in bohr, as [('O', (0, 0, 0))]")
    return listed
