"""The first state of a run: orthonormal orbitals that have its density and n', and their potential."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...basis.algebra import cross_overlaps, from_complex
from ...errors import InputError
from ...hamiltonian.hamiltonian import Hamiltonian, OrbitalBlock
from ...orbitals.densities import density_of
from ...orbitals.orbitals import Orbitals
from ...parallel.backend import Array, logged
from ...parallel.layout import Layout
from ...response.balance import BalanceOperator
from ..data.noise import Noise
from ..ground_state.guess import blurred
from ..ground_state.newton import Iterate
from ..ground_state.search import GroundState, Search
from ..problem import Problem
from ..scales import BULK, ENOUGH, NEGLIGIBLE, SIGMAS
from ..solvers.solver import Solves
from ..state import State
from .amplitudes import match_density, orthonormalised
from .phases import Phases


class Start(NamedTuple):
    """Where a run starts. `iterate` keeps the latest potential of a search, so that a checkpoint can save it."""

    frame: int
    guess: Array | None  # at the orbitals
    iterate: Iterate


class InitialState(NamedTuple):
    orbitals: Array
    occupations: Array
    guess: Array
    rate_error: float  # the integral of |n' - n'_aim| for each electron, or zero if it is within the noise
    energy: float  # without the local potential
    ground_state_error: float | None = None  # how far the guess, if a ground state, missed the density
    excited: bool = False  # whether orbitals given for a static density are no ground state
    misfit: Array | float = 0.0  # at each site, that of a static density's ground state
    energies: Array | None = None  # the occupied and first empty levels of a static density's potential

    def moved(self, layout: Layout) -> float:
        """The largest distance |c - guess| of an orbital from its normalised guess."""
        pairs = zip(self.orbitals, self.guess, strict=True)
        differences = (c - given / np.sqrt(layout.dot(given, given)) for c, given in pairs)
        return float(max(np.sqrt(layout.dot(difference, difference)) for difference in differences))


def stationary_levels(hamiltonian: Hamiltonian, potential: Array, orbitals: Array) -> Array | None:
    """The levels of the orbitals, if they span eigenstates of the potential."""
    layout = hamiltonian.layout
    images = hamiltonian(potential, orbitals)
    elements = cross_overlaps(layout, orbitals, images)
    leak = layout.dot(images, images) - (abs(elements) ** 2).sum()
    return np.linalg.eigvalsh(elements) if leak < NEGLIGIBLE * len(orbitals) else None


def _expected(problem: Problem, density: Array) -> Array:
    """The density from which the noise is computed.

    Counts are blurred for that, since a site that is empty by chance has noise too. The blur is wide enough for
    the counts to give the peak to within ENOUGH.
    """
    space, shots = problem.space, problem.target.quality.shots
    if not shots:
        return density
    wanted = problem.target.electrons / (ENOUGH**2 * shots * problem.layout.peak(density))
    return blurred(space, density, int(np.clip(wanted ** (2 / space.dimension) / 3, 1, 50)))


class Starter:
    """The parts from which a method builds its first state. It takes the frame `smoothed` in time, or as it is."""

    def __init__(self, problem: Problem, start: Start, smoothed: bool = True) -> None:
        self.problem, target, (frame, self._guess, iterate) = problem, problem.target, start
        self.time = time = float(target.frames.time[frame])
        lost = 1 - target.frames.total(frame) / target.frames.total(0)
        if problem.hamiltonian.absorber and lost > NEGLIGIBLE:
            raise InputError(
                f"--start: by t = {time:g} the absorber has taken {lost:.1e} of the electrons, so the occupations "
                "no longer hold; start earlier"
            )
        self.aim, self.known = target.at(time), problem.known(time)
        if not smoothed:
            self.aim = self.aim._replace(density=target.given(frame).clip(0))
        self.noise = target.noise(time, _expected(problem, self.aim.density), smoothed)
        given = self.aim.density, self.known, problem.known.complete, self.noise, problem.settings.tolerance, iterate
        self.search = Search([OrbitalBlock(problem.hamiltonian, target.occupations)], *given)
        self.solves = Solves(problem.solver)
        # Up to some 1e8 counts, a frame is too rough for its root or its forces to be of use.
        self.counted = not smoothed and target.quality.counting > BULK / 3
        # Over the peak. Noise of relative size b in the bulk reaches the tails as an orbital error of about b.
        quality = target.quality
        faint = max((SIGMAS * (quality.relative_noise + quality.counting)) ** 2, SIGMAS * quality.absolute_noise)
        self._faint = min(max(problem.solver.weights.least, faint), BULK)

    def fitted(self, guess: Array, occupations: Array, moving: bool = True) -> InitialState:
        """Match the density, then n' if `moving`, where the guess misses them by more than their noise."""
        hamiltonian, layout, aim, noise = self.problem.hamiltonian, self.problem.layout, self.aim, self.noise
        orbitals, rate_error = orthonormalised(layout, hamiltonian.basis.project(guess)), 0.0
        # Neither a factor nor a phase keeps orbitals within an incomplete basis. The first window fits those.
        if hamiltonian.basis.complete:
            faint, phases = self._faint * layout.peak(aim.density), Phases(hamiltonian, self.solves, occupations)
            if not noise.explains(density_of(orbitals, occupations) - aim.density, 0):
                orbitals = match_density(layout, guess, occupations, aim.density, faint)
            if moving:
                orbitals, rate_error = phases.with_rate(orbitals, aim.rate, faint, self.problem.tolerance / 10, noise)
        energy = sum(f * layout.dot(c, hamiltonian(None, c)) for c, f in zip(orbitals, occupations, strict=True))
        return InitialState(orbitals, occupations, guess, rate_error, energy)

    def fitted_ground(self, ground: GroundState, moving: bool = True) -> InitialState:
        ((states, occupations),) = ground.parts
        return self.fitted(from_complex(states), occupations, moving)._replace(ground_state_error=ground.error)

    @logged("VksInitialState")
    def orbitals(self, moving: bool) -> tuple[InitialState, Array]:
        """The first orbitals, and a guess at their potential.

        The trace's orbitals belong to its first frame. At a later frame the ground state is tried too. The set that
        ends with less kinetic energy is taken, since it has fewer spurious nodes.
        """
        target, guess = self.problem.target, self._guess
        candidates = [] if guess is None else [(self.fitted(guess, target.occupations, moving), self.known)]
        if guess is None or self.time > target.frames.time[0]:
            ground = self.search.ground_state() if self.counted else self.search.starting_state(self._faint)
            candidates.append((self.fitted_ground(ground, moving), ground.potential))
        return min(candidates, key=lambda candidate: candidate[0].energy)

    def state(self, initial: InitialState, potential: Array) -> State:
        orbitals = Orbitals(self.problem.hamiltonian, initial.orbitals, initial.occupations)
        potentials, mean = self.problem.gauged(potential, density := orbitals.density())[None], potential - self.known
        return State((self.time,), potentials, orbitals, density, mean)

    def balanced(
        self, initial: InitialState, guess: Array, noise: Noise, level: float, right: Array | None = None
    ) -> tuple[State, float]:
        """The state whose v - known solves K v = `right`, by default the n'' that is missing, and the weight used.

        That is the prior mean of later steps, so its tails are fitted too. `level` is the size of the noise of `right`.
        """
        problem, layout, state = self.problem, self.problem.layout, self.state(initial, guess)
        if right is None:  # K takes its row sums from a motion, but here they must have a product's own round-off.
            right = self.aim.acceleration - copy(state.orbitals).motion(self.known).acceleration
        operator, tolerance = BalanceOperator(state.orbitals), problem.tolerance / 10
        found, weight = self.solves.smoothest(operator, right, guess - self.known, noise, level, tolerance)
        # Continued across a wide, empty box, a curvature grows until it slows the propagator.
        held = state.density > problem.solver.weights.least * layout.peak(state.density)
        most = layout.peak(abs(found.change) * held) + problem.hamiltonian.kinetic_limit
        state = self.state(initial, self.known + np.clip(found.change, -most, most))
        return replace(state, residual=found.size), weight
