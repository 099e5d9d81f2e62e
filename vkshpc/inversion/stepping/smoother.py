"""Least squares for a smooth 1D potential over a long window, against noisy frames as they are.

Force balance needs n'', and a fit finds that worst at the ends of a noisy trace. The potential is
much smoother than the density, so fitting it directly needs no derivative and holds to the ends.
It is a product of splines in space and time. The weights of its roughness are those under which
the data are most probable, by the iteration of Fellner and Schall.

Arrays are whole here, and orbitals are complex (points, N).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg.lapack import dpotrs

from ...lattice.space.polynomials import combine
from ...parallel.backend import Array
from ..solvers.dense import cholesky
from .spline import SplineBasis

# Intervals of the splines. The window is half as long again as the noise makes a fit to the density, and a
# potential that needs more in time than this is left to force balance, as is a sharper one.
IN_TIME, IN_SPACE = 8, 32
# The penalties, as orders of differences in time and in space. High ones extrapolate best to the
# ends, and the data switch off those that the potential does not obey.
ROUGHNESSES = ((0, 5), (1, 5), (4, 1), (4, 3), (3, 6))
# Their least, first and largest weights: roughnesses from a Hartree down to the splines' own error.
WEIGHTS = (1.0, 1e5, 1e11)
MOST_STEPS, WEIGHT_UPDATES = 16, 8
# The frames count as fitted if their root-mean-square misfit is below this many times their noise.
FITTED = 1.5
# Below this share of the peak, the density owes more to errors of the orbitals than to the potential there.
FAINTEST = 1e-7


def _splines(at: Array, low: float, high: float, intervals: int, degree: int) -> Array:
    """Uniform B-splines from `low` to `high`, which go on as straight lines beyond."""
    knots = low + (high - low) * np.arange(-degree, intervals + degree + 1) / intervals
    spline, inside = BSpline(knots, np.eye(intervals + degree), degree), np.clip(at, low, high)
    return np.asarray(spline(inside) + (at - inside)[:, None] * spline(inside, 1))


def _roughness(count: int, order: int) -> Array:
    differences = np.diff(np.eye(count), order, axis=0)
    return np.asarray(differences.T @ differences)


def _inverse(matrix: Array) -> Array:
    return np.asarray(dpotrs(cholesky(matrix), np.eye(len(matrix)))[0])


@dataclass
class Smoother:
    """`known` is at all `knots`. `aims` and their noise `spreads` are at the knots numbered `frames`.

    The first and last of `frames` bound the window, and the first is not fitted. If `start` gives v,
    v' and v'' there, the potential continues them.
    """

    kinetic: Array
    occupations: Array
    orbitals: Array
    knots: Array
    frames: Array
    aims: Array
    spreads: Array
    known: Array
    start: Array | None

    def __post_init__(self) -> None:
        self._informative = self.aims > FAINTEST * self.aims.max()
        # The splines reach a little beyond the frames' last news, since their ends are loose.
        (sites,) = np.nonzero((self._informative & (self.aims > 3 * self.spreads)).any(0))
        margin = (sites[-1] - sites[0]) // 10
        sites = np.clip([sites[0] - margin, sites[-1] + margin], 0, len(self.kinetic) - 1)
        self._sites = slice(sites[0], sites[-1] + 1)
        intervals = int(np.clip((sites[-1] - sites[0]) // 2, 1, IN_SPACE))
        self._space = _splines(np.arange(len(self.kinetic)), sites[0] - 0.5, sites[-1] + 0.5, intervals, 5)
        self._time = _splines(self.knots, self.knots[0], self.knots[-1], IN_TIME, 3)
        # The first three splines in time set v, v' and v'' at the start.
        self._free = slice(0 if self.start is None else 3, None)
        counts = self._time.shape[1], self._space.shape[1]
        self._penalties = np.array([np.kron(*map(_roughness, counts, orders)) for orders in ROUGHNESSES])

    def spline(self, potentials: Array) -> Array:
        """The coefficients on a `SplineBasis` of the spline through potentials at the knots."""
        ends = "not-a-knot" if self.start is None else ((1, self.start[1]), "not-a-knot")
        pieces = CubicSpline(self.knots, potentials, bc_type=ends).c
        return np.vstack([pieces[3, 0], pieces[2, 0], 2 * pieces[1, 0], 6 * pieces[0]])

    def _misfit(self, potentials: Array) -> Array:
        basis = SplineBasis(self.knots, len(self.knots) - 1, True)
        orbitals = basis.propagate(self.kinetic, self.spline(potentials), self.orbitals)[self.frames[1:] - 1]
        return np.asarray(abs(orbitals) ** 2 @ self.occupations - self.aims[1:])

    def _jacobian(self, potentials: Array) -> Array:
        """The response of the density at each frame to each product of splines, by split-operator steps."""
        energies, waves = np.linalg.eigh(self.kinetic)
        time, (points, count), rows = self._time[:, self._free], self.orbitals.shape, []
        orbitals, tangents = self.orbitals, np.zeros((points, count, time.shape[1], self._space.shape[1]), complex)
        for k, step in enumerate(np.diff(self.knots)):
            for knot in (k, k + 1):
                if knot > k:
                    flight = (waves * np.exp(-1j * step * energies)) @ waves.T
                    orbitals, begun = flight @ orbitals, np.flatnonzero(time[: k + 1].any(0)).max(initial=0) + 1
                    tangents[:, :, :begun] = np.tensordot(flight, tangents[:, :, :begun], 1)
                phase = np.exp(-0.5j * step * potentials[knot])
                orbitals = phase[:, None] * orbitals
                tangents *= phase[:, None, None, None]
                for column in np.flatnonzero(time[knot]):
                    tangents[:, :, column] -= (
                        0.5j * step * time[knot, column] * orbitals[..., None] * self._space[:, None]
                    )
            if k + 1 in self.frames:
                rows.append(
                    2 * ((orbitals.conj() * self.occupations)[:, None] @ tangents.reshape(points, count, -1)).real
                )
        return np.concatenate(rows)[:, 0]

    def _projected(self, guess: Array) -> tuple[Array, Array]:
        """The nearest potentials that the splines can hold, and their coefficients."""
        # A constant has no effect, and must not look rough in time.
        rest, share = guess - self.known, self.aims.sum(0) / self.aims.sum()
        rest -= (rest @ share)[:, None]
        # Three values fix a spline's start, so they are kept to far better than the noise.
        emphasis = np.where(np.arange(len(guess)) < self._free.start, 1e6, 1.0)[:, None]
        courses, inside = np.linalg.lstsq(emphasis * self._time, emphasis * rest, None)[0], self._space[self._sites]
        gram = inside.T @ inside + 1e-2 * _roughness(inside.shape[1], 3)
        coefficients = np.linalg.solve(gram, inside.T @ courses.T[self._sites]).T
        courses[self._free] = coefficients[self._free] @ self._space.T
        return self.known + self._time @ courses, coefficients

    def _step(self, coefficients: Array, jacobian: Array, misfit: Array, weights: Array) -> tuple[Array, Array]:
        """The Gauss-Newton change of the coefficients, and the penalties' most probable weights."""
        normal, slope, flat = jacobian.T @ jacobian, misfit @ jacobian, coefficients.ravel()
        free, change = slice(self._free.start * coefficients.shape[1], None), np.zeros(coefficients.size)
        for _ in range(WEIGHT_UPDATES):
            penalty = combine(weights, self._penalties)
            prior = penalty[free, free]
            # Neither the data nor the penalties fix a constant. This keeps a step to some tens of Hartree.
            prior = prior + np.diag(1e-3 + 1e-12 * (normal + prior).diagonal())
            posterior = _inverse(normal + prior)
            change[free] = -posterior @ (slope + penalty[free] @ flat)
            freedoms = np.tensordot(self._penalties[:, free, free], _inverse(prior) - posterior)
            factors = freedoms / (self._penalties @ (flat + change) @ (flat + change) + 1e-300)
            weights = np.clip(weights * factors.clip(0.1, 10), *WEIGHTS[::2])
        return change.reshape(coefficients.shape), weights

    def fit(self, guess: Array) -> Array | None:
        """The potentials at the knots, if they fit the frames to their noise. `guess` must continue `start`."""
        (potentials, coefficients), weights = self._projected(guess), np.full(len(self._penalties), WEIGHTS[1])
        informative, spreads, size = self._informative[1:], self.spreads[1:], np.inf
        for steps in range(MOST_STEPS + 1):
            misfit, before = self._misfit(potentials), size
            size = np.sqrt(np.mean((misfit / spreads)[informative] ** 2))
            if steps == MOST_STEPS or abs(size / before - 1) < 0.03:
                break
            # Until the frames are nearly fitted, their misfit is the linear model's error, and counts as noise.
            scale = (informative / np.maximum(max(size / FITTED, 1) * spreads, abs(misfit) / 3)).ravel()
            jacobian = scale[:, None] * self._jacobian(potentials)
            change, weights = self._step(coefficients, jacobian, scale * misfit.ravel(), weights)
            coefficients, potentials = coefficients + change, potentials + self._time @ change @ self._space.T
            if not abs(potentials - guess).max() * np.diff(self.knots).max() < 100:
                return None
        return potentials if size < FITTED else None
