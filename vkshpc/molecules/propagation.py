"""Orbitals in a Gaussian basis, under a matrix that changes in time. Both are among the orthonormal functions."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from ..parallel.backend import Array

# The longest step, in atomic units. The exponential is exact, so this need only follow the potential's changes.
LONGEST_STEP = 0.05


class Flight(NamedTuple):
    """A step of the exponential midpoint rule. `share` says where in its interval it lies."""

    share: float
    propagator: Array
    states: Array
    derivative: Array  # of the propagator by each element of H, among its `states`
    start: Array  # the orbitals before the step, among those


def propagated(
    orbitals: Array, matrix: Callable[[float], Array], start: float, end: float
) -> tuple[Array, list[Flight]]:
    count, flights = ceil((end - start) / LONGEST_STEP - 1e-9), []
    for share in (np.arange(count) + 0.5) / count:
        levels, states = np.linalg.eigh(matrix(start + share * (end - start)))
        step = (end - start) / count
        half = np.exp(-0.5j * step * levels)
        derivative = -1j * step * np.outer(half, half) * np.sinc(step * (levels[:, None] - levels) / (2 * np.pi))
        flights.append(Flight(share, states * half**2 @ states.T, states, derivative, states.T @ orbitals))
        orbitals = flights[-1].propagator @ orbitals
    return orbitals, flights
