"""What the trace and the result of a crystal have beyond their grid."""

from typing import Any

import numpy as np

from ..crystals.crystal import SMEARINGS, Crystal, KPoints, Operations, Smearing
from ..errors import InputError
from ..hamiltonian.wave_projectors import WaveProjectors
from ..parallel.backend import Array
from ..space.grid import Grid
from .hdf5 import attribute, dataset, number_attribute, vector

GROUP, PROJECTORS, CORE = "crystal/", "crystal/projectors/", "crystal/core_density"
# A channel's standard error at each point.
DENSITY_ERROR = "density_error"


def write_crystal(attrs: Any, datasets: Any, crystal: Crystal) -> None:
    named = crystal.operations._asdict() | {"kpoints": crystal.k.points, "weights": crystal.k.weights}
    datasets.update({GROUP + name: values for name, values in named.items()})
    if crystal.smearing.width:
        attrs.update(smearing=crystal.smearing.width, smearing_kind=crystal.smearing.kind)
    if (projectors := crystal.projectors) is not None:
        datasets.update({PROJECTORS + name: getattr(projectors, name) for name in projectors.__dataclass_fields__})
    if crystal.core is not None:
        datasets[CORE] = crystal.core


def finite(data: Any, name: str, *shape: int) -> Array:
    """A whole dataset. A length of zero stands for any."""
    found = dataset(data, name)
    shape = tuple(wanted or own for wanted, own in zip(shape, (*found.shape, 0, 0, 0, 0), strict=False))
    if not all(shape) or not np.isfinite(values := np.array(dataset(data, name, shape)[...], float).view(float)).all():
        raise InputError(f"{name}: is empty, or holds NaN or infinity")
    return values


def _projectors(data: Any) -> WaveProjectors | None:
    if f"{PROJECTORS}momenta" not in data:
        return None
    count = len(momenta := vector(data, f"{PROJECTORS}momenta"))
    shapes = {"positions": (count, 3), "forms": (count, 0), "strengths": (count, count)}
    positions, forms, strengths = (finite(data, PROJECTORS + name, *shape) for name, shape in shapes.items())
    if not np.isin(momenta, range(7)).all() or forms.shape[1] < 4 or not np.allclose(strengths, strengths.T):
        raise InputError(f"{PROJECTORS}: needs whole momenta up to 6, at least 4 wave numbers, and symmetric strengths")
    return WaveProjectors(positions, momenta.astype(int), forms, strengths)


def read_crystal(data: Any, grid: Grid) -> Crystal:
    if grid.cutoff is None:
        raise InputError("attribute 'cutoff' is missing, and a crystal needs one")
    rotations, weights = finite(data, f"{GROUP}rotations", 0, 3, 3).round().astype(int), vector(data, f"{GROUP}weights")
    metric = grid.lattice @ grid.lattice.T
    if abs(rotations.swapaxes(1, 2) @ metric @ rotations - metric).max() > 1e-3 * metric.max():
        raise InputError(f"{GROUP}rotations: are not those of the cell")
    smearing = Smearing(number_attribute(data, "smearing", 0), attribute(data, "smearing_kind", SMEARINGS[0]))
    if weights.min() <= 0 or smearing.width < 0 or smearing.kind not in SMEARINGS:
        raise InputError(f"{GROUP}weights and the attribute 'smearing' must be positive, and its kind a known one")
    return Crystal(
        Operations(rotations, finite(data, f"{GROUP}translations", len(rotations), 3)),
        KPoints(finite(data, f"{GROUP}kpoints", len(weights), 3), weights / weights.sum()),
        smearing,
        _projectors(data),
        finite(data, CORE, *grid.shape) if CORE in data else None,
    )
