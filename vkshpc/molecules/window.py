"""Several orbitals in time: the two balances are the prior of a fit to the density over a sliding window.

In a finite basis the two force balances do not cancel exactly, and orbitals that obey their difference drift from the
density. So a correction u is added to it, which minimises the sum over a window's frames of

    |displacement of the electrons|^2 + (|grad u|^2 + |grad du/dt|^2 / RATE^2) / RATE^4.

Each square is a mean over the electrons. The size of u shows the drift, and is part of the error bars.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from ..inversion.scales import ENOUGH, MOST_STEPS, ROUGH, TRIES
from ..parallel.backend import Array, logged
from ..parallel.shell import solve_once
from .balance import turning
from .method import MoleculeMethod, Solved
from .problem import Molecule, MoleculeData, Source
from .propagation import Flight, propagated
from .rest import resting
from .static import closer

# The correction removes an error of the density at about this rate, in atomic units. Faster motion is left alone.
RATE = 1.0
# A window spans so many times 1 / RATE, and at least twice so many frames. Its first half is kept.
SPAN = 4


class _Stage(NamedTuple):
    """What a channel needs of a frame."""

    source: Source
    charge: Array
    matrix: Array  # H without the field and the smooth part, among the orthonormal functions
    aim: Array  # the density's moments with K's first modes


class _Point(NamedTuple):
    """The orbitals at a frame, and the smooth part of the potential there."""

    frame: int
    orbitals: Array
    smooth: Array


class _Start:
    """What the first frame fixes. The orbitals are its fitted ground state's, with a phase for the current.

    The basis cannot give them the density exactly, so they are to follow its change.
    """

    def __init__(self, molecule: Molecule) -> None:
        self.molecule, points, first = molecule, molecule.points, molecule.data.first
        sources = molecule.sources(first)
        self.rests = [closer(molecule, each) for each in resting(molecule, sources)]
        self.elements = points.orthonormal.T @ points.elements @ points.orthonormal
        self.channels = [_Channel(self, each) for each in self.rests]
        self._offset = self.rests[0].fields.expansion.charge - sources[0].charge
        self._held = {first: self._staged(sources)}

    def _staged(self, sources: Sequence[Source]) -> list[_Stage]:
        charge = sources[0].charge + self._offset
        fixed = self.molecule.points.gaussians.core + self.molecule.points.coulomb(charge)
        return [channel.stage(source, charge, fixed) for channel, source in zip(self.channels, sources, strict=True)]

    def stages(self, frame: int) -> list[_Stage]:
        if frame not in self._held:
            self._held[frame] = self._staged(self.molecule.sources(frame))
        return self._held[frame]

    def forget_before(self, frame: int) -> None:
        self._held = {number: stages for number, stages in self._held.items() if number >= frame}


class _Channel:
    def __init__(self, start: _Start, rest: Solved) -> None:
        self._start, self._molecule, self._points = start, start.molecule, start.molecule.points
        self._frame, source, self._rest = self._points.orthonormal, rest.source, rest.fields
        self._number, self.modes = source.channel, source.stiffness.modes
        self._elements = np.tensordot(self.modes, start.elements, (0, 0)).reshape(self.modes.shape[1], -1)
        assert rest.orbitals is not None
        orbitals = self._frame.T @ self._points.gaussians.overlap @ rest.orbitals
        orbitals = expm(1j * np.tensordot(source.phase, start.elements, 1)) @ orbitals
        velocity = self._points.smooth_slope(source.phase)
        flow = self._points.fitted((velocity**2).sum(0) / 2)
        smooth: Array = rest.fields.expansion.smooth + turning(self._molecule, source, velocity) - flow
        self.first = _Point(self._molecule.data.first, orbitals, smooth)
        self._offset = (self.matrix(orbitals) - source.matrix).real
        self._bias = smooth - self._balanced(source, orbitals)

    def matrix(self, orbitals: Array) -> Array:
        columns = self._frame @ orbitals
        return np.asarray(self._molecule.data.filling * columns @ columns.conj().T)

    def _moments(self, orbitals: Array, others: Array) -> Array:
        return np.asarray(self._molecule.data.filling * self._elements @ (orbitals @ others.conj().T).real.ravel())

    def stage(self, source: Source, charge: Array, fixed: Array) -> _Stage:
        matrix = fixed + self._points.matrix(source.fields.v_hole + self._rest.v_local)
        back = self._points.gaussians.overlap @ self._frame
        aim = self._elements @ (back.T @ (source.matrix.real + self._offset) @ back).ravel()
        return _Stage(source, charge, self._frame.T @ matrix @ self._frame, aim)

    def _stage(self, frame: int) -> _Stage:
        return self._start.stages(frame)[self._number]

    def _balanced(self, source: Source, orbitals: Array) -> Array:
        """What the two force balances add to the hole's potential."""
        matrix = self.matrix(orbitals).real
        return source.balancing(source.excess_stress(matrix, self._points.flow(matrix)), source.reduced.force)

    def _flown(self, point: _Point, smooth: Array) -> tuple[Array, list[Flight]]:
        """To the next frame. Between the two, all but the field changes linearly."""
        start, end = self._molecule.data.time[point.frame : point.frame + 2]
        before, after = (
            self._stage(point.frame + k).matrix + np.tensordot(each, self._start.elements, 1)
            for k, each in enumerate((point.smooth, smooth))
        )

        def matrix(time: float) -> Array:
            field = self._frame.T @ self._molecule.external(time) @ self._frame
            return np.asarray(field + before + (time - start) / (end - start) * (after - before))

        return propagated(point.orbitals, matrix, start, end)

    def advanced(self, point: _Point, correction: Array) -> tuple[_Point, list[Flight]]:
        """The next frame's potential depends on its orbitals, which hardly depend on it. So they are predicted."""
        predicted, _ = self._flown(point, point.smooth)
        smooth = self._bias + self._balanced(self._stage(point.frame + 1).source, predicted) + self.modes @ correction
        orbitals, flights = self._flown(point, smooth)
        return _Point(point.frame + 1, self._molecule.team.agreed(np.asarray, orbitals), smooth), flights

    def solved(self, point: _Point, correction: Array) -> Solved:
        stage, points, matrix = self._stage(point.frame), self._points, self.matrix(point.orbitals)
        source, first = stage.source, self._rest.expansion
        given = {"local": first.local, "constant": first.constant}
        given["smooth"] = first.smooth + source.centred(point.smooth - first.smooth)[0]
        fields = source.expanded(kohn_sham=matrix, charge=stage.charge, **given)
        fields.v_local = self._rest.v_local
        changes = matrix - source.matrix - self._offset, source.matrix - first.one_body
        misfit, moved = points.integral(abs(np.array([*map(points.density, changes)]))) / points.integral(
            source.flow.density
        )
        return Solved(source, fields, self._frame @ point.orbitals, None, 0.0, self.modes @ correction, misfit, moved)

    def _tangent(self, path: Sequence[tuple[_Point, list[Flight]]], changes: Array) -> Array:
        """Of the density's moments, at a fixed prior mean."""
        size, moved, found = len(path[0][0].orbitals), 0 * path[0][0].orbitals, []
        matrices = np.concatenate([0 * changes[:1], changes]) @ self._elements
        for (point, flights), before, after in zip(path, matrices, matrices[1:], strict=False):
            for share, propagator, states, derivative, start in flights:
                matrix = states.T @ (before + share * (after - before)).reshape(size, size) @ states
                moved = propagator @ moved + states @ (derivative * matrix @ start)
            found.append(2 * self._moments(moved, point.orbitals))
        return np.array(found)

    def _adjoint(self, path: Sequence[tuple[_Point, list[Flight]]], misfits: Array) -> Array:
        size, pull = len(path[0][0].orbitals), 0 * path[0][0].orbitals
        sums, sources = (
            np.zeros((len(path) + 1, size, size)),
            2 * self._molecule.data.filling * misfits @ self._elements,
        )
        for number, (point, flights) in reversed([*enumerate(path)]):
            pull = pull + sources[number].reshape(size, size) @ point.orbitals.conj()
            for share, propagator, states, derivative, start in reversed(flights):
                matrix = states @ (derivative * (states.T @ pull @ start.T)).real @ states.T
                sums[number : number + 2] += np.multiply.outer([1 - share, share], matrix)
                pull = propagator @ pull
        return np.asarray(sums[1:].reshape(len(path), -1) @ self._elements.T)

    @logged("VksWindow")
    def fitted(self, point: _Point, corrections: Array) -> Array:
        """Gauss-Newton steps for the corrections of a window's frames. The first is that of the `point`, and stays."""
        team = self._molecule.team
        steps = np.diff(self._molecule.data.time[point.frame : point.frame + len(corrections)])[:, None]
        differences = np.diff(np.eye(len(corrections)), axis=0)
        prior = (np.diag(np.append(0, steps)) + differences.T @ (differences / steps) / RATE**2) / RATE**4
        own, inverse = (
            np.array_split(np.arange(corrections.shape[1]), team.size)[team.rank],
            np.linalg.inv(prior[1:, 1:]),
        )

        def evaluated(corrections: Array) -> tuple[float, Array, list[tuple[_Point, list[Flight]]], Array]:
            path: list[tuple[_Point, list[Flight]]] = []
            for correction in corrections[1:]:
                team.pulse()
                path.append(self.advanced(path[-1][0] if path else point, correction))
            misfits = np.array([self._moments(p.orbitals, p.orbitals) - self._stage(p.frame).aim for p, _ in path])
            cost = np.vdot(misfits, steps * misfits) + np.vdot(corrections, prior @ corrections)
            return team.max(float(cost)), corrections, path, misfits

        def whole(part: Array) -> Array:
            changes = np.zeros_like(corrections[1:])
            changes[:, own] = part
            return np.asarray(team.sum(changes))

        def product(part: Array) -> Array:
            return np.asarray(
                self._adjoint(path, steps * self._tangent(path, whole(part)))[:, own] + prior[1:, 1:] @ part
            )

        def configure(ksp: Any) -> None:
            ksp.setOptionsPrefix("window_")
            ksp.setType("cg")
            ksp.setTolerances(rtol=ENOUGH**2, max_it=MOST_STEPS)

        cost, _, path, misfits = evaluated(corrections)
        for _ in range(TRIES):
            gradient = self._adjoint(path, steps * misfits) + prior[1:] @ corrections
            change = whole(solve_once(team, product, lambda part: inverse @ part, -gradient[:, own], configure)[0])
            if not team.max(-float(np.vdot(gradient, change))) > ENOUGH * cost + ROUGH**6:
                break
            change = np.concatenate([0 * change[:1], change])
            trials = (evaluated(corrections + share * change) for share in (1, 1 / 4))
            if (better := next((each for each in trials if each[0] < cost), None)) is None:
                break
            cost, corrections, path, misfits = better
        return corrections


