"""Whether the bonds of a Hubbard chain can carry the currents that its density asks for.

The current between neighbours is 2 J Im(rho_ij), and |rho_ij|^2 is at most n_i n_j. By Pauli's principle it is also at
most (2 - n_i) (2 - n_j). No potential gives more (Baer, J. Chem. Phys. 128, 044103).
"""

import numpy as np

from ..data.noise import EXPLAINED
from ..problem import Problem

CHAIN_ADVICE = (
    "Check the hopping and the unit of time. If they are right, the Kohn-Sham orbitals may be unable to carry the "
    "current on a bond there, though the true state can"
)


def overload(problem: Problem) -> str | None:
    """A sentence on the first frame at which a bond is overloaded, if there is one."""
    grid, target, layout = problem.space.grid, problem.target, problem.layout
    if grid.hopping is None or len(grid.shape) > 1 or problem.hamiltonian.absorber is not None:
        return None
    # What the spacing of the frames leaves open of n'' is uncertain in n' too.
    aliased = target.quality.doubt * np.diff(target.frames.time).max(initial=0) * target.quality.coarse
    for time in target.usable_times(target.frames.time[0]):
        density, rate = layout.gather(np.array((motion := target.at(time))[:2]))
        holes = (max(np.ceil(target.occupations.max()), 1) - density).clip(0)
        capacity = 2 * grid.hopping * np.sqrt(np.minimum(density[1:] * density[:-1], holes[1:] * holes[:-1]))
        levels, current = target.noise(time, motion.density).levels, abs(rate.cumsum()[:-1])
        doubt = target.electrons * (EXPLAINED * levels[1] + aliased) + 2 * grid.hopping * np.sqrt(problem.close)
        if (current - capacity)[bond := int((current - capacity).argmax())] > doubt:
            first, second = grid.labels[0][bond : bond + 2]
            return (
                f"At t = {time:.4g} the density asks for a current of {current[bond]:.3g} between the sites {first:g} "
                f"and {second:g}, and that bond can carry at most {capacity[bond]:.3g}. Check the hopping, and the "
                "time step and its unit"
            )
    return None
