"""How long an inversion will take, from the time that one product with H takes on these ranks."""

from math import ceil
from time import perf_counter

import numpy as np

from ..hamiltonian.hamiltonian import Hamiltonian
from ..readers.trace import OpenTrace

# Measured in units of H on one orbital. A step of force balance costs so many for each orbital, and so many besides.
EACH_ORBITAL, BESIDES = 20, 140
# A static inversion costs so many for each orbital, on the grid and within a sphere of plane waves.
STATIC, STATIC_IN_SPHERE = 1500, 200
# The factor for error bars.
BARS = 1.4
TIMINGS = 5
# A dry run times no product on larger blocks than this, since it may be on a node that is shared.
LARGEST_BLOCK = 2**25


def _product_seconds(hamiltonian: Hamiltonian) -> float:
    orbital, times = np.ones((1, 2, *hamiltonian.layout.local_shape)), []
    for _ in range(TIMINGS):
        began = perf_counter()
        hamiltonian(orbital[0, 0], orbital)
        times.append(perf_counter() - began)
    return min(times)


def _seconds(trace: OpenTrace, steps: int, error_bars: bool) -> float:
    """Under force balance. It allocates one orbital, and no more."""
    hamiltonian, total, unit = trace.hamiltonian, 0.0, _product_seconds(trace.hamiltonian)
    static = STATIC if hamiltonian.basis.complete else STATIC_IN_SPHERE
    for channel in trace.channels:
        count, shared = len(channel.occupations), hamiltonian.bands(len(channel.occupations))
        own = unit * count if shared is None else _product_seconds(shared[0]) * ceil(count / hamiltonian.groups(count))
        searched = f"{channel.prefix}initial/orbitals" not in trace.reader.data and (count > 1 or not steps)
        total += steps * (EACH_ORBITAL * own + BESIDES * unit) + searched * static * count * unit
    return float(hamiltonian.team.max(total)) * (BARS if error_bars else 1)


def duration(trace: OpenTrace, steps: int, error_bars: bool) -> str:
    if trace.space.layout.largest_block > LARGEST_BLOCK:
        return "not estimated for so large a block; use more ranks"
    seconds = _seconds(trace, steps, error_bars)
    unit, size = next((pair for pair in (("h", 3600), ("min", 60)) if seconds >= 2 * pair[1]), ("s", 1))
    fitted = ", or some ten times that if the frames are fitted" * bool(steps)
    return f"about {float(f'{max(seconds / size, 1):.2g}'):g} {unit}{fitted}"
