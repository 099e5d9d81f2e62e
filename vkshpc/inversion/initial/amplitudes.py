"""Orthonormal orbitals with a given density, near a guess: the paper's sweep, for any N and D."""

import numpy as np

from ...basis.algebra import inverse_root, mixed, overlaps
from ...errors import InputError
from ...orbitals.densities import density_of, real_product
from ...parallel.backend import Array
from ...parallel.layout import Layout
from ..scales import ENOUGH, EXACT, HARMLESS, MOST_STEPS


def orthonormalised(layout: Layout, orbitals: Array) -> Array:
    overlap = overlaps(layout, orbitals)
    values = layout.team.agreed(np.linalg.eigvalsh, overlap)
    if not values[0] > 1e-12 * values[-1]:
        raise InputError("initial/orbitals: the orbitals are linearly dependent, or one of them is zero")
    return mixed(orbitals, layout.team.agreed(inverse_root, overlap))


def _rescaled(orbitals: Array, aim: Array, faint: float) -> Array:
    """Orbitals that carry sqrt(f), all times sqrt(aim / n). Where all vanish, the first takes the density."""
    density = density_of(orbitals, np.ones(len(orbitals)))
    matters, empty = np.maximum(density, aim) > faint, density < 1e-280
    result = orbitals * np.sqrt(np.divide(aim, density, out=np.ones_like(aim), where=matters & ~empty))
    result[0, 0] = np.where(matters & empty, np.sqrt(aim), result[0, 0])
    return np.asarray(result)


def _newton_step(layout: Layout, weighted: Array, overlap: Array, excess: Array) -> Array:
    """The Hermitian X for which mixing by exp(X), then rescaling, removes `excess` from the overlaps.

    The Jacobian is symmetric and semidefinite, so conjugate gradients apply. It is nearly singular
    for orbitals that hardly meet; damping by the excess itself keeps X below about 2 there.
    """
    ones, damping = np.ones(len(weighted)), layout.team.max(np.linalg.norm(excess) / 2)
    density = density_of(weighted, ones) + 1e-300

    def jacobian(change: Array) -> Array:
        growth = 2 * real_product(ones, weighted, mixed(weighted, change)) / density
        return change @ overlap + overlap @ change + damping * change - overlaps(layout, weighted, growth)

    step, residual = np.zeros_like(excess), -excess
    direction, size = residual, np.vdot(residual, residual).real
    for _ in range(min(excess.size, 60)):
        image = jacobian(direction)
        length = size / np.vdot(direction, image).real
        step, residual = step + length * direction, residual - length * image
        previous, size = size, np.vdot(residual, residual).real
        if layout.team.max(size) < (1e-3 * damping) ** 2 + 1e-32:
            break
        direction = residual + size / previous * direction
    return step


def match_density(layout: Layout, guess: Array, occupations: Array, aim: Array, faint: float) -> Array:
    """Alternate rescaling, which gives the density, with mixing, which gives orthonormality.

    The paper mixes by plain orthonormalisation, which crawls where orbitals hardly overlap.
    Newton's method for the small mixing matrix reaches a fixed point of the same two steps.
    """
    roots = np.sqrt(occupations)
    weighted = mixed(orthonormalised(layout, guess), np.diag(roots))
    for _ in range(MOST_STEPS):
        layout.team.pulse()
        weighted = _rescaled(weighted, aim, faint)
        overlap = overlaps(layout, weighted)
        # The density fixes the trace, up to the sites below `faint`.
        excess = overlap - np.diag(occupations) * overlap.trace().real / occupations.sum()
        if not (error := abs(excess / np.outer(roots, roots)).max()) > ENOUGH * EXACT:
            break
        values, vectors = layout.team.eigh(_newton_step(layout, weighted, overlap, excess))
        weighted = mixed(weighted, (vectors * np.exp(values)) @ vectors.conj().T)
    if error < HARMLESS:
        return orthonormalised(layout, mixed(weighted, np.diag(1 / roots)))
    raise InputError(
        f"initial/orbitals: no orthonormal orbitals near the guess have the first frame's density (overlaps "
        f"stay off by {error:.1e}). Check the occupations, or leave the orbitals out to start from the ground state."
    )
