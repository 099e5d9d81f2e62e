"""Features of a potential that are too sharp for the grid."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ...lattice.lattice import Lattice
from ...lattice.space.banded import Matrix
from ...lattice.space.grid import place_name
from ...parallel.backend import Array
from ..data.quality import Quality
from ..scales import BULK, FAINT, SIGMAS
from ..solvers.roughness import differences

# Ripples count from this size in Hartree, as a geometric mean over the bulk. A smooth v_xc has a fortieth of that.
RIPPLES = 2e-3
# In differences of this order a smooth potential hardly shows.
ORDER = 8


def high_pass(lattice: Lattice, order: int = ORDER) -> list[Matrix]:
    """For each axis, a matrix that passes a wave k with the factor sin(k dx / 2)^order.

    A Hubbard chain stands for no continuum, so nothing is too sharp for it, and nothing passes.
    """
    matrices = []
    for axis, size in enumerate(lattice.grid.shape):
        held = min(order, (size - 1) // 2 * 2)
        matrix = differences(lattice, axis, held) / 2**held * (held > 2 and lattice.grid.hopping is None)
        rows = np.arange(size) - held // 2
        matrices.append(matrix[rows if matrix.shape[0] == size else rows.clip(0, matrix.shape[0] - 1)])
    return matrices


def unexplained_ripples(lattice: Lattice, rest: Array, density: Array, quality: Quality) -> float:
    """Their size, if they fill the bulk and the data's noise does not explain them; or zero.

    A potential that imitates another basis has them everywhere. True sharp features are local, so they do not move a
    geometric mean. With three-point differences the sites may be those of a lattice model, whose potential is rough.
    """
    layout, bulk = lattice.layout, density > BULK * lattice.layout.peak(density)
    if quality.own_grid or lattice.grid.kinetic == "fd3" or min(layout.shape) <= 2 * ORDER:
        return 0.0
    sharp = sum(abs(lattice.along(*each, rest)) for each in enumerate(high_pass(lattice)))
    size = float(np.exp(layout.total(bulk * np.log(sharp + 1e-30)) / layout.total(bulk)))
    return size if size > max(RIPPLES, SIGMAS * quality.density_error * lattice.kinetic.diagonal) else 0.0


class Jumps:
    """How much a field differs between neighbouring sites."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._matrices = lattice, [lattice.steps_to(axis, 1) for axis in range(lattice.dimension)]

    def ahead(self, field: Array) -> Array:
        """The largest jump along any axis, from each site to the next."""
        return reduce(np.maximum, (abs(self._lattice.along(*each, field)) for each in enumerate(self._matrices)))


def _rises(lattice: Lattice, potential: Array, density: Array) -> Array:
    jumps = Jumps(lattice)
    return np.asarray(jumps.ahead(potential) * (density + jumps.ahead(density) > FAINT * lattice.layout.peak(density)))


def wall_height(lattice: Lattice, potential: Array, density: Array) -> float:
    """The potential's rise from one site to the next, if that is over twice any kinetic energy of the grid; or zero."""
    height = lattice.layout.peak(_rises(lattice, potential, density))
    return height if height > 2 * lattice.kinetic_limit else 0.0


def wall_advice(lattice: Lattice, potential: Array, density: Array) -> str | None:
    if not (height := wall_height(lattice, potential, density)):
        return None
    rises = _rises(lattice, potential, density)
    return (
        f"the potential has a wall of {height:.0e} Hartree near {place_name(lattice.place_of_peak(rises))}, above "
        f"this grid's kinetic energies (up to {lattice.kinetic_limit:.0f}). It is slow to follow, and the potential "
        "beside it is uncertain. End the grid at the wall, since the box's edge is one, or lower the wall"
    )
