"""A window, the Gauss-Newton steps that fit it, and the plan that they leave.

The window fit and the look-ahead share all of this. Each brings its own Jacobian and prior, as an `Objective`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ...parallel.backend import Array
from ...space.polynomials import combine
from ..problem import Problem, step_towards
from .spline import START, Spline, restarted

# A window fits this many intervals beyond those that are kept. An end's effect falls by 0.43 an interval, and with one
# fewer, errors can grow from window to window in a long run.
LEAD = 4
# It ends with this many more intervals, which have no unknowns of their own. A cubic spline that is forced through the
# frames has two solutions that grow, and each such interval removes one.
TIED = 2
# A factorisation of its equations takes 0.1 GB and a second at this size.
MOST_UNKNOWNS = 3500

Spread = TypeVar("Spread")
Point = TypeVar("Point")


def step_times(problem: Problem, time: float, knots: Array, longest: float) -> Iterator[float]:
    """The ends of the steps from `time` on. They land on every knot and frame."""
    while time < knots[-1]:
        end = min(problem.frame_after(time), knots[np.searchsorted(knots, time, side="right")])
        yield (time := step_towards(time, end, longest))


@dataclass(frozen=True)
class Plan(Generic[Spread]):
    """A fitted potential. The run follows it up to the time `settled`, and then fits again.

    `spreads` are the scales of its prior, which the fit has found too.
    """

    spline: Spline
    coefficients: Array
    settled: float
    spreads: Spread

    def at(self, time: float) -> Array:
        return combine(self.spline(np.array([time]))[0], self.coefficients)

    def onward(self, time: float) -> Array:
        """The coefficients from the knot at this time on."""
        return combine(self.spline.from_knot(int(np.searchsorted(self.spline.knots, time))), self.coefficients)

    def start_at(self, time: float, tau: float) -> Array:
        """The start of a spline that goes on from the knot at this time, and has this unit of time."""
        return restarted(self.onward(time)[:START], tau / self.spline.prior.tau)


class Window:
    """A spline of fields, and the `times` of the steps that orbitals take under it.

    `start` gives its first few coefficients, and the rest of its start is unknown. Each interval adds an unknown, but
    for the last `tied` ones. Their coefficients are zero, or if the run's end has `closed` the window, as the last free
    one: that is the not-a-knot condition of the stored potential. `free` takes the unknowns to the coefficients.
    """

    def __init__(
        self, problem: Problem, spline: Spline, longest: float, start: Array, tied: int, closed: bool = False
    ) -> None:
        self.problem, self.start, self.closed = problem, start, closed
        self.times = np.array([spline.knots[0], *step_times(problem, spline.knots[0], spline.knots, longest)])
        self._tied = tied
        self._expand(spline)

    def _expand(self, spline: Spline) -> None:
        given, tied, self.spline = len(self.start), self._tied, spline
        self.values, root = spline(self.times), np.eye(spline.size)
        root[:START, :START] = spline.prior.root
        self._given = root[:, :given] @ np.linalg.inv(root[:given, :given])
        self.free = root[:, given : spline.size - tied]
        self.free[spline.size - tied :, -1] = self.closed

    @property
    def size(self) -> int:
        return int(self.free.shape[1])

    def coefficients(self, unknowns: Array, start: Array | None = None) -> Array:
        """With the window's own start, or with the beginning of another spline."""
        given = self.start if start is None else start[: len(self.start)]
        return combine(np.hstack([self._given, self.free]), np.concatenate([given, unknowns]))

    def following(self, spline: Spline, coefficients: Array, start: Array | None = None) -> Array:
        """The unknowns that follow another spline, as far as both reach. Beyond that they are zero."""
        knots = self.spline.knots[: len(self.spline.knots) - self._tied]
        knots = knots[knots <= spline.knots[-1]]
        times = np.interp(np.arange(4 * len(knots) - 3) / 4, np.arange(len(knots)), knots)
        values, given = self.spline(times), self.start if start is None else start[: len(self.start)]
        weights = np.linalg.pinv(values @ self.free, 1e-11) @ np.hstack([spline(times), -values @ self._given])
        return combine(weights, np.concatenate([coefficients, given]))

    def padded(self, unknowns: Array) -> Array:
        """Cut or extended to the window's size. Zeros continue the spline in its most probable way."""
        return np.concatenate([unknowns, np.zeros((self.size, *unknowns.shape[1:]))])[: self.size]


class Objective(Protocol[Point]):
    """A sum of squares. A point is all that follows from some unknowns by a true propagation."""

    def at(self, unknowns: Array) -> Point: ...

    def cost(self, point: Point) -> float: ...

    def steps(self, point: Point) -> Iterator[Array]:
        """The unknowns after a Gauss-Newton step from a point, and then after shorter ones."""

    def settles(self, point: Point, gain: float) -> bool:
        """Hear how a step has ended, and say whether the fit is done."""


def minimised(objective: Objective[Point], point: Point, most: int) -> Point:
    """By up to `most` steps. The Jacobian may be rough, since a step is kept only if it lowers the true objective."""
    for _ in range(most):
        gain = 0.0
        for unknowns in objective.steps(point):
            if (fall := objective.cost(point) - objective.cost(trial := objective.at(unknowns))) > 0:
                point, gain = trial, fall
                break
            del trial  # A point may hold much memory.
        if objective.settles(point, gain):
            break
    return point
