"""A pure state with the density of a shell whose electrons sit in distant wells."""

import numpy as np

from ...basis.algebra import squared
from ...parallel.backend import Array
from ...space.polynomials import combine
from .levels import BlockLevels, sharing_of


def _spread_out(filling: Array, shares: Array) -> Array:
    """Orthonormal mixtures of the levels, one a row, that with `filling` give each level its share.

    Each plane rotation settles one level, between a fuller and an emptier one (the Schur-Horn theorem).
    """
    rotation, held = np.eye(len(filling)), filling.copy()
    for _ in filling:
        over, under = np.flatnonzero(held > shares + 1e-12), np.flatnonzero(held < shares - 1e-12)
        if not (len(over) and len(under)):
            break
        pair = [over[over < under[0]].max(initial=over[0]), under[0]]
        moved = min(abs(held - shares)[pair])
        sine = np.sqrt(min(moved / abs(held[pair[0]] - held[pair[1]] + 1e-300), 1))
        cosine = np.sqrt(1 - sine**2)
        rotation[:, pair] = rotation[:, pair] @ [[cosine, sine], [-sine, cosine]]
        held[pair] += -moved, moved
    return rotation


def pure_states(levels: BlockLevels) -> Array:
    """Orbitals for `levels.filling`. They have its density if each shell splits into states that do not meet."""
    space = levels.block.hamiltonian.space
    flat, states, shares = space.layout.flat, levels.states.copy(), levels.occupations.copy()
    place = sum(x / np.sqrt(1 + axis) for axis, x in enumerate(space.coordinates()))
    for shell in np.unique(sharing_of(levels.joins) > 0, axis=0):
        local = space.team.eigh(space.team.sum(flat(states[shell] * place) @ flat(states[shell]).conj().T))[1].conj().T
        local = local[np.argsort(-squared(local) @ shares[shell], kind="stable")]
        states[shell], shares[shell] = combine(local, states[shell]), squared(local) @ shares[shell]
    return combine(_spread_out(levels.filling, shares), states)
