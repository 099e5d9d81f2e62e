"""What all time-stepping schemes share: the state, the first potential, the checks and the records."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from ...errors import NotFollowedError
from ...lattice.densities import Motion, motion_of
from ...lattice.force_balance import ForceBalance
from ...lattice.grid import place_name
from ...lattice.lattice import Lattice
from ...lattice.orbitals import orthonormality_error
from ...parallel.backend import Array
from ...parallel.layout import Field
from ..initial.ground_state import ground_state
from ..initial.state import InitialState, consistent_state
from ..regularisation import BULK, Regulariser
from ..settings import Settings
from ..solvers.choice import choose_solver, solve
from ..target.density import Target

# Force balance at the steps' ends turns unstable when dt times the largest kinetic energy reaches pi.
STABLE_PHASE = 2.6
HISTORY = 5


@dataclass(frozen=True)
class Step:
    """The state at one accepted time. `frame` is None between the trace's frames."""

    time: float
    frame: int | None
    potential: Array
    density: Array
    resolved: Array
    density_error: float
    residual: float
    iterations: int
    orthonormality: float
    uncertain_place: tuple[float, ...] | None


class Stepper(ABC):
    """Carries one spin channel along its target. `times` and `potentials` hold the newest step first."""

    def __init__(self, lattice: Lattice, target: Target, settings: Settings) -> None:
        self.lattice, self.target, self.settings = lattice, target, settings
        self.occupations, quality = target.frames.occupations, target.quality
        self.solver = choose_solver(lattice, len(self.occupations), settings.solver)
        self.regulariser = Regulariser(lattice, quality, self.solver.lowest_floor)
        self.tolerance = max(settings.tolerance * self.solver.strictness, 0.1 * quality.noise)
        self.error_limit = max(1e-3, 30 * quality.relative_noise + 300 * quality.absolute_noise)
        self.longest_step = STABLE_PHASE / lattice.kinetic_limit
        intervals = np.diff(target.frames.time)
        self.nominal_step = min(self.longest_step, float(np.median(intervals)) if len(intervals) else np.inf)
        self.orbitals = lattice.team.own(Field(lattice.layout, (len(self.occupations), 2)))
        self.potentials = lattice.team.own(Field(lattice.layout, (HISTORY,)))
        self.times: list[float] = []
        self.wanted_step = self.longest_step
        self._iterations_before = 0

    @property
    def time(self) -> float:
        return self.times[0]

    @abstractmethod
    def advance(self) -> Step:
        """Take one step, no further than the next frame."""

    @abstractmethod
    def gauged(self, potential: Array, orbitals: Array, aim: Motion, time: float) -> Array:
        """The potential with the scheme's choice of the free constant."""

    def motion(self, orbitals: Array, potential: Array) -> Motion:
        return motion_of(self.lattice, partial(self.lattice.hamiltonian, potential), orbitals, self.occupations)

    def begin(self, frame: int, guess: Array | None) -> tuple[Step, InitialState]:
        """Find the initial state, from a guess or else as a ground state, and its potential.

        A guess belongs to the trace's first frame. At a later one it competes with the ground
        state, and the one that ends with less kinetic energy, and so fewer spurious nodes, wins.
        """
        lattice, time = self.lattice, float(self.target.frames.time[frame])
        aim = self.target.at(time)
        peak = lattice.layout.peak(aim.density)
        floor = self.regulariser.floor(peak)
        fit = partial(consistent_state, lattice, self.solver, self.occupations, aim, floor, self.tolerance / 10)
        candidates = [] if guess is None else [(fit(guess), self.target.external(time))]
        if guess is None or frame > 0:
            accuracy = max(1e-2 * self.tolerance, self.target.quality.noise / 10)
            ground = ground_state(lattice, self.occupations, aim.density, self.regulariser.level, accuracy)
            state = fit(np.stack([ground.states, np.zeros_like(ground.states)], axis=1))
            candidates.append((state._replace(ground_state_error=ground.error), ground.potential))
        state, prior = min(candidates, key=lambda candidate: candidate[0].kinetic_energy)
        potential, residual = self._first_potential(state.orbitals, aim, prior, peak)
        potential = self.gauged(potential, state.orbitals, aim, time)
        reached = self.motion(state.orbitals, potential)
        return self.accept(time, state.orbitals, potential, reached.density, aim, residual), state

    def _first_potential(self, orbitals: Array, aim: Motion, prior: Array, peak: float) -> tuple[Array, float]:
        """Solve K v = n'' - q in passes with falling floors, each of which gives the tails a better prior.

        Where the tails' data are too poor for a potential that the lattice could hold, the floor is raised.
        """
        operator, regulariser = ForceBalance(self.lattice, orbitals, self.occupations), self.regulariser
        while True:
            potential, final = prior, regulariser.floor(peak)
            for floor, reach in ((np.maximum(final, 1e-11 * peak), 100), (final, 3), (final, 0)):
                right = aim.acceleration - self.motion(orbitals, potential).acceleration
                change, residual = solve(self.solver, operator, floor, right, self.tolerance)
                if reach:
                    change = regulariser.extend(change, operator.density, np.minimum(reach * floor, 0.03 * peak))
                potential = potential + change
            tame = self.lattice.layout.peak(abs(potential - prior)) < 5 * self.lattice.kinetic_limit + 100
            if tame or self.lattice.layout.peak(final) >= BULK * peak:
                return potential, residual
            regulariser.local = np.minimum(100 * final, BULK * peak)

    def next_time(self) -> float:
        """The end of the next step, such that equal steps of at most `wanted_step` land on the next frame."""
        times = self.target.frames.time
        frame_time = float(times[np.searchsorted(times, self.time, side="right")])
        steps = ceil((frame_time - self.time) / min(self.wanted_step, self.longest_step) - 1e-6)
        return frame_time if steps <= 1 else self.time + (frame_time - self.time) / steps

    def accept(
        self, time: float, orbitals: Array, potential: Array, density: Array, aim: Motion, residual: float
    ) -> Step:
        """Check a step against the target, and make it the state."""
        layout, frame = self.lattice.layout, self.target.frame_at(time)
        misfit = abs(density - (aim.density if frame is None else self.target.given(frame)))
        error, peak = float(layout.total(misfit)) / self.target.electrons, layout.peak(aim.density)
        if not error <= self.error_limit:
            raise self.failure(time, misfit, f"the density is off by {error:.1e} for each electron")
        if not residual <= max(1e-3, 1e3 * self.tolerance):
            imbalance = abs(aim.acceleration - self.motion(orbitals, potential).acceleration)
            raise self.failure(time, imbalance, f"the force balance keeps a residual of {residual:.1e}")
        self.orbitals.assign(orbitals)
        self.potentials.assign(np.concatenate([potential[None], self.potentials.values[:-1]]))
        self.times = [time, *self.times][:HISTORY]
        iterations, self._iterations_before = self.solver.iterations - self._iterations_before, self.solver.iterations
        place = self.regulariser.uncertain_place(aim.density, peak)
        if place is None and residual > 1e3 * self.tolerance:
            place = self.lattice.place_of_peak(misfit)
        resolved = self.regulariser.resolved(aim.density, peak)
        overlap = orthonormality_error(layout, orbitals)
        return Step(time, frame, potential, density, resolved, error, residual, iterations, overlap, place)

    def failure(self, time: float, trouble: Array, reason: str) -> NotFollowedError:
        place = place_name(self.lattice.place_of_peak(np.nan_to_num(trouble)))
        return NotFollowedError(f"the density cannot be followed at t = {time:.6g}, near {place}: {reason}")

    def snapshot(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """The fields and the numbers from which `restore` continues exactly."""
        fields = {
            "orbitals": self.orbitals.values,
            "potentials": self.potentials.values,
            "floor": self.regulariser.local,
        }
        return fields, {"times": np.array(self.times), "wanted_step": np.array(self.wanted_step)}

    def restore(self, fields: dict[str, Array], numbers: dict[str, Array]) -> None:
        self.orbitals.assign(fields["orbitals"])
        self.potentials.assign(fields["potentials"])
        self.regulariser.local = fields["floor"]
        self.times, self.wanted_step = [float(time) for time in numbers["times"]], float(numbers["wanted_step"])
