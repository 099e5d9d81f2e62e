"""The groups `nonlocal` and `atoms` of traces and results."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ..errors import InputError
from ..hamiltonian.projectors import Projectors, sparse_rows, support_of
from ..parallel.backend import Array
from ..potentials.atoms import SYMBOLS, Atom
from ..space.grid import Grid
from .hdf5 import dataset, dataset_names, vector

DENSE, STRENGTHS = "nonlocal/projectors", "nonlocal/strengths"
STARTS, SITES, ENTRIES = "nonlocal/starts", "nonlocal/sites", "nonlocal/values"
# A trace has its projectors as whole fields up to this many values, since any program can read those.
MOST_DENSE = 2**23


def _compact(data: Any, points: int) -> Any:
    starts, sites = (dataset(data, name, kinds="iu")[...].astype(np.int64).ravel() for name in (STARTS, SITES))
    values = np.array(dataset(data, ENTRIES, sites.shape)[...], float)
    if not len(starts) or starts[0] != 0 or starts[-1] != len(sites) or (np.diff(starts) < 0).any():
        raise InputError(f"{STARTS}: must rise from 0 to the number of sites, {len(sites)}")
    if ((sites < 0) | (sites >= points)).any():
        raise InputError(f"{SITES}: must number the grid's points, from 0 to {points - 1}")
    return csr_matrix((values, sites, starts), (len(starts) - 1, points))


def _dense(data: Any, grid: Grid) -> Any:
    """Plane by plane, so that no whole field is held."""
    fields, supports = dataset(data, DENSE), []
    if fields.shape[1:] != grid.shape:
        raise InputError(f"{DENSE}: has shape {fields.shape}, and must be (projectors, *{grid.shape})")
    plane = prod(grid.shape[1:])
    step = max(1, 2**18 // plane)
    for number in range(len(fields)):
        pieces, peak = [], 0.0
        for first in range(0, grid.shape[0], step):
            if not np.isfinite(slab := np.array(fields[number, first : first + step], float)).all():
                raise InputError(f"{DENSE}: holds NaN or infinity, in projector {number}")
            sites, values = support_of(slab, peak := max(peak, abs(slab).max()))
            pieces.append((sites + first * plane, values))
        sites, values = map(np.concatenate, zip(*pieces, strict=True))
        kept, values = support_of(values)
        supports.append((sites[kept], values))
    return sparse_rows(supports, prod(grid.shape)) if supports else csr_matrix((0, prod(grid.shape)))


def read_projectors(data: Any, grid: Grid) -> Projectors | None:
    if not any(name.split("/")[0] == "nonlocal" for name in dataset_names(data)):
        return None
    values = _compact(data, prod(grid.shape)) if STARTS in data and DENSE not in data else _dense(data, grid)
    strengths = np.array(dataset(data, STRENGTHS, (values.shape[0],) * 2)[...], float)
    for name, numbers in ((ENTRIES, values.data), (STRENGTHS, strengths)):
        if not (abs(numbers) < 1e30).all():
            raise InputError(f"{name if name in data else DENSE}: holds NaN, infinity or absurdly large values")
    if not np.allclose(strengths, strengths.T, rtol=0, atol=1e-6 * abs(strengths).max(initial=0)):
        raise InputError(f"{STRENGTHS}: is not symmetric, so the Hamiltonian would not be Hermitian")
    return Projectors(values, (strengths + strengths.T) / 2) if len(strengths) else None


def projector_datasets(projectors: Projectors | None, grid: Grid, compact: bool = False) -> dict[str, Array]:
    if projectors is None:
        return {}
    values = projectors.values
    if compact or prod(values.shape) > MOST_DENSE:
        return {STRENGTHS: projectors.strengths, STARTS: values.indptr, SITES: values.indices, ENTRIES: values.data}
    return {STRENGTHS: projectors.strengths, DENSE: values.toarray().reshape(-1, *grid.shape)}


def read_atoms(data: Any) -> list[Atom]:
    if "atoms/numbers" not in data:
        return []
    numbers = vector(data, "atoms/numbers")
    if not np.isin(numbers, range(len(SYMBOLS))).all():
        raise InputError(f"atoms/numbers: must be atomic numbers, from 0 to {len(SYMBOLS) - 1}")
    if not np.isfinite(positions := dataset(data, "atoms/positions", (len(numbers), 3))[...]).all():
        raise InputError("atoms/positions: holds NaN or infinity")
    charges = dataset(data, "atoms/charges", numbers.shape)[...] if "atoms/charges" in data else 0 * numbers
    return [Atom(int(z), float(q), tuple(place)) for z, q, place in zip(numbers, charges, positions, strict=True)]


def atom_datasets(atoms: Sequence[Atom]) -> dict[str, Array]:
    names = ("atoms/numbers", "atoms/charges", "atoms/positions")
    return dict(zip(names, map(np.array, zip(*atoms, strict=True)), strict=True)) if atoms else {}
