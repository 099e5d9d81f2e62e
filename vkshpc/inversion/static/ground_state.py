"""The Kohn-Sham ground state that has a given density."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...lattice.lattice import Lattice
from ...parallel.backend import Array
from ..extension import Extension
from ..target.noise import Noise
from .guess import first_guess, one_orbital
from .levels import Levels
from .newton import FIRST_WIDTH, LAST_WIDTH, Newton
from .smoothing import ROUND_OFF, DenseResponse, smoothest_ground_state

# Occupations this near to the given ones, or within ten times the noise, are those of a pure state.
PURE = 1e-4
# Newton's method ends at a step of this share of the tolerance, in Hartree.
SETTLED = 0.1


class GroundState(NamedTuple):
    potential: Array
    states: Array  # real
    occupations: Array  # the given ones, unless no pure state has the density
    error: float  # the integral of |n - n_aim| for each electron
    levels: Levels | None = None
    iterations: int = 0
    smoothed: DenseResponse | None = None  # if noise was smoothed away, in 1D


def _in_order_of(occupations: Array, states: Array) -> Array:
    """The largest occupations go to the lowest levels."""
    return np.asarray(states[np.argsort(np.argsort(-occupations, kind="stable"))])


def _from_levels(newton: Newton, levels: Levels, occupations: Array, slack: float) -> GroundState:
    shares, error = levels.occupations, newton.error(levels)
    if abs(shares - levels.filling).max() < slack:
        return GroundState(
            levels.potential, _in_order_of(occupations, levels.states), occupations, error, levels, newton.iterations
        )
    held = shares > slack / len(shares)
    shares = shares[held] * occupations.sum() / shares[held].sum()
    return GroundState(levels.potential, levels.states[held], shares, error, levels, newton.iterations)


def ground_state(
    lattice: Lattice,
    occupations: Array,
    aim: Array,
    known: Array,
    noise: Noise,
    tolerance: float,
    start: Levels | None = None,
) -> GroundState:
    """The result's `levels` are those of its potential."""
    filling = np.sort(occupations)[::-1]
    newton = Newton(lattice, filling, aim, noise.scatter)
    if start is None:
        guesses = [first_guess(lattice, filling, aim, known, noise.scatter)]
        guesses += [known] * bool(lattice.layout.peak(abs(known)))
        start = max((newton.levels(guess, FIRST_WIDTH, 1.0) for guess in guesses), key=newton.value)
    levels = newton.solve(start, SETTLED * tolerance)
    slack = max(PURE, 10 * float(lattice.layout.total(noise.scatter)))
    if lattice.dimension == 1 and noise.levels[0] and not levels.joins.any():
        smooth = smoothest_ground_state(lattice, filling, aim, levels.potential, known, noise)
        if smooth.floor and noise.size(smooth.density - aim) < 3 * noise.levels[0] + ROUND_OFF:
            levels = newton.levels(smooth.potential, LAST_WIDTH, 0.0)
            return _from_levels(newton, levels, occupations, slack)._replace(smoothed=smooth)
    return _from_levels(newton, levels, occupations, slack)


def starting_state(
    lattice: Lattice, occupations: Array, aim: Array, known: Array, floor: float, noise: Noise, tolerance: float
) -> GroundState:
    """For a run in time, which needs the orbitals more than their potential. One orbital is sqrt(n).

    In 1D the tails are then fitted as far as the data go, since all later steps expect their potential.
    """
    if len(occupations) == 1:
        faint = max(floor, 1e-12) * lattice.layout.peak(aim)
        potential = Extension(lattice)(one_orbital(lattice, aim + faint), aim, 100 * faint)
        found, good = GroundState(potential, np.sqrt(aim / occupations)[None], occupations, 0.0), 10 * tolerance
    else:
        found, good = ground_state(lattice, occupations, aim, known, noise, tolerance), 100 * ROUND_OFF
    if lattice.dimension > 1 or (found.levels is not None and (noise.levels[0] or found.levels.joins.any())):
        return found
    smooth = smoothest_ground_state(lattice, np.sort(occupations)[::-1], aim, found.potential, known, noise)
    if (error := noise.size(smooth.density - aim)) < max(found.error, 3 * noise.levels[0], good):
        return GroundState(smooth.potential, _in_order_of(occupations, smooth.states), occupations, error)
    return found
