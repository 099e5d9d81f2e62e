"""A single frame at rest: a static inversion."""

from __future__ import annotations

from ...lattice.orbitals.densities import real_product
from ...parallel.backend import Array
from ..data.noise import faintest_density
from ..extension import Extension
from ..scales import BULK, FAINTEST
from ..state import State
from ..static.levels import Levels
from ..static.newton import LAST_WIDTH
from ..static.tails import with_quiet_tails
from .start import Start, Starter, first_state

# Given orbitals count as a ground state if their energy is within this of the lowest, in Hartree an electron.
GROUND = 1e-6


def _own_levels(starter: Starter, state: State) -> Levels | None:
    """The levels of the potential that holds the orbitals at rest, or None if they are not its ground state."""
    lattice, target, aim = starter.problem.lattice, starter.problem.target, starter.aim.density
    rest = Extension(lattice)(state.potential - starter.known, aim, FAINTEST * lattice.layout.peak(aim))
    orbitals = state.orbitals.blocks()
    levels = starter.search.newton().levels(starter.known + rest, LAST_WIDTH, 3e-5)
    images = lattice.hamiltonian(levels.potential, orbitals)
    energy = lattice.layout.total(real_product(state.occupations, orbitals, images))
    slack = (GROUND + target.quality.noise) * target.electrons
    return levels if energy - levels.filling @ levels.energies < slack else None


def at_rest(starter: Starter, guess: Array | None) -> Start:
    """Given orbitals that are no ground state keep the potential from force balance, and the start has no `ground`."""
    problem, aim, levels, given = starter.problem, starter.aim.density, None, None
    lattice, target = problem.lattice, problem.target
    if guess is not None and lattice.plane_waves is None:
        state, given, _ = starter.by_force_balance(guess)
        if (levels := _own_levels(starter, state)) is None:
            return Start(state, given._replace(excited=True))
    ground = starter.search.ground_state(levels)
    mean, faintest = starter.known + problem.known.far_field(starter.time), faintest_density(target.quality)
    quiet, error, energies = with_quiet_tails(lattice, ground, aim, mean, min(faintest, BULK))
    initial = starter.fitted_ground(ground) if given is None else given
    state = first_state(problem, starter.time, initial, quiet)
    shift = lattice.layout.dot(state.potential - quiet, aim) / target.electrons
    return Start(state, initial._replace(ground_state_error=error, energies=energies + shift), ground)
