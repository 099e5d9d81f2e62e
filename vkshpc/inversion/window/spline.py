"""A cubic spline in time, whose coefficients are independent under a prior.

It is fixed by its start, which is a value and three derivatives, and by one coefficient for each interval. The prior
says how that coefficient makes the third derivative jump.
"""

from math import comb
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ...parallel.backend import Array

START = 4


def _terms(time: Any) -> Array:
    """Of Taylor's series."""
    return time ** np.arange(START) / (1, 1, 2, 6)


def _shift(time: float) -> Array:
    """Takes a value and its derivatives along a cubic."""
    one, first, second, third = _terms(time).tolist()
    return np.array([[one, first, second, third], [0, one, first, second], [0, 0, one, first], [0, 0, 0, one]])


def restarted(start: Array, factor: float) -> Array:
    """A spline's start, for a unit of time that is longer by the factor."""
    return start * (factor ** np.arange(len(start))).reshape(-1, *[1] * (start.ndim - 1))


class Jerks:
    """The plainest prior in time: each coefficient is the third derivative over its interval."""

    #: The unit of time, and the root of the covariance of the start.
    tau, root = 1.0, np.eye(START)

    def jump(self, length: float) -> tuple[float, Array]:
        """The weights in the jump at an interval's start: of its coefficient, and of the derivatives before it."""
        return 1.0, -np.eye(START)[-1]


class Matern(Jerks):
    """(1 + tau d/dt)^4 u = white noise: the Matern process of smoothness 7/2 and unit variance, in state-space form.

    Each coefficient is that noise, integrated over its interval and scaled to unit variance.
    """

    def __init__(self, tau: float) -> None:
        self.tau, self._binomials = tau, np.array([comb(START, m) for m in range(START)])
        drift = np.vstack([np.eye(START)[1:], -self._binomials])
        covariance = solve_continuous_lyapunov(drift, -np.diag(np.eye(START)[-1]))
        self._noise, self.root = 1 / covariance[0, 0], np.linalg.cholesky(covariance / covariance[0, 0])

    def jump(self, length: float) -> tuple[float, Array]:
        # The integral of (1 + d/dt)^4 u over the interval, apart from the jump itself.
        shift = _shift(length)
        integral = shift[0] * length / np.arange(1, START + 1) + self._binomials[1:] @ (shift - np.eye(START))[:-1]
        return np.sqrt(self._noise * length) / (1 + integral[-1]), -integral / (1 + integral[-1])

    def constant(self, knots: Array) -> Array:
        """The coefficients of u = 1."""
        return np.append(np.eye(START)[0], np.sqrt(np.diff(knots) / self.tau / self._noise))


class Spline:
    """Each method gives weights on the coefficients."""

    def __init__(self, knots: Array, prior: Jerks) -> None:
        self.knots, self.prior, self.size = knots, prior, START + len(knots) - 1
        # The value and its derivatives just before each knot, and just after it.
        self._before, self._after = np.zeros((2, len(knots), START, self.size))
        self._before[0, :, :START] = np.eye(START)
        for k, length in enumerate(np.diff(knots) / prior.tau):
            (own, earlier), self._after[k] = prior.jump(length), self._before[k]
            self._after[k, -1] += earlier @ self._before[k]
            self._after[k, -1, START + k] = own
            self._before[k + 1] = _shift(length) @ self._after[k]

    def __call__(self, times: Array, derivative: int = 0) -> Array:
        pieces = np.searchsorted(self.knots[1:-1], times)
        terms = _terms((times - self.knots[pieces])[:, None] / self.prior.tau)[:, : START - derivative]
        return np.einsum("tm,tmk->tk", terms, self._after[pieces, derivative:]) / self.prior.tau**derivative

    def from_knot(self, knot: int) -> Array:
        """The coefficients of the same spline, on the knots from this one on."""
        return np.vstack([self._before[knot], np.eye(self.size)[START + knot :]])

    @property
    def fourth_differences(self) -> Array:
        """The jump of the third derivative at each knot but the last, times the cube of the interval after it."""
        return (self._after - self._before)[:-1, -1] * (np.diff(self.knots)[:, None] / self.prior.tau) ** 3
