"""Minus the response of a crystal's density to its potential, as a matrix among the stars.

Between the bands that are at hand it is the exact sum over pairs. The bands beyond those are taken to be single plane
waves. That is nearly exact near the cutoff, which decides how weakly the short waves answer. Elsewhere it may be off by
tens of percent, which slows the fit but does not move it.
"""

import numpy as np
from scipy.sparse import csc_matrix

from ..basis.basis import GAP
from ..inversion.scales import NEGLIGIBLE, ROUGH
from ..parallel.backend import Array, logged
from .bands import Block, Filling, Ground

# The products of the stars with the orbitals are formed about so many values at a time.
PRODUCT_VALUES = 2**23


def _gram(rows: Array) -> Array:
    real = rows.reshape(len(rows), -1).view(rows.real.dtype)
    return np.asarray(real @ real.T, float)


def _scattering(filling: Filling, block: Block, members: tuple[Array, Array], count: int) -> csc_matrix:
    """The matrix that takes an orbital to its products with each star in turn, and with a last, void one."""
    size, waves = block.basis.size, filling.bands.waves
    # The columns are those of G', and a star takes G' to G by its wave G - G'.
    opposite = waves.places(-waves.miller).ravel()
    stars, amplitudes = (block.basis.differences(waves, each[opposite]) for each in members)
    rows = stars * np.int32(size) + np.arange(size, dtype=np.int32)[:, None]
    return csc_matrix(
        (amplitudes.ravel(), rows.ravel(), np.arange(size + 1) * rows[0].size), ((count + 1) * size, size)
    )


def _of_block(
    filling: Filling, block: Block, occupations: Array, slopes: Array, mean: float, scattering: csc_matrix, count: int
) -> tuple[Array, Array]:
    """Its share of the matrix at a fixed Fermi level, and of the electrons that each star then drives out."""
    energies, columns, size = block.energies, block.rows.T.astype(np.complex64), block.basis.size
    gaps, losses = energies[:, None] - energies, occupations - occupations[:, None]
    # Each pair is counted once, from its lower level. Two that cross without smearing count as ROUGH apart.
    close = abs(gaps) < NEGLIGIBLE if filling.smearing.width else np.zeros(gaps.shape, bool)
    pairs = np.where(close, slopes, losses / np.maximum(gaps, NEGLIGIBLE if filling.smearing.width else ROUGH))
    pairs = np.tril(pairs.clip(0)) * (2 - np.eye(len(energies)))
    free = block.basis.energies + mean + sum(term.diagonal for term in block.hamiltonian.among_rows)
    beyond = energies[-1] + np.logaddexp((free - energies[-1]) / GAP, 0) * GAP
    matrix, moved, held = np.zeros((count, count)), np.zeros(count), np.flatnonzero(occupations > NEGLIGIBLE)
    for bands in np.array_split(held, min(count * size * len(held) // PRODUCT_VALUES + 1, len(held))):
        products = (scattering @ columns[:, bands]).reshape(count + 1, size, len(bands))[:count]
        elements = columns.conj().T @ products
        products -= columns @ elements
        products *= np.sqrt(2 * occupations[bands] / (beyond[:, None] - energies[bands])).astype(np.float32)
        matrix += _gram(products) + _gram(np.ascontiguousarray(elements * np.sqrt(pairs[:, bands])))
        moved += elements[:, bands, np.arange(len(bands))].real @ slopes[bands]
    return matrix, moved


@logged("VksResponse")
def response(filling: Filling, ground: Ground, potential: Array, count: int) -> Array:
    """Among the first `count` stars. The Fermi level follows the potential, so that the electrons stay as many."""
    team, members = filling.bands.team, filling.stars.members(count)
    matrix, moved, states = np.zeros((count, count)), np.zeros(count), 0.0
    with filling.bands.together():
        for k, block in zip(filling.own, ground.blocks, strict=True):
            occupations, slopes = ground.occupations[k], np.zeros(len(block.energies))
            if filling.smearing.width:
                slopes = filling.most * filling.smearing.slopes(ground.fermi_level - block.energies).clip(0)
            if not (occupations > NEGLIGIBLE).any():
                continue
            given = occupations, slopes, potential.mean(), _scattering(filling, block, members, count), count
            own, shifts = _of_block(filling, block, *given)
            matrix, moved = matrix + filling.weights[k] * own, moved + filling.weights[k] * shifts
            states += filling.weights[k] * slopes.sum()
    moved = team.sum(moved)
    return np.asarray(team.sum(matrix) - np.outer(moved, moved) / (team.sum(states) + 1e-300))