@dataclass(frozen=True)
class FittedBalances(MoleculeMethod):
    """For each channel, `plans` has the corrections from this frame on. They are final up to the frame `settled`."""

    name = "window"

    start: _Start
    points: tuple[_Point, ...]
    plans: tuple[Array, ...]
    settled: int

    @classmethod
    def refusal(cls, data: MoleculeData, time: float) -> str | None:
        if not data.has_pairs:
            return "it needs a two-body density matrix"
        return "it needs frames that move" if data.at_rest else None

    @classmethod
    def suits(cls, data: MoleculeData) -> str | None:
        return "the trace has a wave function with several moving orbitals"

    @classmethod
    def begin(cls, molecule: Molecule) -> tuple[FittedBalances, Sequence[Solved]]:
        start, first = _Start(molecule), molecule.data.first
        plans = tuple(np.zeros((1, each.modes.shape[1])) for each in start.channels)
        solved = (state := cls(first, start, tuple(each.first for each in start.channels), plans, first))._solved()
        if all(each.source.is_still for each in solved):
            solved = [each._replace(levels=rest.levels) for each, rest in zip(solved, start.rests, strict=True)]
        return state, solved

    def _solved(self) -> list[Solved]:
        return [
            each.solved(point, plan[0])
            for each, point, plan in zip(self.start.channels, self.points, self.plans, strict=True)
        ]

    def _refitted(self, times: Array) -> FittedBalances:
        last = min(
            max(int(np.searchsorted(times, times[self.frame] + SPAN / RATE)), self.frame + 2 * SPAN), len(times) - 1
        )
        guesses = (np.pad(plan, ((0, last + 1 - self.frame - len(plan)), (0, 0)), "edge") for plan in self.plans)
        plans = tuple(map(_Channel.fitted, self.start.channels, self.points, guesses))
        return replace(self, plans=plans, settled=last if last == len(times) - 1 else (self.frame + last) // 2)

    def step(self, molecule: Molecule) -> tuple[FittedBalances, Sequence[Solved]]:
        self.start.forget_before(self.frame)
        state = self._refitted(molecule.data.time) if self.frame >= self.settled else self
        channels = zip(self.start.channels, state.points, state.plans, strict=True)
        points = tuple(each.advanced(point, plan[1])[0] for each, point, plan in channels)
        state = replace(state, frame=self.frame + 1, points=points, plans=tuple(plan[1:] for plan in state.plans))
        return state, state._solved()

    def snapshot(self) -> dict[str, Any]:
        numbers = super().snapshot() | {"settled": self.settled}
        for k, (point, plan, channel) in enumerate(zip(self.points, self.plans, self.start.channels, strict=True)):
            orbitals = self.start.molecule.points.orthonormal @ point.orbitals
            numbers |= {f"orbitals_{k}": orbitals, f"smooth_{k}": point.smooth, f"plan_{k}": plan @ channel.modes.T}
        return numbers

    @classmethod
    def restored(cls, molecule: Molecule, numbers: dict[str, Any]) -> FittedBalances:
        """A checkpoint holds nothing among eigenvectors, which another run may choose otherwise."""
        start, frame, points, plans = _Start(molecule), int(numbers["frame"]), [], []
        back = molecule.points.orthonormal.T @ molecule.points.gaussians.overlap
        for k, (channel, rest) in enumerate(zip(start.channels, start.rests, strict=True)):
            points.append(_Point(frame, back @ numbers[f"orbitals_{k}"], numbers[f"smooth_{k}"]))
            plans.append(numbers[f"plan_{k}"] @ rest.source.stiffness.matrix @ channel.modes)
        return cls(frame, start, tuple(points), tuple(plans), int(numbers["settled"]))
