"""The default scheme for noisy 1D data: long windows of a smooth potential, for as long as they fit the frames."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from ...errors import NotFollowedError, SolverError
from ...lattice.orbitals.densities import Motion
from ...lattice.space.banded import as_dense
from ...parallel.backend import Array
from ..data.noise import Noise
from .balance import BalanceScheme
from .line import LineScheme
from .look_ahead import Plan
from .smoother import IN_TIME, Smoother
from .spline import SplineBasis
from .stepper import State, Step

# Below this noise, fits of the density give its derivatives well enough, at the ends too.
LEAST_NOISE = 1e-7
# The most flops for one Jacobian, which is a few seconds.
MOST_WORK = 1e11


class NoisyScheme(LineScheme):
    _smoothing = False

    @property
    def averaging(self) -> bool:
        return self._smoothing

    @cached_property
    def _scout(self) -> BalanceScheme:
        return BalanceScheme(self.lattice, self.target, self.known, self.settings)

    def _scouted(self, knots: Array, orbitals: Array, potential: Array) -> Array | None:
        """What force balance finds at the knots, from a state at the first. That is near enough for Newton's method."""
        scout, layout, times, potentials = self._scout, self.lattice.layout, [knots[0]], [potential]
        scout.orbitals.assign(self._part(orbitals))
        scout.potentials.assign(potential[layout.block])
        scout.expectation.rest.assign(potential[layout.block] - self.known(knots[0]))
        scout.times, scout.error, scout.expectation.floor = [float(knots[0])], 0.0, self.expectation.floor
        try:
            while scout.time < knots[-1]:
                potentials.append(layout.gather(scout.advance().potential))
                times.append(scout.time)
        except NotFollowedError:
            return None
        return np.asarray(make_interp_spline(times, potentials, 1)(knots))

    def _smoothed(self, time: float, orbitals: Array, spline: Array, free_start: bool) -> Plan | None:
        """The plan for a window from `time`, where `spline` is the last one's."""
        target, gather = self.target, self.lattice.layout.gather
        times = target.usable_times(self.time_after(time, np.inf))
        first = int(np.searchsorted(times, time))
        # A window that comes near the end goes on to it, so that the last one is not short.
        length = 3 * target.quality.stencil.half_width
        last = first + length if first + 5 * length // 4 < len(times) else len(times) - 1
        at = self.knots_from(time, times[last])
        if last - first < 2 * IN_TIME or 2000 * orbitals.size * len(orbitals) * len(at) > MOST_WORK:
            return None
        aims = [target.given(frame).copy() for frame in range(first, last + 1)]
        spreads = [target.noise(time, abs(aim)).spread + 1e-150 for aim in aims]
        start = None if free_start else spline[:3]
        known, frames = (
            gather(np.array([self.known(knot) for knot in at])),
            np.searchsorted(at, times[first : last + 1]),
        )
        fields = gather(np.array([aims, spreads]))
        smoother = Smoother(
            as_dense(self.lattice.line_matrix),
            self.occupations,
            orbitals,
            at,
            frames,
            fields[0],
            fields[1],
            known,
            start,
        )
        if (guess := self._scouted(at, orbitals, spline[0])) is None:
            return None
        if not free_start:
            guess[:3] = SplineBasis(at[:3], 2, True)(at[:3]) @ spline[:5]
        found = self.lattice.team.on_root(
            lambda: smoother.fit(guess), lambda error: SolverError(f"smoothing failed: {error!r}")
        )
        if found is None:
            return None
        kept = len(at) - 1 if last == len(times) - 1 else int(frames[(last - first) // 2])
        return Plan(smoother.spline(found), np.zeros(len(orbitals) - 1), kept)

    def _first_potential(
        self, time: float, orbitals: Array, aim: Motion, guess: Array, noise: Noise
    ) -> tuple[Array, float]:
        potential, residual = super()._first_potential(time, orbitals, aim, guess, noise)
        layout = self.lattice.layout
        if self.final and time < self.target.frames.time[-1]:
            self._plan = self._smoothed(time, self._whole(orbitals), layout.gather(potential)[None], True)
        self._smoothing = self._plan is not None
        return (potential if self._plan is None else self._plan.spline[0][layout.block]), residual

    def advance(self) -> Step:
        if self._smoothing and self._plan is not None and not self._plan.fitted:
            self._plan = self._smoothed(self.time, self._whole(self.orbitals.values), self._plan.spline, False)
            self._smoothing = self._plan is not None
            self.expectation.rest.assign(self.potentials.values[0] - self.known(self.time))
        return super().advance()

    def snapshot(self) -> State:
        fields, numbers = super().snapshot()
        return fields, numbers | {"smooth_windows": np.array(self._smoothing)}

    def restore(self, fields: dict[str, Array], numbers: dict[str, Array]) -> None:
        super().restore(fields, numbers)
        self._smoothing = bool(numbers.get("smooth_windows", False))
