"""A single frame at rest: a static inversion."""

from __future__ import annotations

import numpy as np

from ...lattice.orbitals.densities import Motion, density_of, real_product
from ...parallel.backend import Array
from ..data.noise import faintest_density
from ..extension import Extension
from ..initial.state import InitialState
from ..static.ground_state import GroundState, ground_state
from ..static.levels import Levels
from ..static.newton import LAST_WIDTH, Newton
from ..static.tails import with_quiet_tails
from .balance import BalanceScheme
from .sharpness import wall_advice
from .stepper import RESOLVED, Step

# Given orbitals count as a ground state if their energy is within this of the lowest, in Hartree an electron.
GROUND = 1e-6


class StillScheme(BalanceScheme):
    """`ground` is None where given orbitals are no ground state. Their potential then comes from force balance."""

    ground: GroundState | None = None

    @property
    def iterations(self) -> int:
        return self.solver.iterations + (self.ground.iterations if self.ground else 0)

    def _own_levels(self, step: Step, orbitals: Array, aim: Motion) -> Levels | None:
        """Those of the potential that holds the orbitals at rest, if these are its ground state."""
        lattice, known, filling = self.lattice, self.known(step.time), np.sort(self.occupations)[::-1]
        rest = Extension(lattice)(step.potential - known, aim.density, RESOLVED * lattice.layout.peak(aim.density))
        levels = Newton(lattice, filling, aim.density, 0 * aim.density).levels(known + rest, LAST_WIDTH, 1e-3)
        energy = lattice.layout.total(
            real_product(self.occupations, orbitals, lattice.hamiltonian(levels.potential, orbitals))
        )
        slack = (GROUND + self.target.quality.noise) * self.target.electrons
        return levels if energy - levels.filling @ levels.energies < slack else None

    def begin(self, frame: int, guess: Array | None) -> tuple[Step, InitialState]:
        time = float(self.target.frames.time[frame])
        aim, levels, given = self.target.at(time), None, None
        noise = self.target.noise(time, aim.density)
        if guess is not None:
            step, given = super().begin(frame, guess)
            if (levels := self._own_levels(step, given.orbitals, aim)) is None:
                return step, given._replace(excited=True)
        self.times = []
        self.ground = ground = ground_state(
            self.lattice,
            self.occupations,
            aim.density,
            self.known(time),
            noise,
            self.settings.tolerance,
            levels,
            self.draft,
        )
        expected, faintest = self.known(time) + self.known.far_field(time), faintest_density(self.target.quality)
        quiet, error, energies = with_quiet_tails(
            self.lattice, ground, aim.density, expected, min(faintest, 1e-3), noise.scatter
        )
        state = self._fitted_ground(ground, aim, noise) if given is None else given
        self.occupy(state.occupations)
        potential = self.gauged(quiet, state.orbitals, aim, time)
        shift = self.lattice.layout.dot(potential - quiet, aim.density) / self.target.electrons
        state = state._replace(ground_state_error=error, energies=energies + shift)
        self.expectation.rest.assign(potential - self.known(time))
        self.wall = wall_advice(self.lattice, potential, aim.density)
        density = density_of(state.orbitals, self.occupations)
        return self.accept(time, state.orbitals, potential, density, aim, 0.0), state
