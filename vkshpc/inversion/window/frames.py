"""The window fit's Jacobian: how a window's unknowns give the densities at its frames."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from itertools import chain
from math import isqrt
from typing import NamedTuple

import numpy as np

from ...basis.algebra import cross_overlaps, mixed
from ...hamiltonian.hamiltonian import Hamiltonian
from ...kernels.pointwise import rotated
from ...orbitals.densities import real_product
from ...orbitals.orbitals import Orbitals
from ...orbitals.path import Path
from ...parallel.backend import Array
from ...response.tangent import FAITHFUL_PHASE, Tangent
from ...space.polynomials import combine
from ..initial.amplitudes import orthonormalised
from ..problem import Problem
from ..scales import ENOUGH
from ..state import State
from .oscillators import Oscillators, Shapes
from .spline import START, Spline, restarted
from .waves import Waves, neck_steps, quadratics
from .window import Window


class Opening(NamedTuple):
    """What a run's first window may do to the first orbitals: a factor exp(a - i b), with unknown fields a and b."""

    rescales: bool  # whether a is free, and not zero
    phase: float  # the spread of b, over that of the prior's potential; so it is a time
    potential: float  # the share of the prior's spread that the first potential has


def window_bytes(steps: float, orbitals: int, hamiltonian: Hamiltonian, stride: int = 1) -> float:
    """The memory on a rank. A fit holds up to three paths in single precision, and a few fields for each step."""
    groups, held = hamiltonian.groups(orbitals), steps / stride + stride - 1
    return hamiltonian.layout.largest_block * (held * 4 * 3 * 2 * (orbitals + groups) + steps * (4 * groups + 8 * 4))


def longest_step(problem: Problem, waves: Waves, tau: float) -> float:
    """In an incomplete basis the Jacobian is of lower order in the step. On a line even the shortest waves count."""
    hamiltonian, step = problem.hamiltonian, problem.longest_step
    if not hamiltonian.basis.complete:
        step /= 2
    elif hamiltonian.line is None:
        step = FAITHFUL_PHASE / hamiltonian.kinetic_limit
    return min(step, min(tau, waves.natural) / 8)


class FrameWindow(Window):
    """Its spline is the potential less its prior mean. The unknowns of an `opening` come first."""

    def __init__(
        self,
        problem: Problem,
        state: State,
        waves: Waves,
        knots: Array,
        start: Array,
        tied: int,
        opening: Opening | None = None,
    ) -> None:
        super().__init__(
            problem, Spline(knots, waves.in_time), longest_step(problem, waves, waves.in_time.tau), start, tied
        )
        self._state, self.waves, self.occupations, team = state, waves, state.occupations, problem.space.team
        # A path that would take over half of the memory is held at the fewest times that it can be found again from.
        needed = partial(window_bytes, len(self.times), len(self.occupations), problem.hamiltonian)
        self._stride = 1 if team.has_memory(2 * needed()) else isqrt(len(self.times))
        team.require_memory(needed(self._stride), f"the window fit at t = {state.time:g}")
        #: Whether it continues a fitted window, and another will follow.
        self.in_between = len(start) == START and tied > 0
        self.opening = opening
        #: Whether the first frame can change. In an incomplete basis even a phase changes the density.
        self._reshapes = opening is not None and (opening.rescales or not problem.hamiltonian.basis.complete)
        self._read()
        self._open(opening)

    def under(self, waves: Waves) -> FrameWindow:
        """The same knots and frames under another prior."""
        other = copy(self)
        other.waves, other.start = waves, restarted(self.start, waves.in_time.tau / self.waves.in_time.tau)
        other._expand(Spline(self.spline.knots, waves.in_time))
        other._open(self.opening)
        vars(other).pop("oscillators", None)
        return other

    def over(self, knots: Array, tied: int) -> FrameWindow:
        """The same start and prior with other knots."""
        return FrameWindow(self.problem, self._state, self.waves, knots, self.start, tied, self.opening)

    def like(self, other: FrameWindow, unknowns: Array) -> Array:
        """The unknowns that do here what some do in another window with the same start."""
        own = self.following(other.spline, other.coefficients(unknowns))
        for mine, theirs in ((self.phases, other.phases), (self.amplitudes, other.amplitudes)):
            own[mine > 0] = combine(theirs, unknowns) / (mine.sum() or 1)
        return own

    def _open(self, opening: Opening | None) -> None:
        """`phases` and `amplitudes` are what each unknown adds to b and to a."""
        knots, first = self.spline.knots, 0 if opening is None else 1 + opening.rescales
        #: The unknown that is the first potential.
        self.first = first
        self.free = np.pad(self.free, ((0, 0), (first, 0)))
        self.phases, self.amplitudes = np.zeros((2, self.size))
        if opening is not None:
            self.phases[0], self.amplitudes[1] = opening.phase, self.waves.natural * opening.rescales
            self.free[:, first] *= opening.potential
        self._path = Path(self.problem.hamiltonian, self.times, self.spline, sampled=self._known)
        firsts = [(knots[0], 1 + k) for k in range(first + START - len(self.start))]
        #: A time and a number for each unknown, which it keeps in later windows.
        self.labels = [*firsts, *((knot, 0) for knot in knots)][: self.size]

    def _read(self) -> None:
        """The frames, and the potential's prior mean. The first frame counts only if an opening can change it."""
        problem, state, times, target = self.problem, self._state, self.times, self.problem.target
        numbers = [target.frame_at(time) if k or self._reshapes else None for k, time in enumerate(times)]
        self.frames = np.flatnonzero([number is not None for number in numbers])
        self.numbers = [number for number in numbers if number is not None]
        self.data = np.array([target.given(number).copy() for number in self.numbers])
        self.missing = np.array([target.missing(time) * target.electrons for time in times[self.frames]])
        self.polynomials = quadratics(problem.space, self.data.mean(0).clip(0))
        self.steps = neck_steps(problem.space, state.density)
        known = np.array([problem.known(time) for time in times]) + state.prior_mean
        self._known = known - problem.layout.dot(known[0], state.density) / problem.layout.total(state.density)

    @property
    def shapes(self) -> Shapes:
        return Shapes(self.times, self.frames, self.values @ self.free, self.phases, self.amplitudes)

    @cached_property
    def oscillators(self) -> Oscillators:
        return Oscillators(self.waves, self.shapes)

    def error(self, densities: Array) -> float:
        """The integral of their difference from the data in the worst frame, for each electron."""
        return float(self.problem.layout.total(abs(densities - self.data)).max()) / self.problem.target.electrons

    def first_orbitals(self, unknowns: Array) -> Orbitals:
        if not self.phases.any():
            return self._state.orbitals
        orbitals = self._state.orbitals.phased(-combine(self.phases, unknowns))
        if not self._reshapes:
            return orbitals
        scaled = orbitals.ungrouped() * np.exp(combine(self.amplitudes, unknowns))
        return orbitals.like(orthonormalised(self.problem.layout, orbitals.hamiltonian.basis.project(scaled)))

    def at(self, unknowns: Array) -> Linearised:
        first, coefficients = self.first_orbitals(unknowns), self.coefficients(unknowns)

        def potential(k: int) -> Array:
            return self._known[k] + combine(self.values[k], coefficients)

        path = chain([first], self._path(first, coefficients, last=ENOUGH * self.problem.settings.tolerance))
        return Linearised(self, unknowns, first, Tangent(self.times, self.frames, path, potential, self._stride))


