"""Potentials too steep for double precision."""

from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian
from ..parallel.backend import Array
from ..space.space import Space

# In Hartree. The round-off of a higher wall, 2e-7 Hartree, would spoil the levels.
HIGHEST_WALL = 1e9
# Lanczos steps grow with the height times the duration. Beyond this product they take hours.
MOST_PHASE = 1e7
WALL_ADVICE = "A wall of 1e3 Hartree holds electrons as well, and so does the end of a finite-difference grid"


def check_walls(space: Space, name: str, potentials: Array, duration: float = 0.0) -> None:
    """`duration` is how long Lanczos steps are to go on under these potentials."""
    height = space.layout.peak(abs(potentials))
    if height > HIGHEST_WALL or (height * duration > MOST_PHASE and height > 1e4 * space.kinetic_diagonal):
        raise InputError(f"{name}: reaches {height:.1g} Hartree, which is too steep to work with. {WALL_ADVICE}")


def check_non_local(hamiltonian: Hamiltonian) -> None:
    """Time steps shrink as its range grows, and no pseudopotential is far stronger than the kinetic energy."""
    if hamiltonian.non_local is not None and not hamiltonian.non_local.width < 1e3 * hamiltonian.space.kinetic_diagonal:
        raise InputError(
            f"nonlocal/strengths: with these projectors they span {hamiltonian.non_local.width:.1g} Hartree, far "
            "beyond this grid's kinetic energies; check their units and the projectors' norms"
        )
