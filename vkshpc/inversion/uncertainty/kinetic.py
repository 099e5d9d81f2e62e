"""Whether another kinetic form fits the density and v_ext better.

With T' for T, the same orbitals need v + (T - T') c / c. Where T' made the density, that takes the
ripples out of v - v_ext - v_H.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import eye

from ...errors import VkshpcError
from ...lattice.lattice import Lattice
from ...lattice.orbitals.densities import real_product
from ...lattice.space.derivatives import kinetic_matrix
from ...lattice.space.grid import KINETIC_FORMS, Grid
from ...parallel.backend import Array
from ..data.density import Target
from ..data.noise import FAINTEST
from ..solvers.roughness import differences
from ..stepping.balance import BalanceScheme
from ..stepping.stepper import Step, Stepper
from ..stepping.still import StillScheme
from .bars import BULK

# Another form must leave less than this share of the roughness, and change the potential by this many Hartree.
BETTER, MATTERS = 0.25, 1e-5
# A form is tried if the formula leaves less than this share.
PROMISING = 0.75
# Roughness is measured by differences of this order, in which a true v_xc hardly shows.
ORDER = 6


def change_under(form: str, stepper: Stepper, density: Array) -> Array:
    """Of the potential for the present orbitals, with a mean of zero."""
    lattice, layout, grid = stepper.lattice, stepper.lattice.layout, stepper.lattice.grid
    axes, orbitals = zip(grid.shape, grid.spacings, strict=True), stepper.orbitals.values
    others = [kinetic_matrix(form, size, spacing, lattice.banded) for size, spacing in axes]
    images = lattice.sum_along(
        [own - other for own, other in zip(lattice.kinetic.matrices, others, strict=True)], orbitals
    )
    energy = real_product(stepper.occupations, orbitals, images)
    return np.asarray(
        energy / (density + FAINTEST * layout.peak(density)) - layout.total(energy) / layout.total(density)
    )


def _roughness(stepper: Stepper, potential: Array, step: Step) -> float:
    lattice, rest = stepper.lattice, potential - stepper.known(step.time)
    filters = [
        lattice.held(eye(size, size - ORDER, -(ORDER // 2)) @ differences(lattice, axis, ORDER)[: size - ORDER])
        for axis, size in enumerate(lattice.grid.shape)
    ]
    return float(np.sqrt(lattice.layout.total((step.density * lattice.sum_along(filters, rest)) ** 2)))


def _promising_form(stepper: Stepper, step: Step) -> str | None:
    layout, found = stepper.lattice.layout, []
    bulk = step.density > BULK * layout.peak(step.density)
    too_dense = {"fourier", "sinc"} if stepper.lattice.banded else {"fourier"}
    for form in sorted({*KINETIC_FORMS} - too_dense - {stepper.lattice.grid.kinetic}):
        change = change_under(form, stepper, step.density)
        found.append((_roughness(stepper, step.potential + change, step), form, layout.peak(abs(change) * bulk)))
    left, form, size = min(found)
    return form if left < PROMISING * _roughness(stepper, step.potential, step) and size > MATTERS else None


def better_form(stepper: Stepper, step: Step, guess: Array | None) -> tuple[str, float] | None:
    """The form, and the largest change that it makes in the bulk. `step` is the first, from the orbitals `guess`.

    The formula is exact for one orbital at rest only, so a promising form gets a first step of its own.
    """
    lattice, layout, target = stepper.lattice, stepper.lattice.layout, stepper.target
    if min(lattice.grid.shape) <= ORDER or step.cut or step.frame is None:
        return None
    best, best_step, least = stepper, step, (own := _roughness(stepper, step.potential, step))
    while (form := _promising_form(best, best_step)) is not None:
        other = Lattice(lattice.team, Grid(lattice.grid.axes, form), lattice.projectors)
        rival = (StillScheme if target.still else BalanceScheme)(
            other, Target(other.layout, target.frames, target.quality), stepper.known, stepper.settings
        )
        try:
            first, _ = rival.begin(step.frame, guess)
        except VkshpcError:
            break
        if not (left := _roughness(rival, first.potential, first)) < PROMISING * least:
            break
        best, best_step, least = rival, first, left
    if not least < BETTER * own:
        return None
    bulk = step.density > BULK * layout.peak(step.density)
    return best.lattice.grid.kinetic, layout.peak(
        abs(change_under(best.lattice.grid.kinetic, stepper, step.density)) * bulk
    )
