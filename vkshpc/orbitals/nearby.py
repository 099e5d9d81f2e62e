"""Propagating orbitals that stay near others, whose step is known already."""

import numpy as np

from ..basis.algebra import cosine_and_sine
from ..kernels.pointwise import rotated
from ..parallel.backend import Array
from .orbitals import Orbitals


def nearby_step(
    orbitals: Orbitals, others: tuple[Orbitals, Orbitals], moments: Array, extra: Array, step: float
) -> Orbitals:
    """The orbitals after a step under the others' potential plus a small, constant `extra`.

    `others` are given before and after that step, and `moments` are those of their potential, as `magnus_step` takes
    them. Only the difference is propagated, so one step of Strang's splitting in single precision is enough.
    """
    if orbitals.inner.line is not None:  # There the whole series is quicker than any splitting.
        return orbitals.propagated(moments[0] + extra, moments[1], step)
    (before, after), (mean, extra) = others, orbitals.inward(moments[0], extra)
    flight, kick = orbitals.inner.flight(float(np.float32(step))), cosine_and_sine(-step / 2 * extra)
    angle = (-step / 2 * mean).astype(np.float32)
    turn, moved = (np.cos(angle), np.sin(angle)), orbitals.storage()
    for batch in orbitals.inner.layout.batches(len(moved), 2):
        difference = (rotated(orbitals.values[batch], *kick) - before.values[batch]).astype(np.float32)
        difference = rotated(flight(rotated(difference, *turn)), *turn)
        rotated(after.values[batch] + difference, *kick, moved[batch])
    return orbitals.holding(moved)
