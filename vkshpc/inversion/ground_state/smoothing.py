"""The smoothest potential whose 1D ground state has a density, by dense Newton steps."""

from dataclasses import dataclass

import numpy as np

from ...hamiltonian.hamiltonian import Hamiltonian
from ...parallel.backend import Array
from ...space.banded import as_dense
from ..data.noise import Noise
from ..scales import BULK, EXACT, TIGHT, TRIES
from ..solvers.dense import DenseSolver

# Beyond this many points the dense steps take minutes, and a banded line goes without.
LONGEST_SMOOTHED = 1500


@dataclass
class DenseResponse:
    """chi for the lowest states of T + v, scaled to act on short waves as K does, so that K's solver suits it."""

    hamiltonian: Hamiltonian
    filling: Array
    potential: Array

    def __post_init__(self) -> None:
        layout, kinetic = self.hamiltonian.layout, as_dense(self.hamiltonian.line_matrix)
        self._energies, self._waves = layout.team.eigh(kinetic + np.diag(layout.gather(self.potential)))
        self.states = self._waves.T[: len(self.filling), layout.block[0]]
        self.density = self.filling @ self.states**2
        self.scale = self.hamiltonian.kinetic_limit**2 / 2

    def dense(self) -> Array:
        filling = np.pad(self.filling, (0, len(self._energies) - len(self.filling)))
        matrix = np.zeros_like(self._waves)
        for level, wave in enumerate(self._waves.T[: len(self.filling)]):
            gaps = self._energies[level + 1 :] - self._energies[level]
            pairs = wave[:, None] * self._waves[:, level + 1 :]
            matrix -= 2 * (pairs * (filling[level] - filling[level + 1 :]) / np.maximum(gaps, TIGHT)) @ pairs.T
        return self.scale * matrix


def smoothest_ground_state(
    hamiltonian: Hamiltonian, filling: Array, aim: Array, potential: Array, known: Array, noise: Noise
) -> DenseResponse:
    """The smoothest potential less `known` whose ground state has the density to within its noise, or the nearest.

    The weight falls in stages, so the tails are fitted last. That gives an orbital's ringing on the
    hamiltonian its true signs, which the density alone hides.
    """
    layout, solver = hamiltonian.layout, DenseSolver(hamiltonian.space)
    peak, best = layout.peak(aim), DenseResponse(hamiltonian, filling, potential)

    def error(response: DenseResponse) -> float:
        return noise.size(response.density - aim)

    # On long waves chi exceeds K by its scale, so smoothing noise away takes weights that much higher.
    level = noise.levels[0]
    for weight in solver.weights.descent(level) * (best.scale**2 if level else 1):
        now = best
        for _ in range(TRIES):
            system = solver.system(now, weight * peak, min(error(now), weight * peak), noise.variance)
            change, size, _ = system.correct(now.scale * (aim - now.density), now.potential - known, 0, 0)
            reach = layout.peak(abs(change) * (aim > BULK * peak))
            now = DenseResponse(hamiltonian, filling, now.potential + change / max(reach, 1))
            if size < now.scale * (1e-4 * error(now) + EXACT / 30):
                break
        if error(now) < max(error(best), level, EXACT):
            best = now
            if error(best) < level:
                break
    return best
