"""The Kohn-Sham ground state that has a given density."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ...lattice.lattice import Lattice
from ...lattice.orbitals.eigenstates import DIRECT_SIZE
from ...lattice.space.polynomials import combine
from ...parallel.backend import Array
from ..data.noise import Noise
from ..extension import Extension
from ..scales import ENOUGH, EXACT, NEGLIGIBLE, OUTWEIGH, ROUGH, SIGMAS
from .guess import NEAR_ENOUGH, exchange, first_guess, improved_guess, one_orbital
from .levels import Levels
from .newton import FIRST_WIDTH, Draft, Newton
from .pure import pure_states
from .smoothing import MOST_POINTS, smoothest_ground_state

# Occupations this near to the given ones, or within ten times the noise, are those of a pure state.
PURE = 1e-4


class GroundState(NamedTuple):
    potential: Array
    states: Array  # real
    occupations: Array  # the given ones, unless no pure state has the density
    error: float  # the integral of |n - n_aim| for each electron
    levels: Levels | None = None
    newton: Newton | None = None  # that found them


def _in_order_of(occupations: Array, states: Array) -> Array:
    """The states in the order of the given occupations, such that the largest belong to the lowest levels."""
    return np.asarray(states[np.argsort(np.argsort(-occupations, kind="stable"))])


def _from_levels(lattice: Lattice, newton: Newton, levels: Levels, occupations: Array, slack: float) -> GroundState:
    """The ground state of these levels: a pure one if that fits the density, or else with fractional occupations."""
    shares, error = levels.occupations, newton.misfit(levels.density, levels)
    found = GroundState(levels.potential, _in_order_of(occupations, levels.states), occupations, error, levels, newton)
    if abs(shares - levels.filling).max() < slack:
        return found
    states = pure_states(lattice, levels)
    if newton.misfit(combine(levels.filling, states**2), levels) < 2 * error + NEGLIGIBLE:
        return found._replace(states=_in_order_of(occupations, states))
    held = shares > slack / len(shares)
    return found._replace(states=levels.states[held], occupations=shares[held] * occupations.sum() / shares[held].sum())


@dataclass(frozen=True)
class Search:
    """The search for the ground state that has the density `aim`.

    `known` is v_ext + v_H, as far as they are known. `molecular` says that both are, so that only v_xc is left. `draft`
    keeps the search's latest potential for a checkpoint.
    """

    lattice: Lattice
    occupations: Array
    aim: Array
    known: Array
    molecular: bool
    noise: Noise
    tolerance: float
    draft: Draft

    @cached_property
    def _filling(self) -> Array:
        return np.sort(self.occupations)[::-1]

    @cached_property
    def _with_exchange(self) -> Array:
        return np.asarray(self.known + self.molecular * exchange(self.lattice, self._filling, self.aim))

    def newton(self) -> Newton:
        """What plane waves cannot feel is left to the prior mean, so there that has the electron gas's exchange."""
        mean = self.known if self.lattice.plane_waves is None else self._with_exchange
        return Newton(self.lattice, self._filling, self.aim, self.noise, mean)

    def _first_levels(self, newton: Newton) -> Levels:
        lattice, states = self.lattice, None
        if self.draft.potential is not None:
            return newton.levels(self.draft.potential, FIRST_WIDTH, 1.0)
        guesses = [self._with_exchange] * bool(lattice.layout.peak(abs(self.known)))
        if not (self.molecular and lattice.plane_waves):
            guess = first_guess(lattice, self._filling, self.noise.density, self.known, self.noise.scatter)
            large = lattice.dimension > 1 and prod(lattice.grid.shape) > DIRECT_SIZE
            # Corrections site by site would fit any noise.
            if large and newton.noise < NEGLIGIBLE and lattice.plane_waves is None:
                guess, states, error = improved_guess(lattice, self._filling, self.aim, guess)
                guesses = guesses if error > NEAR_ENOUGH else []
            guesses.insert(0, guess)
        return max((newton.levels(guess, FIRST_WIDTH, 1.0, guess=states) for guess in guesses), key=newton.value)

    def ground_state(self, start: Levels | None = None, enough: float = 0.0) -> GroundState:
        """From `start` if there is one, to within `enough` Hartree. It has its `levels`."""
        newton = self.newton()
        start = self._first_levels(newton) if start is None or self.draft.potential is not None else start
        levels = newton.solve(start, ENOUGH * self.tolerance, self.draft, enough)
        return _from_levels(self.lattice, newton, levels, self.occupations, max(PURE, 10 * newton.prior.noise))

    def _with_tails(self, found: GroundState, good: float) -> GroundState:
        """In 1D, the ground state of the smoothest potential that fits as well, or to the error `good`."""
        lattice, noise = self.lattice, self.noise
        dense = lattice.has_dense_line or (lattice.banded and lattice.grid.shape[0] <= MOST_POINTS)
        if not dense or (found.levels is not None and found.levels.joins.any()):
            return found
        filling = np.sort(found.occupations)[::-1]
        smooth = smoothest_ground_state(lattice, filling, self.aim, found.potential, self.known, noise)
        if not (error := noise.size(smooth.density - self.aim)) < max(found.error, SIGMAS * noise.levels[0], good):
            return found
        states = _in_order_of(found.occupations, smooth.states)
        return found._replace(potential=smooth.potential, states=states, error=error, levels=None)

    def starting_state(self, least: float) -> GroundState:
        """The ground state from which a run in time starts. Its orbitals matter more than its potential.

        One orbital is sqrt(n), down to the `least` share of the peak density. In 1D the potential's tails are then
        fitted as far as the data go, since they are the prior mean of all later steps.
        """
        lattice, aim = self.lattice, self.aim
        if len(self.occupations) > 1 or lattice.plane_waves:
            # The potential will be no surer than n'' anyway.
            enough = float(np.clip(self.noise.levels[2], ENOUGH * self.tolerance, ROUGH))
            found = self.ground_state(enough=enough * (lattice.dimension > 1))
            return self._with_tails(found, 100 * EXACT)
        faint = max(least, 1e-12) * lattice.layout.peak(aim)
        potential = Extension(lattice)(one_orbital(lattice, aim + faint), aim, OUTWEIGH * faint)
        found = GroundState(potential, np.sqrt(aim / self.occupations)[None], self.occupations, 0.0)
        return self._with_tails(found, 10 * self.tolerance)
