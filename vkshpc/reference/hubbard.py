"""The Hubbard chain, solved among all the ways to place its electrons of each spin."""

from functools import partial
from itertools import combinations, pairwise
from math import comb, log10, prod

import numpy as np
from scipy.sparse import csr_matrix

from ..basis.algebra import from_complex, to_complex, with_phase
from ..errors import InputError, SolverError
from ..hamiltonian.eigenstates import DIRECT_SIZE
from ..hamiltonian.hamiltonian import Hamiltonian, hamiltonian_on
from ..orbitals.densities import Motion, motion_of
from ..parallel.backend import Array, SLEPc
from ..parallel.eigensolver import eigensolver, explicit, solved
from ..parallel.scramble import random_field
from ..parallel.shell import Linear, temporaries
from ..parallel.vectors import Field
from ..potentials.formula import evaluate_on
from ..space.banded import Matrix
from ..space.grid import Grid
from .measurement import histogram
from .model import Model
from .starts import levels_needed, superpositions
from .system import FirstState, System, basis_size

# Real fields that the eigensolver holds, beside the Krylov basis.
EIGENSOLVER_FIELDS = 40


def placements(sites: int, count: int) -> Array:
    """A row of occupations for each way to place electrons of one spin."""
    rows = [np.isin(range(sites), taken) for taken in combinations(range(sites), count)]
    return np.array(rows, int).reshape(-1, sites)


def annihilators(sites: int, count: int) -> list[Matrix]:
    """For each site, the matrix that takes an electron from it. Its sign counts the electrons to the left."""
    before, after = placements(sites, count), placements(sites, count - 1)
    signs, row_of = (-1.0) ** (before.cumsum(1) - before), {each.tobytes(): row for row, each in enumerate(after)}
    matrices = []
    for site in range(sites):
        (columns,) = np.nonzero(before[:, site])
        rows = [row_of[each.tobytes()] for each in before[columns] * (np.arange(sites) != site)]
        matrices.append(csr_matrix((signs[columns, site], (rows, columns)), (len(after), len(before))))
    return matrices


class HubbardChain(System):
    """H = -J sum (c*_i c_j over neighbours and spins) + sum v n + U sum n_up n_down.

    The wave function is a field with one axis for the placements of each spin. Spin up takes an odd electron.
    """

    def __init__(self, model: Model, hamiltonian: Hamiltonian) -> None:
        (sites,), self._count, team = model.grid.shape, round(model.occupations.sum()), hamiltonian.team
        counts = -(-self._count // 2), self._count // 2
        shape = [comb(sites, count) for count in counts]
        if prod(shape) > 2**63:
            raise InputError(
                f"electrons.count: {self._count} electrons on {sites} sites have 1e{log10(prod(shape)):.0f} "
                "placements, which no machine holds"
            )
        field_bytes = 8 * prod(shape) / min(team.size, shape[0])
        team.require_memory(
            (EIGENSOLVER_FIELDS + 2 * basis_size(2 * field_bytes)) * field_bytes
            + 32 * prod(shape)
            + 8 * shape[0] * 3 * (shape[0] + sites),
            f"the model, with {self._count} electrons on {sites} sites,",
        )
        self._joint = hamiltonian_on(team, Grid(tuple(np.arange(float(size)) for size in shape), "fd3"))
        super().__init__(model, hamiltonian, self._joint.layout)
        self._annihilators = [annihilators(sites, count) for count in counts]
        hops = [sum((a.T @ b).toarray() for a, b in pairwise(each)) for each in self._annihilators]
        self._hops = [hamiltonian.line_matrix[0, 1] * np.add(each, np.transpose(each)) for each in hops]
        self._own = [placements(sites, count)[part] for count, part in zip(counts, self.layout.block, strict=True)]
        self._repulsion = model.interaction.strength * (self._own[0] @ self._own[1].T)

    def free_potential(self, one_body: Array) -> Array:
        whole = self.hamiltonian.layout.gather(one_body)
        return np.add.outer(self._own[0] @ whole, self._own[1] @ whole)

    def potential(self, one_body: Array) -> Array:
        return self._repulsion + self.free_potential(one_body)

    def product(self, potential: Array, state: Array) -> Array:
        return self._joint.space.sum_along(self._hops, state) + potential * state

    def _on_sites(self, chances: Array) -> Array:
        """From stacked weights on this rank's placements to occupations."""
        whole = self.hamiltonian.team.sum(chances.sum(-1) @ self._own[0] + chances.sum(-2) @ self._own[1])
        return whole[(..., *self.hamiltonian.layout.block)]

    def motion(self, state: Array, potential: Array) -> Motion:
        joint = motion_of(self._joint.layout, partial(self.product, potential), state, np.ones(1))
        return Motion(*self._on_sites(np.array(joint)))

    @property
    def positions(self) -> int:
        return self.model.shots * self._count

    def measured(self, state: Array, density: Array, seed: list[int]) -> Array:
        """Each shot reads all sites at once, as a quantum computer does."""
        return self._on_sites(histogram(self.layout, (state[0] ** 2).sum(0), self.model.shots, seed))

    def _lowest(self, product: Linear, count: int) -> tuple[Array, Array]:
        layout, size = self.layout, prod(self.layout.shape)
        if size <= max(DIRECT_SIZE, 8 * count):
            energies, vectors = layout.team.eigh(explicit(layout, product, np.arange(size)))
            return energies[:count], vectors.T[:count].reshape(count, *layout.shape)[(slice(None), *layout.block)]
        with temporaries() as keep:
            solver = eigensolver(layout, product, SLEPc.EPS.Which.SMALLEST_REAL, count, keep)
            solver.setTolerances(1e-13)
            solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
            solver.setInitialSpace([keep(Field(layout)).assign(random_field(layout, 0))])
            energies, states = solved(layout, solver, count)
        misses = [product(state) - energy * state for energy, state in zip(energies, states, strict=True)]
        if not (residual := max(np.sqrt(layout.dot(miss, miss)) for miss in misses)) < 1e-8:
            raise SolverError(f"SLEPc's eigenstates have a residual of {residual:.1e}; lower -eps_tol")
        return energies, states

    def _natural_occupations(self, state: Array) -> Array:
        wave, matrix = to_complex(self.layout.gather(state))[0], np.zeros(2 * self.model.grid.shape, complex)
        for matrices, rows in zip(self._annihilators, (wave, wave.T), strict=True):
            rests = np.array([(each @ rows).ravel() for each in matrices])
            matrix += rests.conj() @ rests.T
        return np.linalg.eigvalsh(matrix)[::-1]

    def start(self) -> FirstState:
        model, hamiltonian, time, warnings = self.model, self.hamiltonian, self.model.time[0], list[str]()
        if (highest := max(model.state.levels)) >= (size := prod(self.layout.shape)):
            raise InputError(f"electrons.state: the chain is too short to have a level {highest}")
        product = partial(self.product, self.potential(evaluate_on(hamiltonian.space, model.initial, time)))
        levels = self._lowest(product, levels_needed([model.state], size))
        state = from_complex(np.array(superpositions(self.layout, *levels, [model.state], warnings)))
        energy, natural = self.layout.dot(state, product(state)), self._natural_occupations(state)
        state = with_phase(state, self.free_potential(evaluate_on(hamiltonian.space, model.phase, time)))
        return FirstState(state, None, energy, natural[natural > 1e-15], warnings)
