"""How the densities at a window's frames answer a small change of the potential, and the adjoint of that.

The orbitals' path is the inversion's own. Changes about it move by Strang's splitting in single precision: a
Gauss-Newton step needs only a rough Jacobian, since each trial is judged by a true propagation.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..basis.algebra import from_complex, to_complex, with_phase
from ..basis.basis import Basis
from ..kernels.flight import add_kick, kicked, unkicked
from ..kernels.pointwise import rotated
from ..orbitals.densities import real_product
from ..orbitals.orbitals import Orbitals
from ..parallel.backend import Array, logged
from ..space.polynomials import combine
from .balance import BalanceOperator

SINGLE = np.float32
# The answer to a wave of energy e is off by the factor x cot x + x^2 / 3, for x = e dt / 2.
# Up to this e dt that is positive, so Gauss-Newton steps go the right way.
FAITHFUL_PHASE = 4.3


def trapezoid(times: Array) -> Array:
    return np.convolve(np.diff(times), [0.5, 0.5])


def _conjugate(orbitals: Array) -> Array:
    return orbitals * np.array([1, -1], SINGLE).reshape(2, *[1] * (orbitals.ndim - 2))


class Impulses(NamedTuple):
    """What each of some fields does: the phase that it gives at each time, and the potential at the frames' steps."""

    kicks: Array
    ends: Array


class _Leak:
    """In an incomplete basis a phase moves the density at once, since part of the turned orbitals leaves the basis.

    This is that change for a small angle, as an antisymmetric operator.
    """

    def __init__(self, orbitals: Orbitals) -> None:
        self._basis, self._orbitals = orbitals.hamiltonian.basis, orbitals.values
        self._weights = 2 * orbitals.occupations.astype(SINGLE)

    def __call__(self, angle: Array) -> Array:
        turned = add_kick(np.zeros_like(self._orbitals), self._orbitals, angle)
        return real_product(self._weights, self._orbitals, self._basis.project(turned))

    def dense(self) -> Array:
        """On a line, with a row for each site of the angle."""
        orbitals = to_complex(self._orbitals)
        return np.asarray(
            (orbitals.T * self._weights @ orbitals.conj()).imag * self._basis.project(np.eye(orbitals.shape[1]))
        )


class _EndRule(NamedTuple):
    """What the trapezoid rule lacks at a frame: an operator of this `parity`, on a `share` of v or of its last kick."""

    operator: Callable[[Orbitals], BalanceOperator | _Leak]
    parity: int
    share: Callable[[Array, Array, Array], Array]


def _end_rule(basis: Basis) -> _EndRule:
    if basis.complete:  # Euler and Maclaurin's term.
        return _EndRule(BalanceOperator, 1, lambda values, steps, first: values * steps**2 / 12)
    return _EndRule(_Leak, -1, lambda values, steps, first: values * steps / 2 + first)


class Stage(NamedTuple):
    """The path at one time."""

    orbitals: Array  # just before the flight, after the potential's phase
    turn: tuple[Array, Array]  # the cosine and the sine of that phase, from the last flight to the next
    end: BalanceOperator | _Leak | None  # at a frame, what corrects the trapezoid rule


