"""One window: how its unknowns give the densities at its frames."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...kernels.pointwise import rotated
from ...lattice.dynamics.shared import SharedOrbitals
from ...lattice.lattice import Lattice
from ...lattice.orbitals.algebra import cross_overlaps, mixed, with_phase
from ...lattice.orbitals.densities import real_product
from ...lattice.space.polynomials import combine, moments
from ...parallel.backend import Array
from ..initial.amplitudes import orthonormalised
from ..problem import Problem, step_towards
from ..state import State
from .oscillators import Oscillators
from .splines import START, STATIONARY, Splines
from .tangent import Tangent
from .waves import quadratics


class Opening(NamedTuple):
    """What a run's first window may do to the first orbitals: a factor exp(swell - i turn), with two unknown fields."""

    swells: bool
    share: float  # of the prior's spread, for the turn and the first potential


def window_bytes(steps: float, orbitals: int, lattice: Lattice, stride: int = 1) -> float:
    """The memory on a rank. A fit holds up to three paths in single precision, and a few fields for each step."""
    groups, held = lattice.groups(orbitals), steps / stride + stride - 1
    return lattice.layout.largest_block * (held * 4 * 3 * 2 * (orbitals + groups) + steps * (4 * groups + 8 * 4))


def step_times(problem: Problem, time: float, knots: Array) -> Iterator[float]:
    """The ends of the steps from `time` on. They land on every knot and frame."""
    while time < knots[-1]:
        end = min(problem.frame_after(time), knots[np.searchsorted(knots, time, side="right")])
        yield (time := step_towards(time, end, min(problem.longest_step, problem.correlation_time / 8)))


class Window:
    """The window from `state` on these knots. Its unknowns are fields that are independent under the prior.

    The spline begins with a value and three derivatives. `start` gives the first few of those, and the rest are
    unknown. Each interval adds one unknown, except for the last `tied` ones. With an `opening`, its unknowns come
    first.
    """

    def __init__(
        self, problem: Problem, state: State, knots: Array, start: Array, tied: int, opening: Opening | None = None
    ) -> None:
        self.problem, self._state, self._start, self.splines = (
            problem,
            state,
            start,
            Splines(knots, problem.correlation_time),
        )
        self.times = np.array([state.time, *step_times(problem, state.time, knots)])
        self.occupations, self.values = state.occupations, self.splines(self.times)
        # A path that would take over half of the memory is held at the fewest times that it can be found again from.
        team, needed = (
            problem.lattice.team,
            partial(window_bytes, len(self.times), len(self.occupations), problem.lattice),
        )
        self._stride = 1 if team.has_memory(2 * needed()) else isqrt(len(self.times))
        team.require_memory(needed(self._stride), f"the window fit at t = {state.time:g}")
        #: Whether it continues a fitted window, and another will follow.
        self.in_between = len(start) == START and tied > 0
        self._lay_out(tied, opening)
        self._read()

    def _lay_out(self, tied: int, opening: Opening | None) -> None:
        """What each unknown adds to the spline's own (`free`), and to the first orbitals (`turns`, `swells`)."""
        knots, given, first = self.splines.knots, len(self._start), 0 if opening is None else 1 + opening.swells
        root = block_diag(np.linalg.cholesky(STATIONARY), np.eye(len(knots) - 1))
        self._given = root[:, :given] @ np.linalg.inv(root[:given, :given])
        self.free = np.pad(root[:, given : len(root) - tied], ((0, 0), (first, 0)))
        self.size = self.free.shape[1]
        self.turns, self.swells = np.zeros((2, self.size))
        if opening is not None:
            tau = self.problem.correlation_time
            self.turns[0], self.swells[1] = tau * opening.share, tau * opening.swells
            self.free[:, first] *= opening.share
        firsts = [(knots[0], 1 + k) for k in range(first + START - given)]
        #: A time and a number for each unknown, which it keeps in later windows.
        self.labels = [*firsts, *((knot, 0) for knot in knots)][: self.size]

    def _read(self) -> None:
        """The frames, and the potential's prior mean. The first frame counts only if an opening can change it."""
        # SciPy's splines take a tenth of a second to import, which force balance is spared.
        from scipy.interpolate import CubicSpline

        problem, state, times, target = self.problem, self._state, self.times, self.problem.target
        # Under a cutoff even a phase changes the density.
        changes = self.swells.any() or (self.turns.any() and problem.lattice.plane_waves)
        numbers = [target.frame_at(time) if k or changes else None for k, time in enumerate(times)]
        self.frames = np.flatnonzero([number is not None for number in numbers])
        self.data = np.array([target.given(number).copy() for number in numbers if number is not None])
        self.missing = np.array([target.missing(time) * target.electrons for time in times[self.frames]])
        self.polynomials = quadratics(problem.lattice, self.data.mean(0).clip(0))
        known = np.array([problem.known(time) for time in times]) + state.prior_mean
        self._known = known - problem.layout.dot(known[0], state.density) / problem.layout.total(state.density)
        self._known_moments = moments(CubicSpline(times, np.eye(len(times))), times)
        self._moments = moments(self.splines, times)

    @cached_property
    def oscillators(self) -> Oscillators:
        basis = self.values @ self.free
        return Oscillators(self.problem.waves, self.times, self.frames, basis, self.turns, self.swells)

    def error(self, densities: Array) -> float:
        """The integral of their difference from the data in the worst frame, for each electron."""
        return float(self.problem.layout.total(abs(densities - self.data)).max()) / self.problem.target.electrons

    def spline(self, unknowns: Array) -> Array:
        return self.splines_of(self._start, unknowns)

    def splines_of(self, spline: Array, unknowns: Array) -> Array:
        """The coefficients of the spline that has these unknowns, and that begins as another `spline` does."""
        return combine(np.hstack([self._given, self.free]), np.concatenate([spline[: len(self._start)], unknowns]))

    def first_orbitals(self, unknowns: Array) -> SharedOrbitals:
        if not self.turns.any():
            return self._state.orbitals
        lattice = self.problem.lattice
        orbitals = with_phase(self._state.orbitals.blocks(), -combine(self.turns, unknowns))
        if self.swells.any() or lattice.plane_waves:
            swollen = lattice.within_basis(orbitals * np.exp(combine(self.swells, unknowns)))
            orbitals = orthonormalised(lattice.layout, swollen)
        return SharedOrbitals(lattice, orbitals, self._state.occupations)

    def _path(self, orbitals: SharedOrbitals, spline: Array) -> Iterator[SharedOrbitals]:
        yield orbitals
        for k, step in enumerate(np.diff(self.times)):
            self.problem.lattice.team.pulse()
            mean, moment = combine(self._known_moments[:, k], self._known) + combine(self._moments[:, k], spline)
            yield (orbitals := orbitals.propagated(mean, moment, step))

    def at(self, unknowns: Array) -> Linearised:
        first, spline = self.first_orbitals(unknowns), self.spline(unknowns)

        def potential(k: int) -> Array:
            return np.asarray(self._known[k] + combine(self.values[k], spline))

        return Linearised(
            self, first, Tangent(self.times, self.frames, self._path(first, spline), potential, self._stride)
        )


