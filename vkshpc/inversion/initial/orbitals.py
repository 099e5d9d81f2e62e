"""The first orbitals of a run, and what is known of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...basis.algebra import cross_overlaps
from ...hamiltonian.hamiltonian import Hamiltonian
from ...parallel.backend import Array
from ...parallel.layout import Layout
from ..scales import NEGLIGIBLE


class InitialState(NamedTuple):
    orbitals: Array
    occupations: Array
    guess: Array
    rate_error: float  # the integral of |n' - n'_aim| for each electron, or zero if it is within the noise
    energy: float  # without the local potential
    ground_state_error: float | None = None  # how far the guess, if a ground state, missed the density
    excited: bool = False  # whether orbitals given for a static density are no ground state
    misfit: Array | float = 0.0  # at each site, that of a static density's ground state
    energies: Array | None = None  # the occupied and first empty levels of a static density's potential

    def moved(self, layout: Layout) -> float:
        """The largest distance |c - guess| of an orbital from its normalised guess."""
        pairs = zip(self.orbitals, self.guess, strict=True)
        differences = (c - given / np.sqrt(layout.dot(given, given)) for c, given in pairs)
        return float(max(np.sqrt(layout.dot(difference, difference)) for difference in differences))


def stationary_levels(hamiltonian: Hamiltonian, potential: Array, orbitals: Array) -> Array | None:
    """The levels of the orbitals, if they span eigenstates of the potential."""
    layout = hamiltonian.layout
    images = hamiltonian(potential, orbitals)
    elements = cross_overlaps(layout, orbitals, images)
    leak = layout.dot(images, images) - (abs(elements) ** 2).sum()
    return np.linalg.eigvalsh(elements) if leak < NEGLIGIBLE * len(orbitals) else None
