"""Electrons that do not interact: orbitals with occupations."""

from functools import partial
from math import prod

from ..basis.algebra import from_complex, with_phase
from ..hamiltonian.eigenstates import lowest_states
from ..hamiltonian.hamiltonian import Hamiltonian
from ..orbitals.densities import Motion, motion_of, real_product
from ..parallel.backend import Array
from ..potentials.formula import evaluate_on
from .model import Model
from .starts import check_shells, orthonormal_orbitals
from .system import FirstState, System, basis_size


class IndependentElectrons(System):
    def __init__(self, model: Model, hamiltonian: Hamiltonian) -> None:
        super().__init__(model, hamiltonian, hamiltonian.layout)
        state_bytes = 16 * len(model.occupations) * hamiltonian.layout.largest_block
        hamiltonian.team.require_memory((basis_size(state_bytes) + 12) * state_bytes, "the model")

    def start(self) -> FirstState:
        model, hamiltonian, time = self.model, self.hamiltonian, self.model.time[0]
        warnings: list[str] = []
        potential = evaluate_on(hamiltonian.space, model.initial, time)
        if model.orbitals:
            orbitals = orthonormal_orbitals(model, hamiltonian, warnings)
        else:
            count = len(model.occupations)
            energies, states = lowest_states(hamiltonian, potential, min(count + 1, prod(model.grid.shape)))
            check_shells(energies, model.occupations, warnings)
            orbitals = from_complex(states[:count])
        energy = self.layout.total(real_product(model.occupations, orbitals, hamiltonian(potential, orbitals)))
        orbitals = with_phase(orbitals, evaluate_on(hamiltonian.space, model.phase, time))
        return FirstState(orbitals, orbitals, float(energy), warnings=warnings)

    def potential(self, one_body: Array) -> Array:
        return one_body

    def product(self, potential: Array, state: Array) -> Array:
        return self.hamiltonian.generator(potential, state)

    def motion(self, state: Array, potential: Array) -> Motion:
        return motion_of(self.hamiltonian.layout, partial(self.product, potential), state, self.model.occupations)
