"""What stays the same throughout the inversion of one spin channel."""

from __future__ import annotations

from functools import cached_property
from math import ceil

import numpy as np

from ..errors import InputError
from ..lattice.lattice import Lattice
from ..lattice.line import Line
from ..parallel.backend import Array
from .data.density import Target
from .data.known import Known
from .settings import Settings
from .solvers.choice import choose_solver
from .state import State
from .window.splines import CORRELATION_TIME
from .window.waves import Waves

# Force balance at the steps' ends turns unstable when dt times the largest kinetic energy reaches pi.
STABLE_PHASE = 2.6
# A fit that needs a prior this wide, in Hartree, has met a potential that is not smooth.
ROUGHEST = 2.0
# The window fit aims no lower than this many times the density error of a run that goes well. Each further digit would
# double its cost. Force balance hands over once it is further off, since the fit mends a late start only slowly.
LEAST_MISFIT = 10.0


class Problem:
    """The data, the lattice and the solver of one spin channel.

    `close` is the density error of a run that is going well. Above `error_limit`, the run has lost the density.
    """

    def __init__(self, lattice: Lattice, target: Target, known: Known, settings: Settings) -> None:
        self.lattice, self.layout, self.target, self.known = lattice, lattice.layout, target, known
        self.settings, self.solver = settings, choose_solver(lattice, settings.solver)
        if settings.scheme == "paper" and lattice.absorber is not None:
            raise InputError("absorber: the paper's scheme has none; leave out --scheme paper")
        if settings.scheme == "paper" and lattice.plane_waves is not None:
            raise InputError("cutoff: the paper's scheme has none; leave out --scheme paper")
        quality, intervals = target.quality, np.diff(target.frames.time)
        self.tolerance = max(settings.tolerance * self.solver.strictness, 0.01 * quality.noise)
        self.close = settings.tolerance + quality.density_error
        self.error_limit = float(np.clip(30 * quality.density_error, 1e-3, 1))
        self.noisy = quality.noise > settings.tolerance
        # If the frames are close and merely noisy, force balance can take over from the fit. In 1D it does so when the
        # potential turns out to be rough, since the look-ahead can follow that.
        plain = (
            self.noisy
            and not (quality.coarse or quality.shots)
            and lattice.absorber is None
            and not lattice.plane_waves
        )
        self.roughest = ROUGHEST if plain and lattice.dimension == 1 else np.inf
        # Under a cutoff the fit's Jacobian is of lower order in the time step, so the step is halved.
        self.longest_step = STABLE_PHASE / lattice.kinetic_limit / (1 if lattice.plane_waves is None else 2)
        # On a chain, v_xc follows the fastest hops, and their frequency is the band's width.
        self.correlation_time = CORRELATION_TIME if lattice.grid.hopping is None else 1 / (4 * lattice.grid.hopping)
        self.nominal_step = min(self.longest_step, float(np.median(intervals)) if len(intervals) else np.inf)

    @property
    def line(self) -> Line:
        """The whole Hamiltonian in 1D. Force balance never runs under a cutoff, so there it always exists."""
        assert self.lattice.line is not None
        return self.lattice.line

    @cached_property
    def waves(self) -> Waves:
        return Waves(self.lattice)

    def gauged(self, potential: Array, density: Array) -> Array:
        """The potential, shifted to a mean of zero over the electrons. That also keeps H small for the propagator."""
        mean, electrons = self.layout.team.sum(np.array([np.vdot(potential, density), density.sum()]))
        return np.asarray(potential - mean / electrons)

    def density_error(self, density: Array, aim: Array) -> float:
        """The integral of their difference, for each electron."""
        return float(self.layout.total(abs(density - aim))) / self.target.electrons

    def departure(self, state: State) -> Array:
        """The potential less its prior mean."""
        return np.asarray(state.potential - self.known(state.time) - state.prior_mean)

    def aim(self, state: State) -> Array:
        """The density that a state should have. Between the frames of a window fit, that is the fit's own."""
        return self.target.at(state.time).density if state.plan is None else state.density

    def frame_after(self, time: float) -> float:
        times = self.target.frames.time
        return float(times[np.searchsorted(times, time, side="right")])


def step_towards(time: float, end: float, longest: float) -> float:
    """The end of the first of the fewest equal steps that reach `end`."""
    steps = ceil((end - time) / longest - 1e-6)
    return end if steps <= 1 else time + (end - time) / steps
