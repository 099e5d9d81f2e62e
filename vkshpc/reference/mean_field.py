"""The self-consistent ground state of a functional, on a grid."""

from collections.abc import Callable, Sequence

import numpy as np

from ..basis.algebra import from_complex, with_phase
from ..errors import InputError, SolverError
from ..hamiltonian.eigenstates import Eigenproblem
from ..hamiltonian.hamiltonian import Hamiltonian
from ..inversion.anderson import Anderson
from ..parallel.backend import Array
from ..potentials.formula import evaluate_on
from ..space.polynomials import combine
from .model import GROUND_STATE, Model
from .self_consistent import MeanField
from .starts import check_shells, orthonormal_orbitals

MOST_CYCLES, MIXING = 160, 0.6
# In Hartree, as a mean over the electrons. What a ground state lacks of it shows as motion in a run from there.
CONVERGED, AT_REST = 1e-7, 1e-10


def densities_of(occupations: Sequence[Array], states: Sequence[Array]) -> Array:
    """One for each spin channel, in electrons a site, from its real states."""
    return np.array([combine(shares, each**2) for shares, each in zip(occupations, states, strict=True)])


def self_consistent_states(
    hamiltonian: Hamiltonian,
    potentials_of: Callable[[Sequence[Array]], Array],
    occupations: Sequence[Array],
    guesses: Sequence[Array],
    tolerance: float = CONVERGED,
) -> list[Array]:
    """The real states of each spin channel, from guesses at them. `potentials_of` takes such states."""
    layout, states, electrons = hamiltonian.layout, list(guesses), sum(each.sum() for each in occupations)
    densities, potentials, change = densities_of(occupations, states), potentials_of(states), 0.1
    accelerate = Anderson(8, np.sqrt(densities), hamiltonian.team)
    for _ in range(MOST_CYCLES):
        hamiltonian.team.pulse(f"mean field changes by {change:.1e}")
        for k, shares in enumerate(occupations):
            problem = Eigenproblem(hamiltonian, potentials[k], density=densities[k])
            states[k] = problem.some(len(shares), states[k], change / 30)[1]
        densities, step = densities_of(occupations, states), potentials_of(states) - potentials
        if (change := layout.dot(abs(step), densities) / electrons) < tolerance:
            return states
        potentials = accelerate(potentials, MIXING * step)
    raise SolverError(f"the mean field on the grid does not converge: it still changes by {change:.1e} Hartree")


def model_orbitals(model: Model, mean_field: MeanField, warnings: list[str]) -> Array:
    """A model's first Kohn-Sham orbitals: the given ones, or else the functional's ground state."""
    hamiltonian, time, occupations = mean_field.hamiltonian, float(model.time[0]), model.occupations
    if model.state != GROUND_STATE or (model.orbitals and len(model.orbitals) != len(occupations)):
        raise InputError(
            f"electrons.{'orbitals' if model.orbitals else 'state'}: many Kohn-Sham states have this one's density. "
            "Simulate and invert the model, and propagate its result"
        )
    initial = evaluate_on(hamiltonian.space, model.initial, time)

    def potentials_of(states: Sequence[Array]) -> Array:
        return initial + mean_field.response(time, mean_field.shared([from_complex(states[0])]), {})[0]

    if model.orbitals:
        orbitals = orthonormal_orbitals(model, hamiltonian, warnings)
    else:
        guess = Eigenproblem(hamiltonian, initial).lowest(len(occupations), None, 1e-4)[1]
        (states,) = self_consistent_states(hamiltonian, potentials_of, [occupations], [guess], AT_REST)
        problem = Eigenproblem(hamiltonian, potentials_of([states])[0], density=combine(occupations, states**2))
        energies = problem.some(len(states), states, CONVERGED)[0]
        check_shells(np.append(energies, problem.following(states)[0]), occupations, warnings)
        orbitals = from_complex(states)
    return with_phase(orbitals, evaluate_on(hamiltonian.space, model.phase, time))
