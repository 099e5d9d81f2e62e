"""What all time-stepping schemes share: the state, the first potential, the checks and the records."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import IntEnum
from math import ceil, prod

import numpy as np

from ...errors import NotFollowedError
from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.dynamics.shared import SharedOrbitals
from ...lattice.lattice import Lattice
from ...lattice.orbitals.algebra import from_complex, orthonormality_error
from ...lattice.orbitals.densities import Motion, density_of
from ...lattice.space.grid import place_name
from ...parallel.backend import Array
from ...parallel.layout import Field
from ..data.density import Target
from ..data.known import Known
from ..data.noise import Noise
from ..initial.state import InitialState, consistent_state
from ..settings import Settings
from ..solvers.choice import choose_solver
from ..solvers.solver import smoothest
from ..static.ground_state import GroundState, starting_state
from ..static.newton import Draft
from .edges import Edges
from .expectation import Expectation
from .sharpness import Jumps, wall_advice

# Force balance at the steps' ends turns unstable when dt times the largest kinetic energy reaches pi.
STABLE_PHASE = 2.6
HISTORY = 5
# g dt, for steps of at least 0.4 over the largest kinetic energy. A stronger feedback would turn
# round-off in n into noise on v.
GAIN = 0.05
# The lowest density that can be resolved, relative to the peak.
RESOLVED = 1e-8
# An unexpected jump of v between neighbours is a lattice effect from this share of the largest
# kinetic energy on. That is the energy of a wave with a phase of 0.8 across a bond.
SHARP = 0.06

State = tuple[dict[str, Array], dict[str, Array]]


class FramesNeeded(Exception):
    """A step must look beyond the frames that a stream has so far."""


class Trouble(IntEnum):
    """Why a step is less certain. A later cause brings about the earlier ones."""

    NONE = 0
    MISSED = 1
    SOLVER = 2
    SHARP = 3


@dataclass(frozen=True)
class Step:
    """The state at one accepted time. `frame` is None between the trace's frames.

    `cut` is the share of the peak density at which the box cuts it off, or zero. The error bars add
    `error`, and `diverged` once the density no longer pins the orbitals.
    """

    time: float
    frame: int | None
    potential: Array
    density: Array
    resolved: Array
    density_error: float
    residual: float
    iterations: int
    orthonormality: float
    cut: float
    trouble: Trouble = Trouble.NONE
    uncertain_place: tuple[float, ...] | None = None
    error: Array | None = None
    diverged: bool = False
    kinetic_energy: float | None = None  # where the step has found it on its way


class Stepper(ABC):
    """Carries one spin channel along its target. `times` and `potentials` hold the newest step first."""

    def __init__(self, lattice: Lattice, target: Target, known: Known, settings: Settings) -> None:
        self.lattice, self.target, self.settings = lattice, target, settings
        quality = target.quality
        self.known, self.solver = known, choose_solver(lattice, settings.solver)
        self.expectation = Expectation(lattice, self.solver, known, settings.tolerance)
        self.tolerance = max(settings.tolerance * self.solver.strictness, 0.01 * quality.noise)
        # The density error of a run that is going well, and of one that is lost.
        self.close = settings.tolerance + quality.relative_noise + 10 * quality.absolute_noise
        self.error_limit = max(1e-3, 30 * quality.relative_noise + 300 * quality.absolute_noise)
        self.longest_step = STABLE_PHASE / lattice.kinetic_limit
        intervals = np.diff(target.frames.time)
        self.nominal_step = min(self.longest_step, float(np.median(intervals)) if len(intervals) else np.inf)
        self.orbitals = lattice.team.own(Field(lattice.layout, (len(self.occupations), 2)))
        self.potentials = lattice.team.own(Field(lattice.layout, (HISTORY,)))
        self.times: list[float] = []
        self.wanted_step = self.longest_step
        # Until a stream is `final`, nothing may look beyond its `end`.
        self.end, self.final = float(target.frames.time[-1]), True
        self.wall: str | None = None  # advice on a wall in the potential, if it has one
        self.draft = Draft()
        self.solved_at: float | None = None  # the time of the step whose K the solver holds
        self.edges, self._jumps, self._iterations_before = Edges(lattice), Jumps(lattice), 0

    @property
    def time(self) -> float:
        return self.times[0]

    @property
    def occupations(self) -> Array:
        return self.target.occupations

    def occupy(self, occupations: Array) -> None:
        if len(occupations) != len(self.occupations):
            self.orbitals = self.lattice.team.own(Field(self.lattice.layout, (len(occupations), 2)))
        self.target.occupations = occupations

    @abstractmethod
    def advance(self) -> Step:
        """Take one step, no further than the next frame."""

    @abstractmethod
    def gauged(self, potential: Array, orbitals: Array, aim: Motion, time: float) -> Array:
        """The potential with the scheme's choice of the free constant."""

    def motion(self, orbitals: Array, potential: Array) -> Motion:
        return SharedOrbitals(self.lattice, orbitals, self.occupations).motion(potential)

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    @property
    def averaging(self) -> bool:
        """Whether the last step came from a window that is long enough to average the noise."""
        return False

    def gain(self, step: float) -> float:
        """The rate at which feedback removes an error of the density."""
        return GAIN / max(step, self.nominal_step, 0.4 / self.lattice.kinetic_limit)

    def begin(self, frame: int, guess: Array | None) -> tuple[Step, InitialState]:
        """Find the initial state, from a guess or else as a ground state, and its potential."""
        time = float(self.target.frames.time[frame])
        aim = self.target.at(time)
        noise = self.target.noise(time, aim.density)
        state, prior = self._first_state(time, aim, guess, noise)
        self.occupy(state.occupations)
        potential, residual = self._first_potential(time, state.orbitals, aim, prior, noise)
        if not residual <= max(1e-3, 1e3 * self.tolerance):
            raise NotFollowedError(
                f"no potential was found at t = {time:.6g}: the force balance keeps a residual of {residual:.1e}. "
                "Check any PETSc options, and that the kinetic form is the source's"
            )
        potential = self.gauged(potential, state.orbitals, aim, time)
        self.wall = wall_advice(self.lattice, potential, aim.density)
        density = density_of(state.orbitals, self.occupations)
        return self.accept(time, state.orbitals, potential, density, aim, residual), state

    @property
    def _first_floor(self) -> float:
        """Over the peak. Noise of relative size b in the bulk reaches the tails as an orbital error of about b."""
        quality = self.target.quality
        return min(max(self.solver.floors.least, (3 * quality.relative_noise) ** 2, 3 * quality.absolute_noise), 1e-3)

    def _fitted(self, guess: Array, occupations: Array, aim: Motion, noise: Noise) -> InitialState:
        floor = self._first_floor * self.lattice.layout.peak(aim.density)
        return consistent_state(self.lattice, self.solver, occupations, aim, floor, self.tolerance / 10, noise, guess)

    def _fitted_ground(self, ground: GroundState, aim: Motion, noise: Noise) -> InitialState:
        state = self._fitted(from_complex(ground.states), ground.occupations, aim, noise)
        return state._replace(ground_state_error=ground.error)

    def _first_state(self, time: float, aim: Motion, guess: Array | None, noise: Noise) -> tuple[InitialState, Array]:
        """The state, and a guess at its potential.

        A guess belongs to the trace's first frame. At a later one it competes with the ground
        state, and the one that ends with less kinetic energy, and so fewer spurious nodes, wins.
        """
        known = self.known(time)
        candidates = [] if guess is None else [(self._fitted(guess, self.occupations, aim, noise), known)]
        if guess is None or time > self.target.frames.time[0]:
            ground = starting_state(
                self.lattice,
                self.occupations,
                aim.density,
                known,
                self._first_floor,
                noise,
                self.settings.tolerance,
                self.draft,
            )
            candidates.append((self._fitted_ground(ground, aim, noise), ground.potential))
        return min(candidates, key=lambda candidate: candidate[0].energy)

    def _first_potential(
        self, time: float, orbitals: Array, aim: Motion, guess: Array, noise: Noise
    ) -> tuple[Array, float]:
        """Solve K v = n'' - q. Later steps expect this potential, so its tails are fitted as far as the data go."""
        operator, known = ForceBalance(self.lattice, orbitals, self.occupations), self.known(time)
        right = aim.acceleration - self.motion(orbitals, known).acceleration
        found, floor = smoothest(
            self.solver, operator, right, guess - known, noise, noise.levels[2], self.tolerance / 1e3
        )
        # Continued across a wide, empty box, a curvature grows until it slows the propagator.
        held = operator.density > self.solver.floors.least * self.lattice.layout.peak(operator.density)
        most = self.lattice.layout.peak(abs(found.change) * held) + self.lattice.kinetic_limit
        self.expectation.rest.assign(rest := np.clip(found.change, -most, most))
        self.expectation.floor = max(floor, self.expectation.floor)
        return known + rest, found.size

    def time_after(self, time: float, longest: float) -> float:
        """The end of the next step, such that equal steps of at most `longest` land on the next frame."""
        times = self.target.frames.time
        frame_time = float(times[np.searchsorted(times, time, side="right")])
        steps = ceil((frame_time - time) / min(longest, self.longest_step) - 1e-6)
        return frame_time if steps <= 1 else time + (frame_time - time) / steps

    def knots_from(self, time: float, end: float, count: float = np.inf) -> Array:
        """`time`, and the ends of up to `count` steps of full length towards `end`."""
        knots = [time]
        while len(knots) <= count and knots[-1] < end:
            knots.append(self.time_after(knots[-1], np.inf))
        return np.array(knots)

    def next_time(self) -> float:
        return self.time_after(self.time, self.wanted_step)

    def accept(
        self, time: float, orbitals: Array, potential: Array, density: Array, aim: Motion, residual: float
    ) -> Step:
        """Check a step against the target, and make it the state."""
        layout, frame = self.lattice.layout, self.target.frame_at(time)
        misfit = abs(density - (aim.density if frame is None else self.target.given(frame)))
        error, peak = float(layout.total(misfit)) / self.target.electrons, layout.peak(aim.density)
        if not error <= self.error_limit:
            raise self._lost(time, misfit, error)
        self.orbitals.assign(orbitals)
        self.potentials.assign(np.concatenate([potential[None], self.potentials.values[:-1]]))
        self.times = [time, *self.times][:HISTORY]
        iterations, self._iterations_before = self.iterations - self._iterations_before, self.iterations
        quality = self.target.quality
        faintest = min(max(RESOLVED, 30 * quality.relative_noise, 1e3 * quality.absolute_noise), 0.1)
        resolved = aim.density > max(faintest, quality.reliable_from) * peak
        overlap = orthonormality_error(layout, orbitals)
        cut = self.edges.cut(
            potential - self.known(time), aim.density * (aim.density > 30 * quality.absolute_noise * peak)
        )
        step = Step(time, frame, potential, density, resolved, error, residual, iterations, overlap, cut)
        return self._diagnosed(step, misfit)

    def _diagnosed(self, step: Step, misfit: Array) -> Step:
        """With its trouble, if any. The place is where the density was missed, or else where the potential is sharp."""
        lattice, layout = self.lattice, self.lattice.layout
        jumps = self._jumps.ahead(step.potential - self.expectation.at(step.time)) * step.resolved
        # Absolute noise adds up over the whole box.
        scatter = (
            self.target.quality.absolute_noise * layout.peak(step.density) * prod(layout.shape) / self.target.electrons
        )
        trouble = max(
            Trouble(Trouble.MISSED * (step.density_error > 10 * self.close + 3 * scatter)),
            Trouble(Trouble.SOLVER * (step.residual > 1e3 * self.tolerance)),
        )
        worst = misfit / np.sqrt(step.density + RESOLVED * layout.peak(step.density)) if trouble else jumps
        if layout.peak(jumps) > SHARP * lattice.kinetic_limit:
            trouble = Trouble.SHARP
        return replace(step, trouble=trouble, uncertain_place=lattice.place_of_peak(worst)) if trouble else step

    def _lost(self, time: float, misfit: Array, error: float) -> NotFollowedError:
        quality, times = self.target.quality, self.target.frames.time
        if quality.jump is not None and time > times[quality.jump - 1]:
            advice = f"It jumps there; invert the rest on its own, from t = {times[quality.jump]:.6g}"
        elif self.wall:
            advice = self.wall[0].upper() + self.wall[1:]
        elif quality.coarse and quality.doubt > 1e-3:
            advice = "The frames are too far apart for its motion; store the density more often"
        else:
            advice = (
                "Check that the kinetic form is the source's. If the density has a near-node or a fast current "
                "there, a finer grid will help"
            )
        place = place_name(self.lattice.place_of_peak(np.nan_to_num(misfit)))
        return NotFollowedError(
            f"the density cannot be followed at t = {time:.6g}, near {place}: "
            f"it is off by {error:.1e} for each electron. {advice}"
        )

    def snapshot(self) -> State:
        """The fields and the numbers from which `restore` continues exactly."""
        fields = {
            "orbitals": self.orbitals.values,
            "potentials": self.potentials.values,
            "expected": self.expectation.rest.values,
        }
        return fields, {
            "occupations": self.occupations,
            "times": np.array(self.times),
            "wanted_step": np.array(self.wanted_step),
            "smoothing": np.array(self.expectation.floor),
            "wall": np.array(bool(self.wall)),
        }

    def restore(self, fields: dict[str, Array], numbers: dict[str, Array]) -> None:
        self.occupy(numbers.get("occupations", self.occupations))
        self.orbitals.assign(fields["orbitals"])
        self.potentials.assign(fields["potentials"])
        self.times, self.wanted_step = [float(time) for time in numbers["times"]], float(numbers["wanted_step"])
        # Version 1 of the checkpoint has no expectation, so the last potential takes its place.
        self.expectation.rest.assign(fields.get("expected", fields["potentials"][0] - self.known(self.time)))
        self.expectation.floor = float(numbers.get("smoothing", self.expectation.floor))
        if numbers.get("wall", False):
            self.wall = wall_advice(
                self.lattice, fields["potentials"][0], density_of(fields["orbitals"], self.occupations)
            )