class Linearised:
    """The frames' densities for some unknowns, and their Jacobian J."""

    def __init__(self, window: FrameWindow, unknowns: Array, first: Orbitals, tangent: Tangent) -> None:
        self._window, self._first, self._tangent, self.densities = window, first, tangent, tangent.densities
        self.unknowns, self._project = unknowns, first.hamiltonian.basis.project
        self._layout, density = window.problem.layout, self.densities.sum(0)
        self._share = density / self._layout.total(density)
        self._free = tangent.impulses(window.values @ window.free, window.phases)
        self._whole = tangent.impulses(window.values)

    def _gauged(self, fields: Array) -> Array:
        """The fields less their means. A constant has no true effect, but the splitting would give it one."""
        return fields - np.multiply.outer(self._layout.total(fields * self._share), np.ones_like(self._share))

    def _orthogonal(self, change: Array) -> Array:
        """A change of the first orbitals, less the part that would spoil their orthonormality."""
        orbitals = self._first.ungrouped()
        overlap = cross_overlaps(self._layout, orbitals, change)
        return change - mixed(orbitals, (overlap + overlap.conj().T) / 2)

    def _rescaled(self, unknowns: Array) -> Array | None:
        amplitudes = self._window.amplitudes
        if not amplitudes.any():
            return None
        return self._orthogonal(self._project(combine(amplitudes, unknowns) * self._first.ungrouped()))

    def __call__(self, unknowns: Array) -> Array:
        return self._tangent(self._free, self._gauged(unknowns), self._rescaled(unknowns))

    def adjoint(self, densities: Array) -> Array:
        slopes, state = self._tangent.adjoint(self._free, densities)
        slopes = slopes - np.multiply.outer(self._layout.total(slopes), self._share)
        if not self._window.amplitudes.any():
            return np.asarray(slopes)
        weighted = mixed(state.ungrouped(), np.diag(self._window.occupations))
        scaling = real_product(
            np.ones(len(weighted)), self._first.ungrouped(), self._project(self._orthogonal(weighted))
        )
        return slopes + np.multiply.outer(self._window.amplitudes, scaling)

    def matrix(self, sites: slice) -> Iterator[Array]:
        """J on a part of a line, as `Tangent.matrix` gives it. It ignores that the orbitals are orthonormalised."""
        kicks, share = self._free.kicks.astype(np.complex64), self._share[sites] / self._share[sites].sum()
        kicks[0] += 1j * self._window.amplitudes
        for block in self._tangent.matrix(kicks, self._free.ends, sites):
            yield block - block.sum(1, float, keepdims=True) * share[:, None]

    def _initial(self, unknowns: Array, inherited: Array | None) -> Array:
        if inherited is not None:
            # The splitting's error changes the overlaps, which no later potential could mend.
            return inherited if self._first.hamiltonian.absorber else self._orthogonal(inherited)
        turned = rotated(self._first.ungrouped(), np.zeros(()), -self._gauged(combine(self._window.phases, unknowns)))
        return turned if (rescaled := self._rescaled(unknowns)) is None else turned + rescaled

    def whole(self, spline: Array, unknowns: Array, inherited: Array | None) -> Array:
        """The change of the frames under a change of the whole spline, including its start.

        `inherited` is a change of the first orbitals that comes from the window before.
        """
        return self._tangent(self._whole, self._gauged(spline), self._initial(unknowns, inherited))

    def carried(self, spline: Array, unknowns: Array, inherited: Array | None, time: float) -> Array:
        """The change of the orbitals at a time, under the same changes as for `whole`."""
        step = int(np.searchsorted(self._window.times, time))
        return self._tangent.carried(self._whole, self._gauged(spline), self._initial(unknowns, inherited), step)
