"""The inversion's propagator: a fourth-order Magnus step with one Taylor-expanded exponential."""

from __future__ import annotations

from itertools import count

import numpy as np

from ..parallel.backend import Array, logged
from .lattice import Lattice
from .orbitals import from_complex, rotated, to_complex

# The series stops at a term of this norm. The next, which is left out, is at round-off.
LAST_TERM = 1e-14
# The largest |H| dt for one series. Components that fast are tiny, so little cancels.
LONGEST_SERIES = 12.0
# Beyond this many series in a step, as for steep walls, diagonalising a 1D Hamiltonian is cheaper.
MOST_PIECES = 4


@logged("VksPropagate")
def magnus_step(lattice: Lattice, orbitals: Array, mean: Array, moment: Array, step: float) -> Array:
    """exp(-i b) exp(-i (T + mean) dt) exp(i b) c.

    `mean` is v averaged over the step, and `moment` is b = integral of v (t - t_middle) / dt.
    The two phase factors supply the commutator [T, dv/dt] of the Magnus series.
    """
    layout = lattice.layout
    pieces = int(step * (lattice.kinetic_limit + layout.peak(abs(mean))) / LONGEST_SERIES) + 1
    cosine, sine = np.cos(moment), np.sin(moment)
    if lattice.dimension == 1 and pieces > MOST_PIECES:
        start = to_complex(layout.gather(rotated(orbitals, cosine, sine))).T
        moved = dense_exponential(lattice.line_matrix, layout.gather(mean), start.copy(), step)
        return rotated(from_complex(moved[layout.block].T), cosine, -sine)
    result = np.empty_like(orbitals)
    for batch in layout.batches(len(orbitals), 2):
        moved = rotated(orbitals[batch], cosine, sine)
        for _ in range(pieces):
            _exponentiate(lattice, mean, moved, step / pieces)
        result[batch] = rotated(moved, cosine, -sine)
    return result


def _exponentiate(lattice: Lattice, potential: Array, orbitals: Array, step: float) -> None:
    """Replace c by exp(-i H dt) c. H is real, so the factors of -i only steer each power's parts."""
    power, factor, change = orbitals, 1.0, np.zeros_like(orbitals)
    for order in count(1):
        power = lattice.hamiltonian(potential, power)
        factor *= step / order
        if factor < 1e-100:  # The powers of a steep potential would overflow.
            power, factor = factor * power, 1.0
        weight = factor if order % 4 < 2 else -factor
        if order % 2:
            change[:, 0] += weight * power[:, 1]
            change[:, 1] -= weight * power[:, 0]
        else:
            change += weight * power
        if not factor**2 * lattice.layout.dot(power, power) > LAST_TERM**2:
            break
    orbitals += change


def dense_exponential(kinetic: Array, potential: Array, orbitals: Array, step: float) -> Array:
    """exp(-i (T + v) dt) c for whole, complex 1D orbitals (points, N), where no rank need wait for another."""
    hamiltonian = kinetic + np.diag(potential)
    pieces = int(step * (3 * kinetic.diagonal().max() + abs(potential).max()) / LONGEST_SERIES) + 1
    if pieces > MOST_PIECES:
        energies, states = np.linalg.eigh(hamiltonian)
        return np.asarray(orbitals + (states * np.expm1(-1j * step * energies)) @ (states.T @ orbitals))
    for _ in range(pieces):
        power, change = orbitals, np.zeros_like(orbitals)
        for order in count(1):
            power = (hamiltonian @ power.view(float)).view(complex) * (-1j * step / (pieces * order))
            change += power
            if not np.vdot(power, power).real > LAST_TERM**2:
                break
        orbitals = orbitals + change
    return orbitals