class Tangent:
    """About one path. `frames` are indices into `times`. Changes of the orbitals come and go as blocks.

    Only every `stride`-th time of the path is held. The times between are found again when they are needed, by the
    same splitting. That is checkpointing, as in other adjoint methods, and it doubles the cost of a product.
    """

    def __init__(
        self,
        times: Array,
        frames: Array,
        path: Iterable[Orbitals],
        potential: Callable[[int], Array],
        stride: int,
    ) -> None:
        """`path` gives the orbitals at each time, and `potential` takes a time's index."""
        self._times, self._frames, self._potential, self._stride = times, frames.tolist(), potential, stride
        self._steps, self._halves = np.append(np.diff(times), 0), trapezoid(times)
        self._framed = set(self._frames)
        self._held: list[Stage] = []
        self._stretch: tuple[int, list[Stage]] = -1, []
        densities = []
        for k, shared in enumerate(path):
            if k == 0:
                self._shared, self._rule = shared, _end_rule(shared.hamiltonian.basis)
            if k % stride == 0:
                self._held.append(self._staged(k, shared.values.astype(SINGLE), *shared.inward(potential(k))))
            if k in self._framed:
                densities.append(shared.density())
        self.densities, self._weights = np.array(densities), self._shared.occupations.astype(SINGLE)
        lengths = np.round(self._steps[:-1] / self._steps.max(), 6)
        flights = {length: self._shared.inner.flight(length * self._steps.max()) for length in set(lengths)}
        self._flights = [flights[length] for length in lengths]

    def _staged(self, k: int, orbitals: Array, potential: Array) -> Stage:
        angles = np.multiply.outer([-self._halves[k], -self._steps[k] / 2], potential).astype(SINGLE)
        cosines, sines = np.cos(angles), np.sin(angles)
        end = self._rule.operator(self._shared.within_group(orbitals)) if k in self._framed else None
        return Stage(rotated(orbitals, cosines[1], sines[1]), (cosines[0].copy(), sines[0].copy()), end)

    def _stage(self, k: int) -> Stage:
        number, offset = divmod(k, self._stride)
        if not offset:
            return self._held[number]
        if self._stretch[0] != number:
            self._stretch = number, (stages := [self._held[number]])
            for later in range(k - offset + 1, min(k - offset + self._stride, len(self._times))):
                (potential,) = self._shared.inward(self._potential(later))
                flown = self._flights[later - 1](stages[-1].orbitals.copy())
                arrived = with_phase(flown, (-self._steps[later - 1] / 2 * potential).astype(SINGLE))
                stages.append(self._staged(later, arrived, potential))
        return self._stretch[1][offset]

    def impulses(self, values: Array, turns: Array | float = 0.0) -> Impulses:
        """`values` are the fields' weights in the potential at each time, and `turns` those in the first phase."""
        steps, first = np.diff(self._times, prepend=self._times[0])[:, None], np.eye(len(values), 1) * turns
        kicks, ends = values * trapezoid(self._times)[:, None] + first, self._rule.share(values, steps, first)
        return Impulses(kicks.astype(SINGLE), ends[self._frames].astype(SINGLE))

    def _whole(self, fields: Array) -> Array:
        return np.asarray(self._shared.inward(*fields.astype(SINGLE)))

    def _changes(self, impulses: Impulses, fields: Array, initial: Array | None) -> Iterator[tuple[Stage, Array]]:
        first = self._held[0].orbitals
        change = np.zeros_like(first) if initial is None else self._shared.like(initial).values.astype(SINGLE)
        for k, angle in enumerate(combine(impulses.kicks, fields)):
            stage = self._stage(k)
            change = kicked(self._flights[k - 1](change) if k else change, stage.turn, stage.orbitals, angle)
            yield stage, change

    @logged("VksTangent")
    def __call__(self, impulses: Impulses, fields: Array, initial: Array | None = None) -> Array:
        """The change of each frame. `initial` is a change of the first orbitals."""
        fields = self._whole(fields)
        found: list[Array] = []
        for stage, change in self._changes(impulses, fields, initial):
            if stage.end is not None:
                correction = stage.end(combine(impulses.ends[len(found)], fields))
                found.append(2 * real_product(self._weights, stage.orbitals, change) + correction)
        return self._shared.outward(np.array(found))

    def carried(self, impulses: Impulses, fields: Array, initial: Array | None, step: int) -> Array:
        """The change of the orbitals at one of the times."""
        fields, share = self._whole(fields), SINGLE(self._steps[step] / 2 / self._halves[step])
        (orbitals, (cosine, sine), _), change = next(islice(self._changes(impulses, fields, initial), step, None))
        change = add_kick(change, orbitals, -share * combine(impulses.kicks[step], fields))
        return self._shared.holding(with_phase(change, -share * np.arctan2(sine, cosine)).astype(float)).ungrouped()

    def matrix(self, kicks: Array, ends: Array, sites: slice) -> Iterator[Array]:
        """The Jacobian within a part of a line, frame by frame, as (fields, their sites, the frame's sites).

        `kicks` may be complex. Fields that have not begun to act are left out.
        """
        units = from_complex(np.eye(self._held[0].orbitals.shape[-1])[sites]).astype(SINGLE)
        flights = {flight: to_complex(flight(units.copy()))[:, sites].copy() for flight in set(self._flights)}
        count, shares = len(units), iter(ends)
        changes, each = np.zeros((kicks.shape[1], count, len(self._weights), count), np.complex64), np.arange(count)
        for k, (parts, (cosine, sine), balance) in enumerate(map(self._stage, range(len(self._times)))):
            orbitals = to_complex(parts[..., sites])
            begun = changes[: np.flatnonzero(kicks[: k + 1].any(0)).max(initial=0) + 1]
            if k:
                turned = flights[self._flights[k - 1]] * (cosine + 1j * sine)[sites]
                begun[...] = (begun.reshape(-1, count) @ turned).reshape(begun.shape)
            changes[:, each, :, each] -= 1j * kicks[k, :, None] * orbitals.T[:, None]
            if balance is not None:
                products = (begun * (2 * self._weights[:, None] * orbitals.conj())).real.sum(2)
                end = balance.dense()[sites, sites].astype(SINGLE)
                yield products + np.multiply.outer(next(shares)[: len(begun)], end)

    @logged("VksAdjoint")
    def adjoint(self, impulses: Impulses, densities: Array) -> tuple[Array, Orbitals]:
        """The gradient of the frames' products with `densities`: for the fields, and for the first orbitals over f.

        A flight is a symmetric matrix, so the conjugate of the adjoint state goes back by the same flights.
        """
        densities = self._whole(densities)
        state, ends = np.zeros_like(self._held[0].orbitals), np.empty_like(densities)
        slopes, frame = np.zeros((len(self._times), *densities.shape[1:]), SINGLE), len(densities)
        for k in reversed(range(len(self._times))):
            orbitals, turn, end = self._stage(k)
            if end is not None:
                frame -= 1
                state += 2 * densities[frame] * _conjugate(orbitals)
                ends[frame] = end(densities[frame])
            state = unkicked(state, turn, orbitals, self._weights, slopes[k])
            state = self._flights[k - 1](state) if k else state
        fields = combine(impulses.kicks.T, slopes) + combine(self._rule.parity * impulses.ends.T, ends)
        return self._shared.outward(fields), self._shared.holding(_conjugate(state).astype(float))
