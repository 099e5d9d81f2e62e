"""Features of a potential that are too sharp for the grid."""

from __future__ import annotations

import numpy as np

from ...lattice.lattice import Lattice
from ...lattice.space.grid import place_name
from ...parallel.backend import Array

# A wall matters if the density beside it is at least this share of the peak.
TOUCHING = 1e-6


class Jumps:
    """How much a field differs from its next neighbours."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._matrices = lattice, [lattice.steps_to(axis, 1) for axis in range(lattice.dimension)]

    def ahead(self, field: Array) -> Array:
        """The largest jump along any axis, from each site to the next."""
        return np.asarray(np.max([abs(self._lattice.along(*each, field)) for each in enumerate(self._matrices)], 0))


def _rises(lattice: Lattice, potential: Array, density: Array) -> Array:
    jumps = Jumps(lattice)
    return np.asarray(
        jumps.ahead(potential) * (density + jumps.ahead(density) > TOUCHING * lattice.layout.peak(density))
    )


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
