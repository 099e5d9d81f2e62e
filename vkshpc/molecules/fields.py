"""A frame's Kohn-Sham potential as a few matrices and vectors, and its fields at any points.

With tau the Pauli kinetic energy density and e the local energy, each over its density (Ospadov, Ryabinkin and
Staroverov, J. Chem. Phys. 146, 084103),

    v_xc = v_hole + (tau - tau_s) + (e_s - e) + a smooth part.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..inversion.scales import RESOLVED_ERROR
from ..parallel.backend import Array
from .points import Flow, Points, over

# A Gaussian basis says nothing of the potential below this density, in electrons per bohr^3.
FAINT_DENSITY = 1e-7
# Below this density tau and e are those of the widest Gaussian. They fade there to their limit, where they cancel.
GAUSSIAN_TAIL = 1e-6
# The Kohn-Sham density may have a nodal surface where the true one has none, and tau_s a spike there. So the density
# that divides tau_s may fall short of the true one by at most this share.
SHORTFALL = 0.2


class Expansion(NamedTuple):
    """Of one spin channel. Matrices are kernels among the Gaussians, and vectors are for the auxiliary functions."""

    one_body: Array  # the wave function's density matrix
    kohn_sham: Array  # that of the orbitals, or zero if there is one orbital: the density's root, with the `phase`
    charge: Array  # the density matrix of all channels that makes v_hartree
    local: Array  # the four kernels of tau, e, tau_s and e_s
    phase: Array
    transverse: Array  # the three components of the velocity that no phase carries
    hole: Array  # beyond the scaled exchange hole
    smooth: Array
    constant: Array
    parts: Array  # the potentials that balance the kinetic stress, and the hole's force beyond its potential
    doubts: Array  # two samples of the potential's error: the method's, and the hole's from the `distortion`
    typical_doubt: Array
    distortion: Array  # the density's error from the basis, as a share of itself

    @classmethod
    def of(cls, points: Points, one_body: Array, **given: Array) -> "Expansion":
        """What is not given is zero."""
        size, none = len(one_body), np.zeros(points.auxiliary.size)
        zeros: dict[str, Array] = dict.fromkeys(cls._fields[1:], none) | dict.fromkeys(
            ("constant", "typical_doubt"), np.zeros(())
        )
        zeros |= {"kohn_sham": 0 * one_body, "charge": 0 * one_body.real, "local": np.zeros((4, size, size))}
        zeros["transverse"] = np.array([none] * 3)
        return cls(one_body, **zeros | dict.fromkeys(("parts", "doubts"), np.array([none, none])) | given)

    def stored(self) -> dict[str, Array]:
        """With the same types in every frame."""
        return {
            name: np.asarray(each, complex if name in self._fields[:2] else float)
            for name, each in self._asdict().items()
        }


def orbital_share(values: Array, own: Array, true: Array) -> Array:
    """A Kohn-Sham quantity over its `own` density, safe at nodal surfaces."""
    return over(values, np.maximum(own, (1 - SHORTFALL) * true))


def _trust(density: Array) -> Array:
    return np.asarray(density**2 / (density**2 + GAUSSIAN_TAIL**2))


class Fields:
    """Each is computed when it is first asked for. `electrons` are those of the channel."""

    def __init__(self, points: Points, expansion: Expansion, electrons: float, external: Callable[[], Array]) -> None:
        self._points, self.expansion, self._electrons, self._external = points, expansion, electrons, external

    def changed(self, **changes: Array) -> "Fields":
        """With other smooth parts or error bars. What does not depend on those is not computed again."""
        other = Fields(self._points, self.expansion._replace(**changes), self._electrons, self._external)
        kept = "flow", "pauli", "own_flow", "velocity", "v_hartree", "v_hole", "_kinetic", "v_local"
        vars(other).update({name: value for name, value in vars(self).items() if name in kept})
        return other

    @cached_property
    def flow(self) -> Flow:
        """The wave function's."""
        return self._points.flow(self.expansion.one_body)

    @cached_property
    def pauli(self) -> Array:
        return over(self._points.pauli(self.expansion.one_body, self.flow), self.flow.density)

    @cached_property
    def velocity(self) -> Array:
        """That of a lone orbital: the true one, less its transverse part."""
        if self.expansion.kohn_sham.any():
            return np.zeros_like(self.flow.current)
        return np.asarray(over(self.flow.current, self.flow.density) - self._points.smooth(self.expansion.transverse))

    @cached_property
    def own_flow(self) -> Flow:
        if (matrix := self.expansion.kohn_sham).any():
            return self._points.flow(matrix)
        return self.flow._replace(current=self.flow.density * self.velocity)

    @property
    def density(self) -> Array:
        return self.own_flow.density

    @property
    def current(self) -> Array:
        return self.own_flow.current

    @property
    def own_matrix(self) -> Array:
        """One with the Kohn-Sham density."""
        return self.expansion.kohn_sham if self.expansion.kohn_sham.any() else self.expansion.one_body

    @property
    def own_hartree(self) -> Array:
        return self._points.hartree(self.own_matrix)

    def coefficients(self) -> Array | None:
        """Of orbitals that have the Kohn-Sham density matrix, or None for a lone one. They need not be eigenstates."""
        if not self.expansion.kohn_sham.any():
            return None
        frame = self._points.gaussians.orthonormal()
        back = frame.T @ self._points.gaussians.overlap
        shares, vectors = np.linalg.eigh(back @ self.expansion.kohn_sham @ back.T)
        return np.asarray(frame @ vectors[:, shares > 0.5])

    def orbitals(self, coefficients: Array | None) -> Array:
        """Those with these columns, or else the lone one."""
        if coefficients is None:
            return (
                np.sqrt(self.density.clip(0) / self._electrons) * np.exp(1j * self._points.smooth(self.expansion.phase))
            )[None]
        parts = np.array([coefficients.real.T, coefficients.imag.T])
        real, imaginary = self._points.each(lambda patch: parts @ patch.functions[0], *parts.shape[:2])
        return np.asarray(real + 1j * imaginary)

    def _own_pauli(self, own: Array, own_flow: Flow, flow: Flow) -> Array:
        if not own.any():
            return np.asarray((self.velocity**2).sum(0) / 2)
        return orbital_share(self._points.pauli(own, own_flow), own_flow.density, flow.density)

    @cached_property
    def _kinetic(self) -> Array:
        return self.pauli - self._own_pauli(self.expansion.kohn_sham, self.own_flow, self.flow)

    @property
    def v_kinetic(self) -> Array:
        return self._kinetic * _trust(self.flow.density)

    @cached_property
    def v_local(self) -> Array:
        """The terms in tau and e. In a run with several orbitals they stay those of its first frame."""
        points, expansion, (true, energy, own, own_energy) = self._points, self.expansion, self.expansion.local
        if not true.any():
            return np.zeros(len(points.places))
        if np.array_equal(true, expansion.one_body.real) and np.array_equal(own, expansion.kohn_sham.real):
            local, flow, own_flow = self._kinetic, self.flow, self.own_flow
        else:
            flow, own_flow = points.flow(true), points.flow(own)
            local = over(points.pauli(true, flow), flow.density) - self._own_pauli(own, own_flow, flow)
        if energy.any():
            local = local + over(points.density(own_energy), own_flow.density)
            local = local - over(points.density(energy), flow.density)
        return local * _trust(flow.density)

    @cached_property
    def v_hole(self) -> Array:
        return self._points.exchange_hole(self.expansion.one_body) + self._points.smooth(self.expansion.hole)

    @cached_property
    def v_xc(self) -> Array:
        return self.v_hole + self.v_local + self._points.smooth(self.expansion.smooth) + self.expansion.constant

    @property
    def v_response(self) -> Array:
        return self.v_xc - self.v_hole - self.v_kinetic

    @cached_property
    def v_hartree(self) -> Array:
        return self._points.hartree(self.expansion.charge)

    @cached_property
    def v_ext(self) -> Array:
        return self._external()

    @property
    def v_ks(self) -> Array:
        return self.v_ext + self.v_hartree + self.v_xc

    @cached_property
    def v_x(self) -> Array:
        """For one orbital."""
        own = self.expansion.one_body.real
        hartree = self.v_hartree if np.array_equal(own, self.expansion.charge) else self._points.hartree(own)
        return -hartree / self._electrons

    @property
    def v_c(self) -> Array:
        return self.v_xc - self.v_x

    @property
    def v_c_kinetic(self) -> Array:
        return self._points.smooth(self.expansion.parts[0])

    @property
    def v_xc_interaction(self) -> Array:
        return self.v_hole + self._points.smooth(self.expansion.parts[1])

    @property
    def v_c_interaction(self) -> Array:
        return self.v_xc_interaction - self.v_x

    @cached_property
    def v_ks_error(self) -> Array:
        """A sample passes through zero where the error does not, so its typical size is added everywhere."""
        *doubts, distortion = self._points.smooth(np.vstack([self.expansion.doubts, self.expansion.distortion]))
        tails = (RESOLVED_ERROR * np.sqrt(FAINT_DENSITY / self.flow.density.clip(FAINT_DENSITY**2))).clip(max=1)
        # v_kinetic goes as the square of the orbitals' slopes.
        kinetic = self._kinetic * np.hypot(2 * distortion, 1 - _trust(self.flow.density))
        squares = np.square([*doubts, kinetic, tails]).sum(0) + self.expansion.typical_doubt**2
        return np.asarray(np.sqrt(squares))

    @property
    def resolved(self) -> Array:
        return self.v_ks_error <= RESOLVED_ERROR
