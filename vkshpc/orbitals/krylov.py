"""Krylov propagation, for reference models, replay and the paper's scheme.

This is the short iterative Arnoldi method. For a Hermitian H it is the Lanczos recurrence.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg import expm

from ..parallel.backend import Array, logged
from ..parallel.layout import Layout
from ..parallel.shell import Linear

TOLERANCE = 1e-14
SHORT_BASIS = 24
GAUSS_POINTS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


def _times_i(orbitals: Array) -> Array:
    return np.stack([-orbitals[:, 1], orbitals[:, 0]], 1)


class KrylovSpace:
    """A basis that gives exp(-i H t) c for t up to `reach`: the whole horizon, if `size` vectors suffice."""

    @logged("VksLanczos")
    def __init__(
        self, layout: Layout, hamiltonian: Linear, state: Array, horizon: float, size: int, hermitian: bool
    ) -> None:
        self._norm = np.sqrt(layout.dot(state, state))
        self._basis = basis = np.empty((size, *state.shape))
        basis[0] = state / self._norm
        projected = np.zeros((size + 1, size), float if hermitian else complex)
        for k in range(size):
            vector = hamiltonian(basis[k])
            if hermitian:
                if k:
                    vector -= projected[k, k - 1] * basis[k - 1]
                projected[k, k] = layout.dot(basis[k], vector)
                vector -= projected[k, k] * basis[k]
            else:
                for _ in range(2):  # Gram and Schmidt's method needs a second pass to reach round-off.
                    flat, turned = basis[: k + 1].reshape(k + 1, vector.size), _times_i(vector)
                    parts = layout.team.sum(flat @ np.array([vector, turned]).reshape(2, vector.size).T)
                    projected[: k + 1, k] += (shares := parts @ np.array([1, -1j]))
                    vector -= self._combined(shares)
            projected[k + 1, k] = coupling = np.sqrt(layout.dot(vector, vector))
            self._couplings = projected.diagonal(-1)[: k + 1].real
            if self._error(horizon) < TOLERANCE or k + 1 == size:
                break
            basis[k + 1] = vector / coupling
        self._projected = projected[: k + 1, : k + 1]
        self._spectrum = np.linalg.eigh(self._projected) if hermitian else None
        self.reach = horizon
        while self._error(self.reach) > TOLERANCE:
            self.reach *= 0.95

    def _error(self, time: float) -> float:
        """A bound on the error after `time`: the product of the couplings, times t^m / m!."""
        factors = self._couplings * time / np.arange(1, len(self._couplings) + 1)
        return float(np.exp(min(np.log(factors + 1e-300).sum(), 0.0)))

    def _combined(self, weights: Array) -> Array:
        basis = self._basis[: len(weights)]
        flat = np.array([weights.real, weights.imag]) @ basis.reshape(len(basis), basis[0].size)
        result, turned = flat.reshape(2, *basis.shape[1:])
        result[:, 0] -= turned[:, 1]
        result[:, 1] += turned[:, 0]
        return np.asarray(result)

    def state(self, time: float) -> Array:
        # Expanding the change, not the state, keeps round-off from building up over short steps.
        if self._spectrum is None:
            weights = expm(-1j * time * self._projected)[:, 0] - np.eye(len(self._projected))[0]
        else:
            energies, vectors = self._spectrum
            weights = vectors @ (np.expm1(-1j * energies * time) * vectors[0])
        return self._norm * (self._combined(weights) + self._basis[0])


def states_at(
    layout: Layout, hamiltonian: Linear, state: Array, times: Sequence[float] | Array, size: int, hermitian: bool
) -> Iterator[Array]:
    """exp(-i H t) c at increasing positive times. One basis serves as many of them as it reaches."""
    origin, space = 0.0, KrylovSpace(layout, hamiltonian, state, times[-1], size, hermitian)
    for time in times:
        while time - origin > space.reach:
            state, origin = space.state(space.reach), origin + space.reach
            del space
            space = KrylovSpace(layout, hamiltonian, state, times[-1] - origin, size, hermitian)
        yield space.state(time - origin)


def evolve(layout: Layout, hamiltonian: Linear, orbitals: Array, time: float, hermitian: bool = True) -> Array:
    """exp(-i H t) c, for a batch of orbitals at a time."""
    result = np.empty_like(orbitals)
    for batch in layout.batches(len(orbitals), 2):
        (result[batch],) = states_at(layout, hamiltonian, orbitals[batch], [time], SHORT_BASIS, hermitian)
    return result


def commutator_free_potentials(early: Array, late: Array) -> tuple[Array, Array]:
    """The constant potentials for the two halves of a fourth-order step, from v at its Gauss points."""
    mean, tilt = (early + late) / 2, (late - early) / np.sqrt(3)
    return mean - tilt, mean + tilt


def halves(function: Callable[[Array], Array], times: Array) -> Array:
    """Of functions of time: the constants for the first halves of the steps, and those for the second."""
    early, late = (function(times[:-1] + each * np.diff(times)) for each in GAUSS_POINTS)
    return np.array(commutator_free_potentials(early, late))


def commutator_free_step(
    layout: Layout,
    hamiltonian: Callable[[Array, Array], Array],
    potential: Callable[[float], Array],
    orbitals: Array,
    time: float,
    step: float,
    hermitian: bool = True,
) -> Array:
    """A fourth-order step as two exponentials."""
    early, late = commutator_free_potentials(*(potential(time + step * point) for point in GAUSS_POINTS))
    orbitals = evolve(layout, lambda c: hamiltonian(early, c), orbitals, step / 2, hermitian)
    return evolve(layout, lambda c: hamiltonian(late, c), orbitals, step / 2, hermitian)