class Linearised:
    """The frames' densities for some unknowns, and their Jacobian J."""

    def __init__(self, window: Window, first: SharedOrbitals, tangent: Tangent) -> None:
        self._window, self._first, self._tangent, self.densities = window, first, tangent, tangent.densities
        self._layout, density = window.problem.layout, self.densities.sum(0)
        self._share = density / self._layout.total(density)
        self._free = tangent.basis(window.values @ window.free, window.turns)
        self._whole = tangent.basis(window.values)

    def _gauged(self, fields: Array) -> Array:
        """The fields less their means. A constant has no true effect, but the splitting would give it one."""
        return np.asarray(
            fields - np.multiply.outer(self._layout.total(fields * self._share), np.ones_like(self._share))
        )

    def _orthogonal(self, change: Array) -> Array:
        """A change of the first orbitals, less the part that would spoil their orthonormality."""
        orbitals = self._first.blocks()
        overlap = cross_overlaps(self._first.lattice.layout, orbitals, change)
        return np.asarray(change - mixed(orbitals, (overlap + overlap.conj().T) / 2))

    def _swollen(self, unknowns: Array) -> Array | None:
        swells = self._window.swells
        if not swells.any():
            return None
        return self._orthogonal(self._first.lattice.within_basis(combine(swells, unknowns) * self._first.blocks()))

    def __call__(self, unknowns: Array) -> Array:
        return self._tangent(self._free, self._gauged(unknowns), self._swollen(unknowns))

    def adjoint(self, densities: Array) -> Array:
        slopes, state = self._tangent.adjoint(self._free, densities)
        slopes = slopes - np.multiply.outer(self._layout.total(slopes), self._share)
        if not self._window.swells.any():
            return np.asarray(slopes)
        weighted = mixed(state.blocks(), np.diag(self._window.occupations))
        swell = real_product(
            np.ones(len(weighted)), self._first.blocks(), self._first.lattice.within_basis(self._orthogonal(weighted))
        )
        return np.asarray(slopes + np.multiply.outer(self._window.swells, swell))

    def matrix(self, sites: slice) -> Iterator[Array]:
        """J on a part of a line, as `Tangent.matrix` gives it. It ignores that the orbitals are orthonormalised."""
        kicks, share = self._free.kicks.astype(np.complex64), self._share[sites] / self._share[sites].sum()
        kicks[0] += 1j * self._window.swells
        for block in self._tangent.matrix(kicks, self._free.ends, sites):
            yield block - block.sum(1, float, keepdims=True) * share[:, None]

    def _initial(self, unknowns: Array, inherited: Array | None) -> Array:
        if inherited is not None:
            # The splitting's error changes the overlaps, which no later potential could mend.
            return inherited if self._first.lattice.absorber else self._orthogonal(inherited)
        turned = rotated(self._first.blocks(), np.zeros(()), -self._gauged(combine(self._window.turns, unknowns)))
        return turned if (swollen := self._swollen(unknowns)) is None else turned + swollen

    def whole(self, spline: Array, unknowns: Array, inherited: Array | None) -> Array:
        """The change of the frames under a change of the whole spline, including its start.

        `inherited` is a change of the first orbitals that comes from the window before.
        """
        return self._tangent(self._whole, self._gauged(spline), self._initial(unknowns, inherited))

    def carried(self, spline: Array, unknowns: Array, inherited: Array | None, time: float) -> Array:
        """The change of the orbitals at a time, under the same changes as for `whole`."""
        step = int(np.searchsorted(self._window.times, time))
        return self._tangent.carried(self._whole, self._gauged(spline), self._initial(unknowns, inherited), step)
