"""A model's first wave functions: formulas, and superpositions of eigenstates."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from ..errors import InputError
from ..lattice.lattice import Lattice
from ..lattice.orbitals.eigenstates import lowest_states
from ..lattice.potentials.formula import evaluate_on
from ..lattice.space.polynomials import combine
from ..parallel.backend import Array
from ..parallel.shell import Linear
from .model import GROUND_STATE, Model, Superposition

# Levels closer than this, in Hartree, are one degenerate shell.
DEGENERATE = 1e-7


def superposed(
    lattice: Lattice,
    potential: Array,
    wanted: Sequence[Superposition],
    warnings: list[str],
    project: Linear | None = None,
) -> list[Array]:
    """Complex, normalised states of T + v, within the range of `project`."""
    layout, used = lattice.layout, sorted({level for each in wanted for level in each.levels})
    # One more level shows whether the last is degenerate. Many electrons' ground state is spared that cost.
    count = min(used[-1] + 1 + (list(wanted) != [GROUND_STATE]), prod(layout.shape))
    energies, states = lowest_states(lattice, potential, count, project=project)
    if project is not None and layout.dot(part := project(states[used[-1]]), part) < 0.5:
        raise InputError(f"electrons.state: the grid is too small to have a level {used[-1]}")
    if shared := [level for level in used if (abs(energies - energies[level]) < DEGENERATE).sum() > 1]:
        warnings.append(f"level {shared[0]} is degenerate, so the initial state is one of many")
    # An eigensolver's signs are arbitrary. The overlap with a lopsided function fixes them on any number of ranks.
    axes = zip(lattice.coordinates(), lattice.grid.axes, strict=True)
    lopsided = np.exp(sum(8 * (x - axis.mean()) / np.ptp(axis) / np.sqrt(1 + k) for k, (x, axis) in enumerate(axes)))
    signs = np.where(layout.total(states * lopsided) < 0, -1, 1)
    shares = [
        np.array(each.amplitudes, complex) * signs[[*each.levels]] / np.linalg.norm(each.amplitudes) for each in wanted
    ]
    return [combine(share, states[[*each.levels]]) for share, each in zip(shares, wanted, strict=True)]


def given_orbitals(model: Model, lattice: Lattice, warnings: list[str]) -> Array:
    """The model's `orbitals`, complex and not yet normalised."""
    time, wanted = model.time[0], [each for each in model.orbitals if isinstance(each, Superposition)]
    found = iter(superposed(lattice, evaluate_on(lattice, model.initial, time), wanted, warnings) if wanted else [])
    return np.array(
        [
            next(found) if isinstance(each, Superposition) else evaluate_on(lattice, each, time, complex)
            for each in model.orbitals
        ]
    )
