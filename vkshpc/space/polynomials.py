"""Weights that interpolate, fit, differentiate or integrate values given at uneven times."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from numpy.polynomial import chebyshev

from ..parallel.backend import Array

# A value's weight in a cubic spline falls by a factor of 3.7 a knot, so beyond this many knots 1e-7 of it is left.
SPLINE_REACH = 12
# Three Gauss points in a step, and the weights for a quintic's mean and first moment.
POINTS, WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


def combine(weights: Array, fields: Array) -> Array:
    """sum_k w_k field_k, or one such sum for each row of weights."""
    flat = fields.reshape(len(fields), fields[0].size)
    return np.asarray(weights @ flat).reshape(weights.shape[:-1] + fields.shape[1:])


def taylor_weights(times: Sequence[float] | Array, origin: float, unit: float) -> Array:
    """Row k gives the coefficient of ((t - origin) / unit)^k in the polynomial through the values."""
    return np.linalg.inv(np.vander((np.asarray(times) - origin) / unit, increasing=True))


def interpolation(times: Array, at: Array) -> Array:
    """A row of weights for each time `at`, on the values at `times`."""
    return np.array([taylor_weights(times, each, np.ptp(times))[0] for each in at])


def nearest_nodes(count: int) -> Array:
    """For each step between `count` times, the indices of the six nearest."""
    width = min(6, count)
    return (np.arange(count - 1) + 1 - width // 2).clip(0, count - width)[:, None] + np.arange(width)


def within_steps(times: Array, at: Array) -> Array:
    """For one time in each step, the weights of the polynomial through that step's `nearest_nodes`."""
    nodes = times[nearest_nodes(len(times))]
    own = np.eye(nodes.shape[1], dtype=bool)
    return np.where(own, 1, (at[:, None, None] - nodes[:, None]) / (nodes[:, :, None] - nodes[:, None] + own)).prod(2)


def extrapolation(times: tuple[float, ...], to: float) -> Array:
    return np.array([prod((to - other) / (own - other) for other in times if other != own) for own in times], float)


def step_weights(times: tuple[float, ...]) -> Array:
    """Weights on v at `times`, newest first, for its mean and first moment over the newest step."""
    step, powers = times[0] - times[1], np.arange(len(times))
    mean = 1 / (powers + 1)
    return np.array([mean, step * (1 / (powers + 2) - mean / 2)]) @ taylor_weights(times, times[1], step)


def moments(function: Callable[[Array], Array], times: Array) -> Array:
    """Of functions of time, over each step: the means and the first moments, as Magnus steps take them."""
    steps = np.diff(times)
    values = np.array([function(times[:-1] + point * steps) for point in POINTS])
    return np.array([combine(WEIGHTS, values), combine(WEIGHTS * (POINTS - 0.5), values) * steps[:, None]])


def _basis(times: Array, at: Array, degree: int) -> Array:
    """Chebyshev polynomials on the span of `times`, and two derivatives: (3, len(at), degree + 1)."""
    centre, half = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2 or 1.0
    powers = np.arange(degree + 1)
    # T_k' = 2k (T_(k-1) + T_(k-3) + ...), with T_0 counted half.
    slope = np.where((powers > powers[:, None]) & ((powers - powers[:, None]) % 2 == 1), 2 * powers / half, 0.0)
    slope[0] /= 2
    values = chebyshev.chebvander((at - centre) / half, degree)
    return np.array([values, values @ slope, values @ slope @ slope])


def fit_weights(times: Array, at: float, degree: int, importance: Array) -> Array:
    """Rows for the value and two derivatives at `at` of a weighted least-squares polynomial."""
    basis = _basis(times, np.append(times, at), degree)
    orthonormal, triangle = np.linalg.qr(basis[0, :-1] * importance[:, None])
    return np.linalg.solve(triangle.T, basis[:, -1].T).T @ orthonormal.T * importance


def hermite_weights(times: Array, at: float) -> Array:
    """Weights (3, frames, 3) for a value and two derivatives, from those three at each time."""
    basis = _basis(times, np.append(times, at), 3 * len(times) - 1)
    units = ((times[-1] - times[0]) / len(times)) ** np.arange(3.0)
    conditions = (basis[:, :-1] * units[:, None, None]).transpose(1, 0, 2).reshape(3 * len(times), -1)
    return np.linalg.solve(conditions.T, basis[:, -1].T).T.reshape(3, len(times), 3) * units
