"""The Kohn-Sham ground state that has a given density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ...hamiltonian.eigenstates import DIRECT_SIZE
from ...hamiltonian.hamiltonian import OrbitalBlock
from ...parallel.backend import Array
from ..data.noise import Noise
from ..extension import Extension
from ..scales import ENOUGH, EXACT, NEGLIGIBLE, OUTWEIGH, ROUGH, SIGMAS
from .guess import exchange, first_guess, improved_guess, one_orbital
from .levels import FIRST_WIDTH, BlockLevels, Levels
from .newton import Iterate, Newton
from .prior import FixedPrior, StaticPrior
from .pure import pure_states
from .smoothing import LONGEST_SMOOTHED, smoothest_ground_state

# Occupations this near to the given ones, or within ten times the noise, are those of a pure state.
PURE = 1e-4


class Occupied(NamedTuple):
    """Of one block."""

    states: Array
    occupations: Array  # the given ones, unless no pure state has the density


class GroundState(NamedTuple):
    potential: Array
    parts: Sequence[Occupied]
    error: float  # the integral of |n - n_aim| for each electron
    levels: Levels | None = None
    newton: Newton | None = None  # that found them


def _in_order_of(occupations: Array, states: Array) -> Occupied:
    """The states in the order of the given occupations, such that the largest belong to the lowest levels."""
    return Occupied(states[np.argsort(np.argsort(-occupations, kind="stable"))], occupations)


def _occupied(newton: Newton, levels: Levels, part: BlockLevels, error: float) -> Occupied:
    """A pure state if that fits the density, or else one with fractional occupations."""
    shares, given, slack = part.occupations, part.block.occupations, max(PURE, 10 * newton.prior.noise)
    if abs(shares - part.filling).max() < slack:
        return _in_order_of(given, part.states)
    pure = replace(part, states=pure_states(part))
    density = levels.density - part.density_for(shares) + pure.density_for(part.filling)
    if newton.misfit(density, levels) < 2 * error + NEGLIGIBLE:
        return _in_order_of(given, pure.states)
    held = shares > slack / len(shares)
    return Occupied(part.states[held], shares[held] * given.sum() / shares[held].sum())


@dataclass(frozen=True)
class Search:
    """The search for the ground state of `blocks` that has the density `aim`. They all have the same kind of basis.

    `known` is v_ext + v_H, as far as they are known. `molecular` says that both are, so that only v_xc is left.
    """

    blocks: Sequence[OrbitalBlock]
    aim: Array
    known: Array
    molecular: bool
    noise: Noise
    tolerance: float
    iterate: Iterate

    @cached_property
    def _with_exchange(self) -> Array:
        first = self.blocks[0]
        return self.known + self.molecular * exchange(first.hamiltonian.basis, first.filling, self.aim)

    def newton(self) -> Newton:
        """What a basis cannot feel is left to the prior mean, so there that has the electron gas's exchange."""
        if self.blocks[0].hamiltonian.basis.complete:
            return Newton(self.blocks, self.aim, self.noise, StaticPrior, self.known)
        return Newton(self.blocks, self.aim, self.noise, FixedPrior, self._with_exchange)

    def _first_levels(self, newton: Newton) -> Levels:
        """Guesses that are made site by site need a complete basis, and serve another only if little is known."""
        (hamiltonian, *_), filling, states = self.blocks[0], self.blocks[0].filling, list[Array]()
        space, complete = hamiltonian.space, hamiltonian.basis.complete
        if self.iterate.potential is not None:
            return newton.levels(self.iterate.potential, FIRST_WIDTH, 1.0)
        guesses = [self._with_exchange] * bool(space.layout.peak(abs(self.known)))
        if complete or not self.molecular:
            guess = first_guess(hamiltonian.basis, filling, self.noise.density, self.known, self.noise.scatter)
            large = space.dimension > 1 and prod(space.grid.shape) > DIRECT_SIZE
            # Corrections site by site would fit any noise.
            if complete and large and len(self.blocks) == 1 and newton.noise < NEGLIGIBLE:
                guess, rough, error = improved_guess(hamiltonian, filling, self.aim, guess)
                guesses, states = guesses if error > ROUGH else [], [rough]
            guesses.insert(0, guess)
        return max((newton.levels(guess, FIRST_WIDTH, 1.0, None, states) for guess in guesses), key=newton.value)

    def ground_state(self, start: Levels | None = None, enough: float = 0.0) -> GroundState:
        """From `start` if there is one, to within `enough` Hartree. It has its `levels`."""
        newton = self.newton()
        start = self._first_levels(newton) if start is None or self.iterate.potential is not None else start
        levels = newton.solve(start, ENOUGH * self.tolerance, self.iterate, enough)
        error = newton.misfit(levels.density, levels)
        parts = [_occupied(newton, levels, part, error) for part in levels.parts]
        return GroundState(levels.potential, parts, error, levels, newton)

    def _with_tails(self, found: GroundState, good: float) -> GroundState:
        """In 1D, the ground state of the smoothest potential that fits as well, or to the error `good`."""
        hamiltonian, ((_, occupations),), noise = self.blocks[0].hamiltonian, found.parts, self.noise
        too_long = hamiltonian.space.banded and hamiltonian.basis.size > LONGEST_SMOOTHED
        if hamiltonian.line is None or too_long or (found.levels is not None and found.levels.shared):
            return found
        filling = np.sort(occupations)[::-1]
        smooth = smoothest_ground_state(hamiltonian, filling, self.aim, found.potential, self.known, noise)
        if not (error := noise.size(smooth.density - self.aim)) < max(found.error, SIGMAS * noise.levels[0], good):
            return found
        return GroundState(smooth.potential, [_in_order_of(occupations, smooth.states)], error)

    def starting_state(self, least: float) -> GroundState:
        """The ground state of one block, from which a run in time starts. Its orbitals matter more than its potential.

        In a complete basis one orbital is sqrt(n), down to the `least` share of the peak density. In 1D the potential's
        tails are then fitted as far as the data go, since they are the prior mean of all later steps.
        """
        ((hamiltonian, occupations, _),), aim = self.blocks, self.aim
        if len(occupations) > 1 or not hamiltonian.basis.complete:
            # The potential will be no surer than n'' anyway.
            enough = float(np.clip(self.noise.levels[2], ENOUGH * self.tolerance, ROUGH))
            return self._with_tails(self.ground_state(enough=enough * (hamiltonian.space.dimension > 1)), 100 * EXACT)
        space, faint = hamiltonian.space, max(least, 1e-12) * hamiltonian.layout.peak(aim)
        potential = Extension(space)(one_orbital(space, aim + faint), aim, OUTWEIGH * faint)
        found = GroundState(potential, [Occupied(np.sqrt(aim / occupations)[None], occupations)], 0.0)
        return self._with_tails(found, 10 * self.tolerance)
