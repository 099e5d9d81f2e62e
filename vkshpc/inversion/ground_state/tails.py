"""The potential where a static density says nothing, and the levels that it then has."""

import numpy as np

from ...hamiltonian.eigenstates import SEARCH, Eigenproblem
from ...parallel.backend import Array
from ...space.space import Space
from ..extension import Extension
from ..scales import NEGLIGIBLE
from .search import GroundState

EMPTY_LEVELS = 4
# Where nothing is known, the potential may follow the fit upwards by this many Hartree. A rise binds nothing.
TAIL_RISE = 1.0


def with_quiet_tails(
    space: Space, ground: GroundState, aim: Array, prior_mean: Array, faintest: float
) -> tuple[Array, float, list[Array]]:
    """The potential, its ground state's error, and each block's occupied and first empty levels.

    Below `faintest` of the peak density it follows `prior_mean`, at the offset that it has further in.
    Fitted to a tail of noise, it would have wells and shelves there, which bind false states.
    """
    layout, levels, newton = space.layout, ground.levels, ground.newton
    assert levels is not None and newton is not None
    least = faintest * layout.peak(aim)
    continued = prior_mean + Extension(space)(ground.potential - prior_mean, 1e9 * (aim > least), 1.0)
    if not layout.peak(abs(prior_mean)):
        continued += np.clip(ground.potential - continued, 0, TAIL_RISE)
    trust = np.clip(1 + np.log10(aim / least + 1e-300), 0, 1)
    potential = trust * ground.potential + (1 - trust) * continued
    quiet = newton.levels(potential, levels.width, NEGLIGIBLE, levels)
    # Between distant wells, even so faint a region can decide which of them holds an electron.
    error, before = (newton.misfit(each.density, each) for each in (quiet, levels))
    if error > 2 * before + NEGLIGIBLE + newton.noise:
        potential, error, quiet = ground.potential, ground.error, levels
    energies = []
    for part, (_, occupations) in zip(quiet.parts, ground.parts, strict=True):
        hamiltonian = part.block.hamiltonian
        count = min(len(occupations) + EMPTY_LEVELS, hamiltonian.basis.size)
        energies.append(Eigenproblem(hamiltonian, potential, density=aim).lowest(count, part.states, SEARCH)[0])
    return potential, ground.error if ground.error < before / 2 else max(error, ground.error), energies
