"""What stays the same throughout the inversion of one spin channel."""

from math import ceil

import numpy as np

from ..hamiltonian.hamiltonian import Hamiltonian
from ..parallel.backend import Array
from .data.density import Target
from .data.known import Known
from .settings import Settings
from .solvers.choice import choose_solver

# Force balance at the steps' ends turns unstable when dt times the largest kinetic energy reaches pi.
STABLE_PHASE = 2.6


class Data:
    """What a method is chosen from."""

    def __init__(self, hamiltonian: Hamiltonian, target: Target, settings: Settings) -> None:
        self.hamiltonian, self.space, self.layout = hamiltonian, hamiltonian.space, hamiltonian.layout
        self.target, self.settings = target, settings
        self.noisy = target.quality.noise > settings.tolerance

    def ends_at(self, time: float) -> bool:
        return bool(time >= self.target.frames.time[-1] and self.target.frames.final)


class Problem(Data):
    """The data with their known potentials, and a solver for K.

    `close` is the density error of a run that is going well. Above `error_limit`, the run has lost the density.
    """

    def __init__(self, hamiltonian: Hamiltonian, target: Target, known: Known, settings: Settings) -> None:
        super().__init__(hamiltonian, target, settings)
        self.known, self.solver = known, choose_solver(self.space, settings.solver)
        quality, intervals = target.quality, np.diff(target.frames.time)
        self.tolerance = max(settings.tolerance * self.solver.strictness, 0.01 * quality.noise)
        self.close = settings.tolerance + quality.density_error
        self.error_limit = float(np.clip(30 * quality.density_error, 1e-3, 1))
        self.longest_step = STABLE_PHASE / hamiltonian.kinetic_limit
        self.nominal_step = min(self.longest_step, float(np.median(intervals)) if len(intervals) else np.inf)

    def gauged(self, potential: Array, density: Array) -> Array:
        """The potential, shifted to a mean of zero over the electrons. That also keeps H small for the propagator."""
        mean, electrons = self.layout.team.sum(np.array([np.vdot(potential, density), density.sum()]))
        return potential - mean / electrons

    def density_error(self, density: Array, aim: Array) -> float:
        """The integral of their difference, for each electron."""
        return float(self.layout.total(abs(density - aim))) / self.target.electrons

    def frame_after(self, time: float) -> float:
        times = self.target.frames.time
        return float(times[np.searchsorted(times, time, side="right")])


def step_towards(time: float, end: float, longest: float) -> float:
    """The end of the first of the fewest equal steps that reach `end`."""
    steps = ceil((end - time) / longest - 1e-6)
    return end if steps <= 1 else time + (end - time) / steps
