"""The wave function of a molecule in a Gaussian basis. PySCF does the chemistry.

A state is an array of amplitudes. All matrices are among the `orbitals`, which are orthonormal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import comb
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError, SolverError
from ..extras import extra
from ..molecules.pairs import Matrices, by_channel
from ..molecules.quadrature import Quadrature
from ..parallel.backend import Array
from .model import MoleculeModel

# The error that a step of the integrator may add to the state. A step is no longer than the second, in atomic units,
# so that it cannot pass over a pulse.
STEP_ERROR, LONGEST_STRIDE = 1e-8, 0.25


def converged(solver: Any, what: str) -> Any:
    if not np.all(solver.converged):
        raise SolverError(f"PySCF's {what} does not converge for this molecule")
    return solver


class WaveFunction(ABC):
    """`field` is the matrix of the field in which the first state is found, among the Gaussians."""

    moves: ClassVar[bool] = True
    orbitals: Array

    def __init__(self, model: MoleculeModel, points: Quadrature) -> None:
        self.model, self.points, self.team = model, points, points.team
        self.notes: list[str] = []

    @classmethod
    @abstractmethod
    def bytes_for(cls, model: MoleculeModel) -> float:
        """Roughly the memory that a rank needs."""

    def on_root(self, action: Callable[[], Any]) -> Any:
        return self.team.on_root(action, lambda error: SolverError(f"PySCF has failed: {error!r}"))

    def mean_field(self, field: Array) -> Any:
        """Call it on one rank."""
        scf, molecule = extra("pyscf.scf"), self.model.molecule
        found = (scf.uhf.UHF if molecule.spin else scf.hf.RHF)(molecule).set(
            conv_tol=1e-12, conv_tol_grad=1e-7, chkfile=None
        )
        found.get_hcore = lambda *_: self.points.gaussians.core + field
        if self.points.orthonormal.shape[1] < molecule.nao:
            found = scf.addons.remove_linear_dep_(found)
        return found if found.run().converged else found.newton().run()

    def use(self, orbitals: Array) -> None:
        """Set the orbitals, which a resumed run takes from its checkpoint."""
        self.orbitals, self.core = orbitals, orbitals.T @ self.points.gaussians.core @ orbitals

    @abstractmethod
    def start(self, field: Array) -> tuple[Array, float]:
        """The first state and its energy, without the nuclei's repulsion. It also sets the orbitals."""

    @abstractmethod
    def matrices(self, state: Array) -> Sequence[Matrices]: ...

    def force(self, core: Array, state: Array) -> Array:
        """i d state / dt, without the part that only turns its phase."""
        raise AssertionError("this wave function does not move")

    def advanced(self, state: Array, field: Callable[[float], Array], start: float, end: float) -> Array:
        from scipy.integrate import solve_ivp

        def rate(time: float, flat: Array) -> Array:
            self.team.pulse()
            core = self.core + self.orbitals.T @ field(time) @ self.orbitals
            return -1j * self.force(core, flat.reshape(state.shape)).ravel()

        error, stride = STEP_ERROR / np.sqrt(state.size), (end - start) / np.ceil((end - start) / LONGEST_STRIDE)
        options = {"rtol": STEP_ERROR, "atol": error, "max_step": LONGEST_STRIDE, "first_step": stride}
        if not (found := solve_ivp(rate, (start, end), state.ravel() + 0j, "DOP853", **options)).success:
            raise SolverError(f"the wave function cannot be propagated beyond t = {found.t[-1]:g}: {found.message}")
        return np.asarray(self.team.agreed(np.asarray, found.y[:, -1].reshape(state.shape)))


class HartreeFock(WaveFunction):
    """A state has the occupied orbitals of each channel as columns. An open shell is unrestricted."""

    @classmethod
    def bytes_for(cls, model: MoleculeModel) -> float:
        return 8.0 * 100 * model.gaussians.size**2

    def start(self, field: Array) -> tuple[Array, float]:
        self.use(self.points.orthonormal)

        def solved() -> tuple[Array, float]:
            found = converged(self.mean_field(field), "Hartree-Fock")
            channels = np.reshape(found.mo_coeff, (-1, *np.shape(found.mo_coeff)[-2:]))
            occupied = np.hstack([each[:, :count] for each, count in zip(channels, self.model.counts, strict=False)])
            return self.orbitals.T @ self.points.gaussians.overlap @ occupied, found.e_tot - found.energy_nuc()

        state, energy = self.on_root(solved)
        return state, energy

    def _channels(self, state: Array) -> list[Array]:
        return np.split(state, np.cumsum(self.model.counts)[:-1], axis=1)

    def matrices(self, state: Array) -> Sequence[Matrices]:
        return [Matrices(self.model.filling * each @ each.conj().T) for each in self._channels(state)]

    def force(self, core: Array, state: Array) -> Array:
        matrices = self.orbitals @ np.array([each.one for each in self.matrices(state)]) @ self.orbitals.T
        coulomb, exchange = self.points.mean_field.get_jk(dm=matrices, hermi=0)
        focks = core + self.orbitals.T @ (coulomb.sum(0).real - exchange / self.model.filling) @ self.orbitals
        images = [(each, fock @ each) for fock, each in zip(focks, self._channels(state), strict=True)]
        return np.hstack([image - each @ (each.conj().T @ image) for each, image in images])


class CoupledCluster(WaveFunction):
    """CCSD, with the density matrices of its Lagrangian at fixed orbitals. Its state is only a placeholder."""

    moves = False

    @classmethod
    def bytes_for(cls, model: MoleculeModel) -> float:
        return 8.0 * 5 * len(model.counts) ** 1.5 * model.gaussians.size**4

    def start(self, field: Array) -> tuple[Array, float]:
        def solved() -> tuple[Array, list[Matrices], float]:
            first = converged(self.mean_field(field), "Hartree-Fock")
            found = extra("pyscf.cc").CCSD(first).set(conv_tol=1e-9, conv_tol_normt=1e-6, max_cycle=200)
            converged(found.run(), "CCSD").solve_lambda()
            if not found.converged_lambda:
                raise SolverError("PySCF's equations for the density matrices of CCSD do not converge")
            overlap, energy = self.points.gaussians.overlap, found.e_tot - first.energy_nuc()
            return *by_channel(overlap, np.array(first.mo_coeff), found.make_rdm1(), found.make_rdm2()), energy

        orbitals, self._matrices, energy = self.on_root(solved)
        self.use(orbitals)
        return np.ones(1), energy

    def matrices(self, state: Array) -> Sequence[Matrices]:
        return self._matrices


def determinants(model: MoleculeModel) -> int:
    up, down = model.molecule.nelec
    return comb(model.gaussians.size, up) * comb(model.gaussians.size, down)


def check_levels(model: MoleculeModel, found: int) -> None:
    if (highest := max(model.state.levels)) >= found:
        raise InputError(f"electrons.state: the basis is too small to have a level {highest}")
