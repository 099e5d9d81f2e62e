"""A model's first wave functions: formulas, and superpositions of eigenstates."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from ..basis.algebra import from_complex, inverse_root, mixed, overlaps
from ..errors import InputError
from ..hamiltonian.eigenstates import lowest_states
from ..hamiltonian.hamiltonian import Hamiltonian
from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..parallel.shell import Linear
from ..potentials.formula import evaluate_on
from ..space.polynomials import combine
from .model import GROUND_STATE, Model, Superposition

# Levels closer than this, in Hartree, are one degenerate shell.
DEGENERATE = 1e-7


def levels_needed(wanted: Sequence[Superposition], size: int) -> int:
    """One more level shows whether the last is degenerate. Many electrons' ground state is spared that cost."""
    return min(max(max(each.levels) for each in wanted) + 1 + (list(wanted) != [GROUND_STATE]), size)


def superpositions(
    layout: Layout, energies: Array, states: Array, wanted: Sequence[Superposition], warnings: list[str]
) -> list[Array]:
    """Complex and normalised, from real eigenstates."""
    used = sorted({level for each in wanted for level in each.levels})
    if shared := [level for level in used if (abs(energies - energies[level]) < DEGENERATE).sum() > 1]:
        warnings.append(f"level {shared[0]} is degenerate, so the initial state is one of many")
    # An eigensolver's signs are arbitrary. The overlap with a lopsided function fixes them on any number of ranks.
    axes = enumerate(zip(layout.indices(), layout.shape, strict=True))
    lopsided = np.exp(sum(8 * (index / max(size - 1, 1) - 0.5) / np.sqrt(1 + k) for k, (index, size) in axes))
    signs = np.where(layout.total(states * lopsided) < 0, -1, 1)
    shares = [
        np.array(each.amplitudes, complex) * signs[[*each.levels]] / np.linalg.norm(each.amplitudes) for each in wanted
    ]
    return [combine(share, states[[*each.levels]]) for share, each in zip(shares, wanted, strict=True)]


def superposed(
    hamiltonian: Hamiltonian,
    potential: Array,
    wanted: Sequence[Superposition],
    warnings: list[str],
    project: Linear | None = None,
) -> list[Array]:
    """Of the states of T + v, within the range of `project`."""
    layout, highest = hamiltonian.layout, max(max(each.levels) for each in wanted)
    energies, states = lowest_states(hamiltonian, potential, levels_needed(wanted, prod(layout.shape)), project=project)
    if highest >= len(states) or (project is not None and layout.dot(part := project(states[highest]), part) < 0.5):
        raise InputError(f"electrons.state: the grid is too small to have a level {highest}")
    return superpositions(layout, energies, states, wanted, warnings)


def given_orbitals(model: Model, hamiltonian: Hamiltonian, warnings: list[str]) -> Array:
    """The model's `orbitals`, complex and not yet normalised."""
    time, wanted = model.time[0], [each for each in model.orbitals if isinstance(each, Superposition)]
    value = partial(evaluate_on, hamiltonian.space, time=time)
    found = iter(superposed(hamiltonian, value(model.initial), wanted, warnings) if wanted else [])
    orbitals = (next(found) if isinstance(c, Superposition) else value(c, dtype=complex) for c in model.orbitals)
    return np.array([*orbitals])


def orthonormal_orbitals(model: Model, hamiltonian: Hamiltonian, warnings: list[str]) -> Array:
    """The orthonormal set that is nearest to the model's `orbitals`."""
    orbitals = from_complex(given_orbitals(model, hamiltonian, warnings))
    overlap = overlaps(hamiltonian.layout, orbitals)
    norms = np.diag(1 / np.sqrt(overlap.diagonal().real + 1e-300))
    overlap = norms @ overlap @ norms
    if hamiltonian.team.agreed(np.linalg.eigvalsh, overlap)[0] < 1e-10:
        raise InputError("electrons.orbitals: are linearly dependent, or one of them is zero")
    if (excess := abs(overlap - np.eye(len(overlap))).max()) > 1e-6:
        warnings.append(f"the orbitals overlap by up to {excess:.1e}, and were orthogonalised")
    return mixed(orbitals, norms @ hamiltonian.team.agreed(inverse_root, overlap))


def check_shells(energies: Array, occupations: Array, warnings: list[str]) -> None:
    """`energies` may have an empty level too."""
    filling = np.append(occupations, 0)[: len(energies)]
    if ((np.diff(energies) < DEGENERATE) & (np.diff(filling) != 0)).any():
        warnings.append("a degenerate shell is unevenly filled, so the initial state is one of many")
