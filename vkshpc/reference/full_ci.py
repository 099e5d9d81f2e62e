"""Full configuration interaction: the exact states of a molecule within its basis, and their motion."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh

from ..extras import extra
from ..molecules.auxiliary import COLUMNS, ROWS
from ..molecules.pairs import Matrices, spin_channels
from ..parallel.backend import Array
from .chemistry import WaveFunction, check_levels, converged, determinants
from .model import GROUND_STATE, MoleculeModel

# Levels closer than this, in Hartree, are one shell. A field that is integrated on points splits one by less.
ONE_SHELL = 1e-6
# So many more levels are found than a superposition names, to complete a shell of d states.
SPARE_LEVELS = 4


class ExactStates(WaveFunction):
    @abstractmethod
    def eigenstates(self, core: Array, count: int) -> tuple[Array, Array]:
        """Up to so many of the lowest, with the model's spin. It is called on one rank."""

    @abstractmethod
    def transition(self, first: Array, second: Array) -> Array:
        """The one-body matrix between two real states."""

    @abstractmethod
    def product(self, core: Array, state: Array) -> Array: ...

    @cached_property
    def integrals(self) -> Array:
        ao2mo = extra("pyscf.ao2mo")
        return np.asarray(ao2mo.restore(1, ao2mo.full(self.model.molecule, self.orbitals), self.orbitals.shape[1]))

    def _probes(self) -> Array:
        """The density at the heaviest nucleus, the dipole along z, x and y, and the second moments about it."""
        gaussians, molecule = self.points.gaussians, self.model.molecule
        ((values,),) = gaussians.at(centre := gaussians.positions[[gaussians.charges.argmax()]], 0).swapaxes(1, 2)
        with molecule.with_common_origin(centre[0]):
            second = molecule.intor("int1e_rr").reshape(3, 3, len(values), -1)[ROWS, COLUMNS][::-1]
            probes = np.concatenate([np.outer(values, values)[None], molecule.intor("int1e_r")[[2, 0, 1]], second])
        return np.asarray(self.orbitals.T @ probes @ self.orbitals)

    def _oriented(self, energies: Array, states: Array) -> Array:
        """An eigensolver's signs are arbitrary, and so are its states within a shell. The probes fix both.

        A shell's first state has all of its transition from the ground state that the first probe can see, with a
        positive sign. Its next state has all that the next probe sees of the rest, and so on.
        """
        seen = np.tensordot([self.transition(states[0], each) for each in states], self._probes(), ((1, 2), (1, 2)))
        shells = np.append(0, np.cumsum(np.diff(energies) > ONE_SHELL))
        for shell in range(1, shells[-1] + 1):
            rows, members = np.empty((0, (shells == shell).sum())), shells == shell
            for probe in (*seen[members].T, *np.eye(members.sum())):
                if (norm := np.linalg.norm(rest := probe - rows.T @ (rows @ probe))) > np.sqrt(ONE_SHELL):
                    rows = np.vstack([rows, rest / norm])
            states[members] = np.tensordot(rows, states[members], 1)
        if shared := [level for level in self.model.state.levels if (shells == shells[level]).sum() > 1]:
            self.notes.append(f"level {shared[0]} is degenerate; its shell's states are those along z, x and y in turn")
        return states

    def start(self, field: Array) -> tuple[Array, float]:
        wanted = self.model.state

        def solved() -> tuple[Array, Array, float, list[str]]:
            orbitals = np.array(self.mean_field(field).mo_coeff)
            self.use(orbitals := orbitals if orbitals.ndim == 2 else orbitals[0])
            count = max(wanted.levels) + 1 + SPARE_LEVELS * (wanted.levels != GROUND_STATE.levels)
            energies, states = self.eigenstates(self.core + orbitals.T @ field @ orbitals, count)
            check_levels(self.model, len(energies))
            shares, levels = np.array(wanted.amplitudes) / np.linalg.norm(wanted.amplitudes), [*wanted.levels]
            state = np.tensordot(shares, self._oriented(energies, states)[levels], 1)
            return orbitals, np.real_if_close(state), abs(shares) ** 2 @ energies[levels], self.notes

        orbitals, state, energy, self.notes = self.on_root(solved)
        self.use(orbitals)
        return state, energy

    def force(self, core: Array, state: Array) -> Array:
        image = self.product(core, state)
        return np.asarray(image - np.vdot(state, image).real / np.vdot(state, state).real * state)


