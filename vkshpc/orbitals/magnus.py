"""The inversion's propagator: a fourth-order Magnus step with one Taylor-expanded exponential."""

from itertools import count

import numpy as np

from ..basis.algebra import cosine_and_sine, from_complex, to_complex
from ..hamiltonian.hamiltonian import Hamiltonian
from ..hamiltonian.line import LONGEST_SERIES
from ..kernels.exponential import LAST_TERM
from ..kernels.pointwise import add_power, rotated
from ..parallel.backend import Array, logged

# Terms that add up to less than this many times the last one need only single precision.
SINGLE_TERMS = 3e7


@logged("VksPropagate")
def magnus_step(
    hamiltonian: Hamiltonian,
    orbitals: Array,
    mean: Array,
    moment: Array,
    step: float,
    out: Array,
    last: float = LAST_TERM,
) -> Array:
    """exp(-i b) exp(-i (T + mean) dt) exp(i b) c, in `out`.

    `mean` is v averaged over the step, and `moment` is b = integral of v (t - t_middle) / dt.
    The two phase factors supply the commutator [T, dv/dt] of the Magnus series.
    Taylor's series ends at a term of norm `last`.
    """
    layout = hamiltonian.layout
    if hamiltonian.line is not None:
        turn, potential = layout.gather(np.array([moment, mean]))
        factor = np.exp(1j * turn)[:, None]
        turned = factor * to_complex(layout.gather(orbitals)).T
        (moved,) = hamiltonian.line.path(potential[None], np.array([step]), turned)
        return from_complex((moved * factor.conj())[layout.block].T, out)
    phase = step * (hamiltonian.kinetic_limit + layout.peak(abs(mean)))
    pieces, (cosine, sine) = int(phase / LONGEST_SERIES) + 1, cosine_and_sine(moment)
    potentials, back = (mean, mean.astype(np.float32)), -sine
    for batch in layout.batches(len(orbitals), 2):
        moved = hamiltonian.basis.project(rotated(orbitals[batch], cosine, sine))
        for _ in range(pieces):
            _exponentiate(hamiltonian, potentials, moved, step / pieces, phase / pieces, last)
        # NumPy copies nothing where an array is assigned to itself.
        out[batch] = hamiltonian.basis.project(rotated(moved, cosine, back, out[batch]))
    return out


def _exponentiate(
    hamiltonian: Hamiltonian, potentials: tuple[Array, Array], orbitals: Array, step: float, phase: float, last: float
) -> None:
    """Replace c by exp(-i H dt) c, given v in both precisions and a bound `phase` on |H| dt.

    The factor -i only steers each power's parts.
    """
    power, factor, change = orbitals, 1.0, np.zeros_like(orbitals)
    for order in count(1):
        power = hamiltonian.generator(potentials[power.dtype == np.float32], power)
        factor *= step / order
        norm = np.sqrt(hamiltonian.team.sum(add_power(change, power, factor, order)))
        # All later terms together are at most this, and so is what they make of this one's error.
        rest = factor * norm * np.expm1(phase) / (order + 1)
        if not factor * norm > last or (power.dtype == np.float32 and rest < 2 * last):
            break
        if norm > 1e20:  # The powers of a steep potential would overflow.
            power, factor, norm = power / power.dtype.type(norm), factor * norm, 1.0
        if rest < SINGLE_TERMS * last and hamiltonian.layout.largest_block > 4096:
            power = power.astype(np.float32, copy=False)
    orbitals += change
