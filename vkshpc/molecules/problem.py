"""What stays the same throughout the inversion of a molecule, and what each frame of its wave function gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..basis.basis import GAP
from ..inversion.scales import SIGMAS
from ..inversion.settings import Settings
from ..parallel.backend import Array
from ..potentials.formula import SpaceTime
from .auxiliary import COLUMNS, DIAGONAL, ROWS
from .external import FieldMatrix
from .fields import Expansion, Fields, orbital_share
from .pairs import Reduced
from .points import Flow, over
from .quadrature import Quadrature
from .stiffness import Stiffness, Stiffnesses

# A root of the extended Koopmans theorem counts if its pole has this strength. Weaker ones are mostly the errors of
# tiny occupations.
STRONG_POLE = 0.05
# Natural orbitals with less than this occupation are left out of that theorem, and more if the state is not stationary.
UNOCCUPIED = 1e-6
# A density matrix that changes more slowly than this is that of an eigenstate, as closely as such are converged.
STILL = 1e-4
# The largest size of an eddy in the current, in bohr.
EDDY = 4.0


@dataclass(frozen=True)
class MoleculeData:
    """What a method is chosen from. `counts` are the orbitals of each channel, and `filling` their occupation."""

    time: Array
    first: int  # the frame at which the run starts
    counts: Sequence[int]
    filling: int
    has_pairs: bool  # whether a two-body density matrix was given
    at_rest: bool
    settings: Settings


class Molecule:
    """`read` gives the channels of a frame. `initial` is the field in which the run's first frame was made."""

    def __init__(
        self,
        data: MoleculeData,
        points: Quadrature,
        read: Callable[[int], list[Reduced]],
        fields: tuple[SpaceTime, SpaceTime],
        ionisation: float | None = None,
    ) -> None:
        self.data, self.points, self.team, self.ionisation = data, points, points.team, ionisation
        self.initial, self.external = (FieldMatrix(points, each) for each in fields)
        self.inverse = points.orthonormal @ points.orthonormal.T
        self.nuclei = points.gaussians.attraction_at(points.places, 0)
        self.read, self._stiffnesses = read, dict[int, Stiffnesses]()

    def sources(self, frame: int) -> list["Source"]:
        channels = self.read(frame)
        charge = np.sum([each.one_body.real for each in channels], 0)
        return [Source(self, frame, channel, each, charge) for channel, each in enumerate(channels)]

    @cached_property
    def laplacian(self) -> Stiffness:
        """K for a density of one."""
        return Stiffnesses(self.points, np.ones(len(self.points.places)))()

    def stiffness(self, channel: int, density: Array) -> Stiffness:
        if channel not in self._stiffnesses:
            self._stiffnesses[channel] = Stiffnesses(self.points, density)
        return self._stiffnesses[channel](density)

    def fields(self, channel: int, time: float, expansion: Expansion) -> Fields:
        electrons = self.data.counts[channel] * self.data.filling
        return Fields(self.points, expansion, electrons, lambda: self.nuclei + self.external.values(time))


