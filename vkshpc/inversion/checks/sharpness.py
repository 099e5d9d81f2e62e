"""Features of a potential that are too sharp for the grid."""

from functools import reduce

import numpy as np

from ...hamiltonian.hamiltonian import Hamiltonian
from ...parallel.backend import Array
from ...space.banded import Matrix
from ...space.grid import place_name
from ...space.space import Space
from ..data.quality import Quality
from ..scales import BULK, ENOUGH, FAINT, SIGMAS
from ..solvers.roughness import differences

# Ripples count from this size in Hartree, as a geometric mean over the bulk. A smooth v_xc has a fortieth of that.
RIPPLES = 2e-3
# In differences of this order a smooth potential hardly shows.
SHARP_ORDER = 8


def high_pass(space: Space, order: int = SHARP_ORDER) -> list[Matrix]:
    """For each axis, a matrix that passes a wave k with the factor sin(k dx / 2)^order.

    A Hubbard chain stands for no continuum, so nothing is too sharp for it, and nothing passes.
    """
    matrices = []
    for axis, size in enumerate(space.grid.shape):
        held = min(order, (size - 1) // 2 * 2)
        matrix = differences(space, axis, held) / 2**held * (held > 2 and space.grid.hopping is None)
        rows = np.arange(size) - held // 2
        matrices.append(matrix[rows if matrix.shape[0] == size else rows.clip(0, matrix.shape[0] - 1)])
    return matrices


def unexplained_ripples(space: Space, rest: Array, density: Array, quality: Quality) -> float:
    """Their size, if they fill the bulk and the data's noise does not explain them; or zero.

    If the source used another basis, the potential makes up for the difference, with ripples everywhere. True sharp
    features are local, so they do not move a geometric mean. With three-point differences the sites may be those of a
    lattice model, whose potential is rough.
    """
    layout, bulk = space.layout, density > BULK * space.layout.peak(density)
    if quality.own_grid or space.grid.kinetic == "fd3" or min(layout.shape) <= 2 * SHARP_ORDER:
        return 0.0
    sharp = sum(abs(space.along(*each, rest)) for each in enumerate(high_pass(space)))
    size = float(np.exp(layout.total(bulk * np.log(sharp + 1e-30)) / layout.total(bulk)))
    return size if size > max(RIPPLES, SIGMAS * quality.density_error * space.kinetic_diagonal) else 0.0


def share_of(space: Space, pattern: Array | None, rest: Array, density: Array) -> float:
    """How much of a sharp pattern a potential holds, by least squares over the electrons; or zero if it hardly does."""
    if pattern is None:
        return 0.0
    sharp, own = space.sum_along(high_pass(space, SHARP_ORDER // 2), np.array([pattern, rest]))
    common, whole, size = space.layout.total(density * np.array([sharp * own, sharp**2, pattern**2]))
    share = abs(common) / (whole + 1e-300)
    return float(share) if share > ENOUGH and share**2 * size > RIPPLES**2 * space.layout.total(density) else 0.0


class Jumps:
    """How much a field differs between neighbouring sites."""

    def __init__(self, space: Space) -> None:
        self._space, self._matrices = space, [space.steps_to(axis, 1) for axis in range(space.dimension)]

    def ahead(self, field: Array) -> Array:
        """The largest jump along any axis, from each site to the next."""
        return reduce(np.maximum, (abs(self._space.along(*each, field)) for each in enumerate(self._matrices)))


def _rises(space: Space, potential: Array, density: Array) -> Array:
    jumps = Jumps(space)
    return jumps.ahead(potential) * (density + jumps.ahead(density) > FAINT * space.layout.peak(density))


def wall_height(hamiltonian: Hamiltonian, potential: Array, density: Array) -> float:
    """The potential's rise from one site to the next, if that is over twice any kinetic energy of the grid; or zero."""
    height = hamiltonian.layout.peak(_rises(hamiltonian.space, potential, density))
    return height if height > 2 * hamiltonian.kinetic_limit else 0.0


def wall_advice(hamiltonian: Hamiltonian, potential: Array, density: Array) -> str | None:
    if not (height := wall_height(hamiltonian, potential, density)):
        return None
    place = place_name(hamiltonian.space.place_of_peak(_rises(hamiltonian.space, potential, density)))
    return (
        f"the potential has a wall of {height:.0e} Hartree near {place}, above this grid's kinetic energies (up to "
        f"{hamiltonian.kinetic_limit:.0f}). It is slow to follow, and the potential beside it is uncertain. End the "
        "grid at the wall, since the box's edge is one, or lower the wall"
    )
