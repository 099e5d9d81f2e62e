"""The operations that leave a crystal and its density unchanged, and the k-points that they leave distinct."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..extras import extra
from ..inversion.scales import SIGMAS
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..space.grid import UNEVENNESS, Grid
from ..space.waves import Waves
from .crystal import KPoints, Operations

# Positions this near, in bohr, are images of each other. A cube file's six decimals leave a third of that.
IMAGE_DISTANCE = 3e-4
# k-points are told apart to one part in so many.
K_RESOLUTION = 2**20


def _of_atoms(grid: Grid, atoms: Sequence[Atom]) -> Operations:
    """Without atoms, those of the lattice. A translation that nearly joins points of the grid does so exactly."""
    shares = (np.array([atom.position for atom in atoms] or [(*grid.origin,)]) - grid.origin) @ np.linalg.inv(
        grid.lattice
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cell = grid.lattice, shares, [atom.number for atom in atoms] or [1]
        found = extra("spglib").get_symmetry(cell, IMAGE_DISTANCE)
    if found is None:
        return Operations(np.eye(3, dtype=int)[None], np.zeros((1, 3)))
    joining = np.round(found["translations"] * grid.shape) / grid.shape
    near = np.linalg.norm((joining - found["translations"]) @ grid.lattice, axis=1) < 2 * IMAGE_DISTANCE
    return Operations(np.array(found["rotations"], int), np.where(near[:, None], joining, found["translations"]))


def mismatches(waves: Waves, operations: Operations, field: Array) -> Array:
    """For each operation, half the mean square by which it changes the field's waves within the sphere."""
    amplitudes, miller, found = waves.amplitudes(field).ravel(), waves.miller[waves.sphere], []
    for rotation, translation in zip(*operations, strict=True):
        images = miller @ rotation
        changes = amplitudes[waves.places(miller)] * np.exp(2j * np.pi * miller @ translation)
        found.append((abs(changes - amplitudes[waves.places(images)]) ** 2)[waves.holds(images)].sum() / 2)
    return np.array(found)


def _is_group(rotations: Array, translations: Array) -> bool:
    def keys(turns: Array, shifts: Array) -> set[bytes]:
        # Translations are fractions with small denominators, apart from a shift of the origin.
        rounded = np.round(shifts * 48 + 0.137).astype(int) % 48
        return {row.tobytes() for row in np.hstack([turns.reshape(-1, 9), rounded.reshape(-1, 3)])}

    products = rotations[:, None] @ rotations, np.einsum("aij,bj->abi", rotations, translations) + translations[:, None]
    return keys(*products) == keys(rotations, translations)


def kept_by(waves: Waves, operations: Operations, fields: Sequence[Array], variances: Sequence[float]) -> Operations:
    """The largest group of those that change each field by no more than its noise or a file's rounding."""
    pairs = zip(fields, variances, strict=True)
    excess = np.max(
        [
            mismatches(waves, operations, each) / (SIGMAS**2 * noise + UNEVENNESS**2 * np.mean(each**2) + 1e-300)
            for each, noise in pairs
        ],
        0,
    )
    if (excess < 1).all():
        return operations
    order = np.argsort(excess, kind="stable")[: (excess < 1).sum()]
    groups = (np.sort(order[:size]) for size in range(len(order), 1, -1) if len(excess) % size == 0)
    kept = next((each for each in groups if _is_group(*(part[each] for part in operations))), [0])
    return Operations(*(part[kept] for part in operations))


def reduced(k: KPoints, rotations: Array) -> KPoints:
    """One of each set of points that the rotations and the reversal of time join."""
    keys = np.full(len(k.points), np.iinfo(np.int64).max)
    for rotation in np.unique([*rotations, *-rotations], axis=0):
        whole = np.round(k.points @ rotation * K_RESOLUTION).astype(np.int64) % K_RESOLUTION
        keys = np.minimum(keys, whole @ K_RESOLUTION ** np.arange(3, dtype=np.int64))
    _, first, sets = np.unique(keys, return_index=True, return_inverse=True)
    return KPoints(k.points[first] - np.round(k.points[first]), np.bincount(sets, k.weights) / k.weights.sum())


def mesh(counts: Sequence[int], shifts: Sequence[int]) -> KPoints:
    """Monkhorst and Pack's, through Gamma or half a step from it."""
    points = (np.indices(counts).reshape(3, -1).T + np.divide(shifts, 2)) / counts
    return KPoints(points, np.ones(len(points)))


def symmetry_of(
    grid: Grid, atoms: Sequence[Atom], fields: Sequence[Array], variances: Sequence[float], k: KPoints, whole: bool
) -> tuple[Operations, KPoints]:
    """`fields` are the total density and then any others that keep the symmetry, with the `variances` of their noise.

    A `whole` mesh may lack the lattice's symmetry, as a shifted one in a face-centred cell does. pw.x then averages
    over all its images under the lattice's rotations, unless the density shows that it has ignored the symmetry.
    """
    waves, possible = Waves(grid), _of_atoms(grid, atoms)
    operations = kept_by(waves, possible, fields, variances)
    if whole and len(kept_by(waves, possible, fields[:1], variances[:1]).rotations) == len(possible.rotations):
        k = reduced(k, rotations := _of_atoms(grid, ()).rotations)
        k = KPoints((k.points @ rotations).reshape(-1, 3), np.tile(k.weights, len(rotations)))
    return operations, reduced(k, operations.rotations)
