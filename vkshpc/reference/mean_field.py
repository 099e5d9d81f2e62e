"""The self-consistent ground state of a local density functional, on a grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import SolverError
from ..inversion.anderson import Anderson
from ..lattice.lattice import Lattice
from ..lattice.orbitals.eigenstates import Eigenproblem
from ..lattice.space.polynomials import combine
from ..parallel.backend import Array

MOST_CYCLES, MIXING = 80, 0.6
# In Hartree, as a mean over the electrons.
CONVERGED = 1e-7


def self_consistent_density(
    lattice: Lattice, potential_of: Callable[[Array], Array], occupations: Array, states: Array
) -> Array:
    """From guesses at the states. Densities are in electrons a site."""
    layout, density = lattice.layout, combine(occupations, states**2)
    potential, change = potential_of(density), 0.1
    accelerate = Anderson(8, np.sqrt(density), lattice.team.sum)
    for _ in range(MOST_CYCLES):
        _, states = Eigenproblem(lattice, potential, density=density).some(len(occupations), states, change / 30)
        density = combine(occupations, states**2)
        step = potential_of(density) - potential
        if (change := layout.dot(abs(step), density) / occupations.sum()) < CONVERGED:
            return density
        potential = accelerate(potential, MIXING * step)
    raise SolverError(f"the mean field on the grid does not converge: it still changes by {change:.1e} Hartree")
