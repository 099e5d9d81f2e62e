"""Krylov propagation, for reference models, replay and the paper's scheme.

For a Hermitian H the short iterative Arnoldi method is the Lanczos recurrence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...parallel.backend import Array, logged
from ...parallel.layout import Layout
from ...parallel.shell import Linear

TOLERANCE = 1e-14
SHORT_BASIS = 24
GAUSS_POINTS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)

Hamiltonian = Callable[[Array, Array], Array]


class KrylovSpace:
    """A basis that gives exp(-i H t) c for t up to `reach`: the whole horizon, if `size` vectors suffice."""

    @logged("VksLanczos")
    def __init__(self, layout: Layout, hamiltonian: Linear, state: Array, horizon: float, size: int) -> None:
        self._norm = np.sqrt(layout.dot(state, state))
        self._basis = basis = np.empty((size, *state.shape))
        basis[0] = state / self._norm
        diagonal: list[float] = []
        coupling: list[float] = []
        for k in range(size):
            vector = hamiltonian(basis[k])
            if k:
                vector -= coupling[-1] * basis[k - 1]
            diagonal.append(layout.dot(basis[k], vector))
            vector -= diagonal[-1] * basis[k]
            coupling.append(np.sqrt(layout.dot(vector, vector)))
            self._couplings = np.array(coupling)
            if self._error(horizon) < TOLERANCE or k + 1 == size:
                break
            basis[k + 1] = vector / coupling[-1]
        self._energies, self._vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(coupling[:-1], -1))
        self.reach = horizon
        while self._error(self.reach) > TOLERANCE:
            self.reach *= 0.95

    def _error(self, time: float) -> float:
        """A bound on the error after `time`: the product of the couplings, times t^m / m!."""
        factors = self._couplings * time / np.arange(1, len(self._couplings) + 1)
        return float(np.exp(min(np.log(factors + 1e-300).sum(), 0.0)))

    def state(self, time: float) -> Array:
        # Expanding the change, not the state, keeps round-off from building up over short steps.
        weights = self._vectors @ (np.expm1(-1j * self._energies * time) * self._vectors[0])
        basis = self._basis[: len(weights)]
        flat = np.array([weights.real, weights.imag]) @ basis.reshape(len(basis), basis[0].size)
        result, turned = flat.reshape(2, *basis.shape[1:])
        result[:, 0] -= turned[:, 1]
        result[:, 1] += turned[:, 0]
        return np.asarray(self._norm * (result + basis[0]))


def states_at(
    layout: Layout, hamiltonian: Linear, state: Array, times: Sequence[float] | Array, size: int = SHORT_BASIS
) -> Iterator[Array]:
    """exp(-i H t) c at increasing positive times. One basis serves as many of them as it reaches."""
    origin, space = 0.0, KrylovSpace(layout, hamiltonian, state, times[-1], size)
    for time in times:
        while time - origin > space.reach:
            state, origin = space.state(space.reach), origin + space.reach
            del space
            space = KrylovSpace(layout, hamiltonian, state, times[-1] - origin, size)
        yield space.state(time - origin)


def evolve(layout: Layout, hamiltonian: Linear, orbitals: Array, time: float) -> Array:
    """exp(-i H t) c, for a batch of orbitals at a time."""
    result = np.empty_like(orbitals)
    for batch in layout.batches(len(orbitals), 2):
        (result[batch],) = states_at(layout, hamiltonian, orbitals[batch], [time])
    return result


def commutator_free_potentials(early: Array, late: Array) -> tuple[Array, Array]:
    """The constant potentials for the two halves of a fourth-order step, from v at its Gauss points."""
    mean, tilt = (early + late) / 2, (late - early) / np.sqrt(3)
    return mean - tilt, mean + tilt


def commutator_free_step(
    layout: Layout,
    hamiltonian: Hamiltonian,
    potential: Callable[[float], Array],
    orbitals: Array,
    time: float,
    step: float,
) -> Array:
    """A fourth-order step as two exponentials."""
    early, late = commutator_free_potentials(*(potential(time + step * point) for point in GAUSS_POINTS))
    orbitals = evolve(layout, lambda c: hamiltonian(early, c), orbitals, step / 2)
    return evolve(layout, lambda c: hamiltonian(late, c), orbitals, step / 2)
