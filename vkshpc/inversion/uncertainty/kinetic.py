"""Whether another kinetic form fits the density and v_ext better.

With T' for T, the same orbitals need v + (T - T') c / c. Where T' made the density, that takes the
ripples out of v - v_ext - v_H.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import eye

from ...errors import VkshpcError
from ...lattice.lattice import Lattice
from ...lattice.orbitals.densities import real_product
from ...lattice.space.derivatives import kinetic_matrix
from ...lattice.space.grid import KINETIC_FORMS, Grid
from ...parallel.backend import Array
from ..checks.steps import Step
from ..data.density import Target
from ..problem import Problem
from ..scales import BULK, FAINTEST
from ..solvers.roughness import differences
from ..state import State
from ..static.newton import Draft
from ..stepping.choice import begin

# Another form must leave less than this share of the roughness, and change the potential by this many Hartree.
BETTER, MATTERS = 0.25, 1e-5
# A form is tried if, by the formula, it removes this share of the roughness.
PROMISING = 0.25
# Roughness is measured by differences of this order, in which a true v_xc hardly shows.
ORDER = 6


class BetterForm(NamedTuple):
    name: str
    effect: float  # the largest change that it makes to the potential in the bulk


def change_under(form: str, lattice: Lattice, state: State, density: Array) -> Array:
    """The change of the potential that the same orbitals need under another kinetic form. Its mean is zero."""
    layout, orbitals = lattice.layout, state.orbitals.blocks()
    axes = zip(lattice.kinetic.matrices, lattice.grid.shape, lattice.grid.spacings, strict=True)
    differences = [own - kinetic_matrix(form, size, spacing, lattice.banded) for own, size, spacing in axes]
    energy = real_product(state.occupations, orbitals, lattice.sum_along(differences, orbitals))
    return np.asarray(
        energy / (density + FAINTEST * layout.peak(density)) - layout.total(energy) / layout.total(density)
    )


def _roughness(problem: Problem, state: State, change: Array | float = 0.0) -> float:
    lattice, rest = problem.lattice, state.potential + change - problem.known(state.time)
    filters = [
        lattice.held(eye(size, size - ORDER, -(ORDER // 2)) @ differences(lattice, axis, ORDER)[: size - ORDER])
        for axis, size in enumerate(lattice.grid.shape)
    ]
    return float(np.sqrt(lattice.layout.total((state.density * lattice.sum_along(filters, rest)) ** 2)))


def _effect(problem: Problem, state: State, change: Array) -> float:
    return problem.layout.peak(abs(change) * (state.density > BULK * problem.layout.peak(state.density)))


def _promising_form(problem: Problem, state: State) -> str | None:
    lattice, found = problem.lattice, []
    too_dense = {"fourier", "sinc"} if lattice.banded else {"fourier"}
    for form in sorted({*KINETIC_FORMS} - too_dense - {lattice.grid.kinetic}):
        change = change_under(form, lattice, state, state.density)
        found.append((_roughness(problem, state, change), form, _effect(problem, state, change)))
    left, form, size = min(found)
    return form if left < (1 - PROMISING) * _roughness(problem, state) and size > MATTERS else None


def better_form(problem: Problem, step: Step, guess: Array | None) -> BetterForm | None:
    """`step` is the first, from the orbitals `guess`.

    The formula is exact for one orbital at rest only, so a promising form gets a first step of its own.
    """
    lattice, target = problem.lattice, problem.target
    if (
        min(lattice.grid.shape) <= ORDER
        or step.cut
        or lattice.plane_waves
        or target.quality.basis
        or step.frame is None
    ):
        return None
    best, state, least = problem, step.state, (own := _roughness(problem, step.state))
    while (form := _promising_form(best, state)) is not None:
        other = Lattice(lattice.team, Grid(lattice.grid.axes, form), *lattice.descriptions)
        other.absorbing(None if lattice.absorber is None else lattice.absorber.values)
        rival = Problem(other, Target(other, target.frames, target.quality), problem.known, problem.settings)
        try:
            first = begin(rival, step.frame, guess, Draft()).state
        except VkshpcError:
            break
        if not (left := _roughness(rival, first)) < (1 - PROMISING) * least:
            break
        best, state, least = rival, first, left
    if not least < BETTER * own:
        return None
    name = best.lattice.grid.kinetic
    return BetterForm(name, _effect(problem, step.state, change_under(name, lattice, step.state, step.density)))