class Source:
    """One spin channel of one frame of the wave function. `charge` is the density matrix of all channels."""

    def __init__(self, molecule: Molecule, frame: int, channel: int, reduced: Reduced, charge: Array) -> None:
        self._molecule, self._points, self.reduced, self.charge = molecule, molecule.points, reduced, charge
        self.channel, self.time, self.matrix = channel, float(molecule.data.time[frame]), reduced.one_body
        self._field = molecule.external if frame else molecule.initial
        #: Those of the wave function alone.
        self.fields = molecule.fields(
            channel, self.time, Expansion.of(self._points, self.matrix, hole=reduced.hole, charge=charge)
        )

    def expanded(self, **given: Array) -> Fields:
        """Of a potential with this frame's hole."""
        expansion = Expansion.of(self._points, self.matrix, hole=self.reduced.hole, **given)
        fields = self._molecule.fields(self.channel, self.time, expansion)
        fields.flow, fields.v_hole, fields.pauli = self.flow, self.fields.v_hole, self.fields.pauli
        return fields

    @property
    def flow(self) -> Flow:
        return self.fields.flow

    @cached_property
    def core(self) -> Array:
        """The Hamiltonian without the interaction."""
        return self._points.gaussians.core + self._field(self.time)

    @cached_property
    def fock(self) -> Array:
        """The generalised Fock matrix, F. Its Hermitian part is the local energy, and i dD/dt = F - F^H."""
        return np.asarray(self._molecule.inverse @ self.core @ self.matrix + self.reduced.fock)

    @property
    def energy(self) -> Array:
        return (self.fock + self.fock.T).real / 2

    @cached_property
    def energy_flow(self) -> Flow:
        return self._points.flow(self.energy)

    @cached_property
    def rate(self) -> Flow:
        """The time derivative of the `flow`."""
        return self._points.flow(-1j * (self.fock - self.fock.conj().T))

    @property
    def unrest(self) -> float:
        """The largest rate of change of the density matrix, or its imaginary part. It is zero for an eigenstate."""
        frame = self._points.gaussians.overlap @ self._points.orthonormal
        moving = frame.T @ np.array([self.fock - self.fock.conj().T, self.matrix.imag]) @ frame
        return float(self._points.team.max(np.linalg.norm(moving, 2, (1, 2)).max()))

    @property
    def is_still(self) -> bool:
        return self.unrest < STILL

    @cached_property
    def stiffness(self) -> Stiffness:
        return self._molecule.stiffness(self.channel, self.flow.density)

    @cached_property
    def phase(self) -> Array:
        """That whose gradient, times the density, is the current less its transverse part."""
        return self.stiffness.solve(self._points.moments(self.flow.current))

    @cached_property
    def mass(self) -> Array:
        """The integrals of the density times two of K's modes."""
        modes = self.stiffness.modes
        return np.asarray(modes.T @ self.stiffness.family.products(self.flow.density, slopes=False) @ modes)

    @cached_property
    def transverse(self) -> Array:
        """The velocity that the phase leaves, as far as it is smooth. At near-nodes, the sharper rest is the phase's.

        The velocity's curl is at most twice the Pauli energy beyond that of the flow. That bounds the result, and makes
        it zero for a single orbital.
        """
        points, modes, flow = self._points, self.stiffness.modes, self.flow
        left = (flow.current - flow.density * points.smooth_slope(self.phase)) * points.weights
        moments = modes.T @ points.summed(lambda patch: patch.auxiliary[0] @ left[:, patch.part].T, len(modes), 3)
        amplitudes = np.linalg.solve(self.mass, moments)
        size = np.sqrt(abs(np.vdot(amplitudes, moments)) / points.integral(flow.density))
        curl = 2 * abs(
            points.mean(self.fields.pauli - (over(flow.current, flow.density) ** 2).sum(0) / 2, flow.density)
        )
        return np.asarray(min(EDDY * curl / (size + 1e-300), 1) * modes @ amplitudes).T

    @cached_property
    def stress(self) -> Array:
        return self._points.stress(self.matrix, self.flow)

    def ionisation(self) -> float:
        """The least energy that removes an electron, by the extended Koopmans theorem (Day, Smith and Garrod)."""
        frame, least = (
            self._points.gaussians.overlap @ self._points.orthonormal,
            UNOCCUPIED + (SIGMAS * self.unrest) ** 2,
        )

        def lowest() -> float:
            shares, orbitals = np.linalg.eigh(frame.T @ self.matrix.real @ frame)
            kept = shares > min(least, shares[-self._molecule.data.counts[self.channel]] / 2)
            shares, orbitals = shares[kept], frame @ orbitals[:, kept]
            energies, mixing = np.linalg.eigh(orbitals.T @ self.energy @ orbitals / np.sqrt(np.outer(shares, shares)))
            strengths = shares @ mixing**2 / self._molecule.data.filling
            return float(-energies[strengths >= min(STRONG_POLE, strengths.max())].max())

        return self._points.team.agreed(lowest)

    def excess_stress(self, kohn_sham: Array, own: Flow, velocity: Array | None = None) -> Array:
        """The kinetic stress, less the Kohn-Sham one. A lone orbital has only its `velocity`."""
        density, stress = self.flow.density, self.stress
        if velocity is not None:
            stress = stress - density * velocity[ROWS] * velocity[COLUMNS]
        if kohn_sham.any():
            stress = stress - density * orbital_share(self._points.stress(kohn_sham, own), own.density, density)
        return stress

    def balancing(self, stress: Array, force: Array | float = 0.0) -> Array:
        """The potential that balances a stress, and the moments of a force."""
        return self.stiffness.solve(force - self._points.moments(stress))

    def unbalanced(self, fields: Fields) -> Array:
        """The potential that the two force balances would add to this one (van Leeuwen, Phys. Rev. Lett. 82, 3863).

        They say that div(n grad v_Hxc - f - div(S - S_s)) = 0, with the interaction's force f and the kinetic stress S.
        The force of the local terms is taken by parts, since they have no gradient at hand.
        """
        points, expansion, flow = self._points, fields.expansion, self.flow
        local = fields.v_local - points.mean(fields.v_local, flow.density)
        stress = self.excess_stress(expansion.kohn_sham, fields.own_flow, fields.velocity)
        stress = stress - np.outer(DIAGONAL, local * flow.density)
        return self.balancing(stress, self.reduced.force + points.moments(local * flow.slope)) - expansion.smooth

    def parts(self, fields: Fields) -> Array:
        """The potentials that balance the kinetic stress and the hole's force, each on its own."""
        stress = self.excess_stress(fields.expansion.kohn_sham, fields.own_flow, fields.velocity)
        return np.array([self.balancing(stress), self.stiffness.solve(self.reduced.force)])

    def distortion(self, fields: Fields) -> Array:
        """The share by which the density would change if the basis were complete, to first order.

        In a complete basis the local energy would equal the sum of its terms at each point. What it lacks of that acts
        as a potential, to which the density's root answers like an orbital whose first gap is GAP.
        """
        points, density = self._points, self.flow.density
        own = np.array_equal(fields.expansion.charge, self.charge)
        hartree = (fields if own else self.fields).v_hartree
        potential = self._molecule.nuclei + self._field.values(self.time) + hartree + self.fields.v_hole
        lacking: Array = points.curvature(self.matrix) + density * potential - self.energy_flow.density
        modes = self.stiffness.modes
        operator = modes.T @ self.stiffness.matrix @ modes / 2 + GAP * self.mass
        return np.asarray(-2 * modes @ np.linalg.solve(operator, points.moments(lacking) @ modes))

    def hole_change(self, distortion: Array) -> Array:
        """Of the hole's potential, if that is taken as the Hartree potential of the density scaled to one electron."""
        points, density = self._points, self.flow.density
        change = (values := points.smooth(distortion)) - points.mean(values, density)
        return -4 * np.pi * self._molecule.laplacian.solve(points.moments(change * density / points.integral(density)))

    def centred(self, coefficients: Array) -> tuple[Array, float]:
        """A smooth potential with a mean of zero over the electrons, and its typical size."""
        points, density = self._points, self.flow.density
        values, one = points.smooth(np.array([coefficients, points.constant]))
        return coefficients - points.mean(values, density) / points.mean(
            one, density
        ) * points.constant, points.typical(values, density)
