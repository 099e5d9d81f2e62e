"""A few interacting electrons, as one wave function on the product of their grids."""

from functools import partial
from itertools import combinations
from math import prod

import numpy as np

from ..basis.algebra import from_complex, to_complex, with_phase
from ..errors import InputError, VkshpcError
from ..hamiltonian.hamiltonian import Hamiltonian, hamiltonian_on
from ..orbitals.densities import Motion, motion_of
from ..parallel.backend import Array
from ..parallel.vectors import Permutation
from ..potentials.formula import evaluate_on
from ..potentials.interaction import pair_potential
from ..space.grid import Grid
from .model import GROUND_STATE, SPIN_STATES, Model
from .starts import given_orbitals, superposed
from .system import FirstState, System, basis_size

# Real fields that the eigensolver and the exchanges hold, beside the Krylov basis.
WORK_FIELDS = 70


class InteractingElectrons(System):
    """The layout never splits the last electron's axes, so its kinetic energy and density are local.

    Exchange symmetry then gives those of the others.
    """

    def __init__(self, model: Model, hamiltonian: Hamiltonian) -> None:
        assert model.spin is not None
        self._count, self._sign, _ = SPIN_STATES[model.spin]
        team, dimension, points = hamiltonian.team, hamiltonian.space.dimension, prod(model.grid.shape)
        field_bytes = 8 * points**self._count / min(team.size, points)
        team.require_memory(
            (WORK_FIELDS + 2 * basis_size(2 * field_bytes)) * field_bytes + 32 * points**2,
            f"the model, with {self._count} electrons on {points} points,",
        )
        self._joint = hamiltonian_on(team, Grid(model.grid.axes * self._count, model.grid.kinetic))
        super().__init__(model, hamiltonian, self._joint.layout)
        self._axes = [range(k * dimension, (k + 1) * dimension) for k in range(self._count)]
        self._swaps = {pair: self._swap(*pair) for pair in combinations(range(self._count), 2)}
        coordinates = self._joint.space.coordinates()
        self._repulsion = np.zeros(self.layout.local_shape)
        for first, second in combinations(self._axes, 2):
            squares = sum((coordinates[a] - coordinates[b]) ** 2 for a, b in zip(first, second, strict=True))
            self._repulsion += pair_potential(model.interaction, np.sqrt(squares))

    def _swap(self, first: int, second: int) -> Permutation:
        order = list(self._axes)
        order[first], order[second] = order[second], order[first]
        return Permutation(self.layout, [axis for axes in order for axis in axes])

    def _sum_over_swaps(self, field: Array, electron: int) -> Array:
        """(1 +- sum of the swaps of `electron` with each earlier one) on a real field."""
        total = field
        for other in range(electron):
            swapped = self._swaps[other, electron](field)
            total = total + swapped if self._sign > 0 else total - swapped
        return total

    def symmetrised(self, field: Array) -> Array:
        """The projection on the spin state's exchange symmetry."""
        for electron in range(1, self._count):
            field = self._sum_over_swaps(field, electron) / (electron + 1)
        return field

    def _each_electron(self, one_body: Array) -> Array:
        """sum_k u(r_k). One electron's grid is tiny beside the wave function's, so it is gathered."""
        whole, indices = self.hamiltonian.layout.gather(one_body), self.layout.indices()
        return np.asarray(sum(whole[tuple(indices[axis] for axis in axes)] for axes in self._axes))

    def potential(self, one_body: Array) -> Array:
        """The share of the potential that `product` gives to each electron."""
        return (self._repulsion + self._each_electron(one_body)) / self._count

    def free_potential(self, one_body: Array) -> Array:
        return self._each_electron(one_body) / self._count

    def product(self, potential: Array, state: Array) -> Array:
        """The last electron's share of H, symmetrised, which also enforces the symmetry at each product."""
        product = self._joint.space.sum_along(self._joint.space.kinetic_matrices, state, self._axes[-1])
        product += potential * state
        for part in product[0]:
            for electron in range(1, self._count - 1):
                part[...] = self._sum_over_swaps(part, electron) / (electron + 1)
            part[...] = self._sum_over_swaps(part, self._count - 1)
        return product

    def motion(self, state: Array, potential: Array) -> Motion:
        joint = motion_of(self._joint.layout, partial(self.product, potential), state, np.full(1, float(self._count)))
        others = tuple(range(self._axes[-1].start))
        whole = self.hamiltonian.team.sum(np.array([field.sum(others) for field in joint]))
        return Motion(*whole[(slice(None), *self.hamiltonian.layout.block)])

    def _of_orbitals(self, warnings: list[str]) -> Array:
        """The symmetrised product of the model's orbitals, normalised."""
        orbitals = self.hamiltonian.layout.gather(given_orbitals(self.model, self.hamiltonian, warnings))
        indices, product = self.layout.indices(), np.ones((), complex)
        for orbital, axes in zip(orbitals, self._axes, strict=True):
            product = product * orbital[tuple(indices[axis] for axis in axes)] / (np.linalg.norm(orbital) + 1e-300)
        state = self.symmetrised(product.real) + 1j * self.symmetrised(product.imag)
        if (weight := self.layout.total(abs(state) ** 2)) < 1e-10:
            raise InputError(f"electrons.orbitals: their product has no {self.model.spin} part")
        return state / np.sqrt(weight)

    def start(self) -> FirstState:
        model, hamiltonian, time, points = self.model, self.hamiltonian, self.model.time[0], prod(self.model.grid.shape)
        warnings: list[str] = []
        potential = self.potential(evaluate_on(hamiltonian.space, model.initial, time))
        if model.orbitals:
            wave = self._of_orbitals(warnings)
        else:
            (wave,) = superposed(self._joint, self._count * potential, [model.state], warnings, self.symmetrised)
        state = from_complex((self.symmetrised(wave.real) + 1j * self.symmetrised(wave.imag))[None])
        state /= np.sqrt(self.layout.dot(state, state))
        rows = to_complex(state).reshape(wave.size // points, points)
        matrix = self._count * hamiltonian.team.sum(rows.T @ rows.conj())

        def natural_orbitals() -> tuple[Array, Array]:
            occupations, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
            return occupations[::-1], vectors.T[::-1][: len(model.occupations)]

        occupations, vectors = hamiltonian.team.on_root(natural_orbitals, lambda error: VkshpcError(str(error)))
        phase = evaluate_on(hamiltonian.space, model.phase, time)
        orbitals = from_complex(vectors.reshape(-1, *model.grid.shape)[(slice(None), *hamiltonian.layout.block)])
        # Outside the ground state a singlet's first natural orbital may have nodes that its density lacks.
        misleading = model.spin == "singlet" and (model.orbitals or model.state != GROUND_STATE)
        return FirstState(
            with_phase(state, self._each_electron(phase)),
            None if misleading else with_phase(orbitals, phase),
            self.layout.dot(state, self.product(potential, state)),
            occupations[occupations > 1e-15],
            warnings,
        )
