"""The first state of a run: its orbitals, and their potential."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, NotFollowedError
from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.dynamics.shared import SharedOrbitals
from ...lattice.orbitals.algebra import from_complex
from ...lattice.orbitals.densities import motion_of
from ...parallel.backend import Array
from ..data.noise import Noise
from ..problem import Problem
from ..scales import BULK, NEGLIGIBLE, SIGMAS
from ..solvers.solver import smoothest
from ..state import State
from ..static.ground_state import GroundState, Search
from ..static.guess import blurred
from ..static.newton import Draft
from ..window.sliding import opened, span_from
from .orbitals import InitialState, consistent_state

# So many counts give a density to within a tenth.
ENOUGH_COUNTS = 100


class Start(NamedTuple):
    state: State
    initial: InitialState
    ground: GroundState | None = None  # of a static inversion


def first_state(problem: Problem, time: float, initial: InitialState, potential: Array) -> State:
    orbitals = SharedOrbitals(problem.lattice, initial.orbitals, initial.occupations)
    density, mean, weight = orbitals.density(), potential - problem.known(time), problem.solver.weights.first
    potentials = problem.gauged(potential, density)[None]
    return State((time,), potentials, orbitals, initial.occupations, density, mean, weight, problem.longest_step)


def _expected(problem: Problem, density: Array) -> Array:
    """The density from which the noise is computed.

    Counts are blurred for that, since a site that is empty by chance has noise too. The fewer the counts, the wider the
    blur.
    """
    lattice, shots = problem.lattice, problem.target.quality.shots
    if not shots:
        return density
    fullest = shots * problem.layout.peak(density) / problem.target.electrons
    return blurred(lattice, density, int(np.clip((ENOUGH_COUNTS / fullest) ** (2 / lattice.dimension) / 3, 1, 50)))


class Starter:
    """Builds the first state at one frame. For the window fit it takes the frame as it is, and else smoothed."""

    def __init__(self, problem: Problem, frame: int, draft: Draft, by_window: bool = False) -> None:
        self.problem, target = problem, problem.target
        self.time = time = float(target.frames.time[frame])
        if problem.lattice.absorber and (lost := 1 - target.frames.total(frame) / target.frames.total(0)) > NEGLIGIBLE:
            raise InputError(
                f"--start: by t = {time:g} the absorber has taken {lost:.1e} of the electrons, so the occupations "
                "no longer hold; start earlier"
            )
        self.aim, self.known = target.at(time), problem.known(time)
        if by_window:
            self.aim = self.aim._replace(density=target.given(frame).clip(0))
        self.noise = target.noise(time, _expected(problem, self.aim.density), smoothed=not by_window)
        given = self.aim.density, self.known, problem.known.complete, self.noise, problem.settings.tolerance, draft
        self.search = Search(problem.lattice, target.occupations, *given)
        # Up to some 1e8 counts, a frame is too rough for its root or its forces to be of use.
        self._counted = by_window and target.quality.counting > BULK / 3
        # Over the peak. Noise of relative size b in the bulk reaches the tails as an orbital error of about b.
        quality = target.quality
        faint = max((SIGMAS * (quality.relative_noise + quality.counting)) ** 2, SIGMAS * quality.absolute_noise)
        self._faint = min(max(problem.solver.weights.least, faint), BULK)

    def fitted(self, guess: Array, occupations: Array, moving: bool = True) -> InitialState:
        problem, aim, faint = self.problem, self.aim, self._faint * self.problem.layout.peak(self.aim.density)
        rate, tolerance = aim.rate if moving else None, problem.tolerance / 10
        return consistent_state(
            problem.lattice, problem.solver, occupations, aim.density, rate, faint, tolerance, self.noise, guess
        )

    def fitted_ground(self, ground: GroundState, moving: bool = True) -> InitialState:
        state = self.fitted(from_complex(ground.states), ground.occupations, moving)
        return state._replace(ground_state_error=ground.error)

    def _orbitals(self, guess: Array | None, moving: bool) -> tuple[InitialState, Array]:
        """The first orbitals, and a guess at their potential.

        The trace's orbitals belong to its first frame. At a later frame the ground state is tried too. The set that
        ends with less kinetic energy is taken, since it has fewer spurious nodes.
        """
        target = self.problem.target
        candidates = [] if guess is None else [(self.fitted(guess, target.occupations, moving), self.known)]
        if guess is None or self.time > target.frames.time[0]:
            ground = self.search.ground_state() if self._counted else self.search.starting_state(self._faint)
            candidates.append((self.fitted_ground(ground, moving), ground.potential))
        return min(candidates, key=lambda candidate: candidate[0].energy)

    def _balancing(self, initial: InitialState, guess: Array, right: Array, noise: Noise, level: float) -> State:
        """Solve K (v - known) = `right`. It is the prior mean of later steps, so its tails are fitted too."""
        problem, lattice, layout = self.problem, self.problem.lattice, self.problem.layout
        operator = ForceBalance(lattice, initial.orbitals, initial.occupations)
        found, weight = smoothest(
            problem.solver, operator, right, guess - self.known, noise, level, problem.tolerance / 10
        )
        # Continued across a wide, empty box, a curvature grows until it slows the propagator.
        held = operator.density > problem.solver.weights.least * layout.peak(operator.density)
        most = layout.peak(abs(found.change) * held) + lattice.kinetic_limit
        state = first_state(problem, self.time, initial, self.known + np.clip(found.change, -most, most))
        return replace(state, weight=max(weight, state.weight), residual=found.size)

    def _imbalance(self, initial: InitialState) -> Array:
        orbitals = SharedOrbitals(self.problem.lattice, initial.orbitals, initial.occupations)
        return np.asarray(self.aim.acceleration - orbitals.motion(self.known).acceleration)

    def by_force_balance(self, guess: Array | None) -> Start:
        initial, potential = self._orbitals(guess, True)
        state = self._balancing(initial, potential, self._imbalance(initial), self.noise, self.noise.levels[2])
        if not state.residual <= max(1e-3, 1e3 * self.problem.tolerance):
            raise NotFollowedError(
                f"no potential was found at t = {self.time:.6g}: the force balance keeps a residual of "
                f"{state.residual:.1e}. Check any PETSc options, and that the kinetic form is the source's"
            )
        return Start(state, initial)

    def by_window(self, guess: Array | None) -> Start:
        """The first window fits the orbitals' common phase, and with noise their common amplitude too.

        Its prior mean is the potential that would hold the density still, unless given orbitals come with frames
        that are close enough for n''.
        """
        problem, lattice, target = self.problem, self.problem.lattice, self.problem.target
        span_from(problem, self.time)  # A stream that lacks frames learns it before the long work.
        initial, potential = self._orbitals(guess, False)
        if lattice.plane_waves is not None:
            held = potential if initial.ground_state_error is not None else self.search.ground_state().potential
            state = first_state(problem, self.time, initial, held)
        elif initial.ground_state_error is None and not target.quality.coarse:
            noise = target.noise(self.time, self.aim.density)
            level = max(noise.levels[2], target.quality.doubt)
            state = self._balancing(initial, potential, self._imbalance(initial), noise, level)
        elif initial.ground_state_error is not None and self._counted:
            state = first_state(problem, self.time, initial, potential)
        else:
            free = motion_of(
                lattice, lambda c: lattice.hamiltonian(self.known, c), initial.orbitals, initial.occupations
            )
            state = self._balancing(initial, potential, -free.acceleration, self.noise, self.noise.levels[0])
        if 1 in target.orders:
            moving = self.fitted(initial.orbitals, initial.occupations).orbitals
            state = replace(state, orbitals=state.orbitals.like(moving))
        state = opened(problem, replace(state, residual=0.0), initial.ground_state_error is not None)
        return Start(state, initial._replace(orbitals=state.orbitals.blocks()))