class Singlet(ExactStates):
    """Two electrons, whose state is a symmetric matrix. That is far quicker than the code for any number."""

    @classmethod
    def bytes_for(cls, model: MoleculeModel) -> float:
        return 8.0 * 8 * model.gaussians.size**4

    @cached_property
    def _repulsion(self) -> Array:
        size = self.orbitals.shape[1]
        return self.integrals.swapaxes(1, 2).reshape(size**2, size**2)

    def eigenstates(self, core: Array, count: int) -> tuple[Array, Array]:
        (rows, columns), one = np.triu_indices(len(core)), np.eye(len(core))
        whole = self.integrals.swapaxes(1, 2)[rows, columns]
        whole += core[rows, :, None] * one[columns, None] + one[rows, :, None] * core[columns, None]
        scale = np.where(rows == columns, 0.5, np.sqrt(0.5))
        matrix = 2 * (whole[:, rows, columns] + whole[:, columns, rows]) * np.outer(scale, scale)
        energies, vectors = eigh(matrix, subset_by_index=(0, min(count, len(matrix)) - 1))
        states = np.zeros((len(energies), *core.shape))
        states[:, rows, columns] = vectors.T * scale
        return energies, states + states.swapaxes(1, 2)

    def transition(self, first: Array, second: Array) -> Array:
        return 2 * first @ second

    def product(self, core: Array, state: Array) -> Array:
        repulsion = (self._repulsion @ np.ascontiguousarray(state).reshape(-1, 1).view(float)).view(complex)
        return np.asarray(core @ state + state @ core + repulsion.reshape(state.shape))

    def matrices(self, state: Array) -> Sequence[Matrices]:
        state = state / np.linalg.norm(state)
        return [Matrices(2 * state @ state.conj().T, np.einsum("pr,qs->pqrs", 2 * state.conj(), state))]


class FullCI(ExactStates):
    """PySCF's code is real, so two ranks share the real and the imaginary part."""

    @classmethod
    def bytes_for(cls, model: MoleculeModel) -> float:
        vectors = 60 + 30 * (max(model.state.levels) + SPARE_LEVELS) * (model.state != GROUND_STATE)
        return 8.0 * (vectors * min(determinants(model), 10**300) + 16 * len(model.counts) * model.gaussians.size**4)

    @property
    def _sizes(self) -> tuple[int, tuple[int, int]]:
        return self.orbitals.shape[1], self.model.molecule.nelec

    @cached_property
    def _code(self) -> Any:
        """For a singlet, one that uses the symmetry between the spins."""
        return extra(f"pyscf.fci.direct_spin{int(bool(self.model.molecule.spin))}")

    def eigenstates(self, core: Array, count: int) -> tuple[Array, Array]:
        molecule, spin = self.model.molecule, self.model.molecule.spin / 2
        solver = extra("pyscf.fci.addons").fix_spin_(self._code.FCI(molecule), shift=0.5, ss=spin * (spin + 1))
        solver.set(conv_tol=1e-12, max_cycle=500, davidson_only=True, lindep=1e-16)
        energies, states = solver.kernel(
            core, self.integrals, *self._sizes, nroots=min(count, determinants(self.model))
        )
        states = np.array(states if np.ndim(energies) else [states])
        converged(solver, "full CI")
        own = [abs(solver.spin_square(each, *self._sizes)[0] - spin * (spin + 1)) < 0.01 for each in states]
        return np.atleast_1d(energies)[own], states[own]

    def transition(self, first: Array, second: Array) -> Array:
        return np.asarray(extra("pyscf.fci.direct_spin1").trans_rdm1(first, second, *self._sizes))

    def _shared(self, work: Callable[[int], Array], like: Array) -> list[Array]:
        """Two pieces of work, on up to two ranks."""
        own = [work(k) if k % self.team.size == self.team.rank else 0 * like for k in range(2)]
        return [self.team.sum(each) for each in own]

    def product(self, core: Array, state: Array) -> Array:
        operator, parts = self._code.absorb_h1e(core, self.integrals, *self._sizes, 0.5), (state.real, state.imag)
        real, imaginary = self._shared(
            lambda k: np.asarray(self._code.contract_2e(operator, parts[k].copy(), *self._sizes)), parts[0]
        )
        return real + 1j * imaginary

    def _between(self, bra: Array, ket: Array) -> Array:
        """The two-body matrices of the channels."""
        code, given = extra("pyscf.fci.direct_spin1"), (bra.copy(), ket.copy(), *self._sizes)
        if not self.model.molecule.spin:
            return np.asarray(code.trans_rdm12(*given)[1][None])
        same_up, unlike, _, same_down = code.trans_rdm12s(*given)[1]
        return np.array(spin_channels(same_up, unlike, same_down)[: len(self.model.counts)])

    def matrices(self, state: Array) -> Sequence[Matrices]:
        """For a + i b, the matrices <a|a + b> + <b|b - a> have the real part as their symmetric part."""
        a, b = (part / np.linalg.norm(state) for part in (state.real, state.imag))
        if b.any():
            pairs, like = ((a, a + b), (b, b - a)), np.zeros((len(self.model.counts), *[self._sizes[0]] * 4))
            mixed = np.add(*self._shared(lambda k: self._between(*pairs[k]), like))
            twos = (1 + 1j) / 2 * mixed + (1 - 1j) / 2 * mixed.transpose(0, 2, 1, 4, 3)
        else:
            twos = self._between(a, a)
        return [Matrices(np.einsum("pqrr->qp", two) / (self.model.molecule.nelectron - 1), two) for two in twos]
