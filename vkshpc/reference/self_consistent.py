"""Kohn-Sham orbitals that move under a functional's own potential.

It is a predictor-corrector method of fourth order, like Adams's. A Magnus step takes v_H + v_xc from the cubic through
its last four values. The functional is then evaluated once, and what the cubic has missed is applied as a phase. That
leaves the density as it is. So the functional sees each time once, with its final density, and may keep a history.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..functionals.protocol import Electrons, Functional, Instant
from ..inversion.problem import STABLE_PHASE, step_towards
from ..inversion.scales import ENOUGH
from ..orbitals.densities import current_of
from ..orbitals.orbitals import Orbitals
from ..parallel.backend import Array
from ..potentials.pulses import Watch
from ..space.polynomials import combine, extrapolation, moments, step_weights

ORDER = 4
# A step is halved if the cubic misses the potential by this many Hartree, as a root mean square over the electrons.
MISS = 1e-6
# It is doubled if that would still leave the miss at half of this bound.
EASY = MISS / 2 ** (ORDER + 1)
# The shortest step, over the longest. The first ones lack history, and so are as short as the square of this.
SHORTEST = 1 / 64


class MeanFieldState(NamedTuple):
    """`potentials` holds, at each of `times`, v_ext and then v_H + v_xc of each channel. The newest comes first.

    `phase_error` adds up the corrections, in radians. It is an upper estimate of the orbitals' error.
    """

    times: tuple[float, ...]
    potentials: Array
    orbitals: Sequence[Orbitals]
    memory: dict[str, Any]
    wanted_step: float
    phase_error: float = 0.0


class MeanField:
    """A `step` that is given stays fixed once the first ones have grown to it, unless the `watch` finds a pulse."""

    def __init__(
        self,
        electrons: Electrons,
        functional: Functional,
        external: Callable[[float], Array],
        step: float | None,
        watch: Watch | None = None,
    ) -> None:
        self.electrons, self.hamiltonian, self._layout = electrons, electrons.hamiltonian, electrons.hamiltonian.layout
        self._functional, self._external, self._adapts = functional, external, step is None
        self._watch = watch
        self._longest = step or STABLE_PHASE / self.hamiltonian.kinetic_limit

    def shared(self, orbitals: Sequence[Array]) -> list[Orbitals]:
        return [Orbitals(self.hamiltonian, *pair) for pair in zip(orbitals, self.electrons.occupations, strict=True)]

    def response(self, time: float, orbitals: Sequence[Orbitals], memory: dict[str, Any]) -> tuple[Array, Array]:
        """v_H + v_xc of each channel, and its density."""
        densities = np.array([each.density() for each in orbitals])
        current = partial(current_of, self.hamiltonian.space)

        def blocks() -> list[Array]:
            return [each.ungrouped() for each in orbitals]

        def currents() -> Array:
            return np.array(list(map(current, blocks(), self.electrons.occupations)))

        v_xc = self._functional(Instant(time, densities, blocks, currents, memory))
        return v_xc + self.electrons.hartree(densities.sum(0)), densities

    def begin(self, time: float, orbitals: Sequence[Array]) -> MeanFieldState:
        shared, memory = self.shared(orbitals), dict[str, Any]()
        potentials = np.array([[self._external(time), *self.response(time, shared, memory)[0]]])
        return MeanFieldState((time,), potentials, shared, memory, SHORTEST**2 * self._longest)

    def _size(self, misses: Array, densities: Array) -> float:
        """The root mean square over the electrons, without each channel's constant."""
        counts, sums, squares = self._layout.total(np.array([densities, densities * misses, densities * misses**2]))
        return float(np.sqrt(max((squares - sums**2 / counts).sum(), 0) / counts.sum()))

    def _next_step(self, state: MeanFieldState, length: float, miss: float) -> float:
        if not self._adapts or len(state.times) < ORDER or miss < EASY or length < SHORTEST * self._longest:
            return min(2 * length, self._longest)
        return min(state.wanted_step, 2 * length) if miss < MISS else max(length / 2, SHORTEST * self._longest)

    def step(self, state: MeanFieldState, end: float) -> MeanFieldState:
        """The next state, no later than `end`."""
        start, shape = state.times[0], self._layout.local_shape
        time = step_towards(start, end, state.wanted_step)
        while self._watch and sum(self._watch.errors(start, time)) > MISS * self._longest * ENOUGH:
            time = (start + time) / 2
        length, times = time - start, (time, *state.times)
        guess, weights = combine(extrapolation(state.times, time), state.potentials), step_weights(times)
        inner = combine(weights, np.concatenate([guess[None, 1:], state.potentials[:, 1:]]))
        outer = moments(lambda at: self._external(at[0]).reshape(1, self._layout.local_size), np.array([start, time]))
        means, tilts = inner + outer.reshape(2, 1, *shape)
        moved = [each.propagated(means[k], tilts[k], length) for k, each in enumerate(state.orbitals)]
        response, densities = self.response(time, moved, state.memory)
        potentials = np.array([self._external(time), *response])
        misses, share = potentials - guess, length * weights[0, 0]
        turned = [each.phased(-share * miss) for each, miss in zip(moved, misses[1:], strict=True)]
        own, external = self._size(misses[1:], densities), self._size(misses[:1], densities)
        history = np.concatenate([potentials[None], state.potentials[: ORDER - 1]])
        wanted = self._next_step(state, length, own + external)
        return MeanFieldState(times[:ORDER], history, turned, state.memory, wanted, state.phase_error + share * own)
