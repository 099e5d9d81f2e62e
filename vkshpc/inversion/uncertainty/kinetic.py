"""Whether another kinetic form fits the density and v_ext better.

With T' for T, the same orbitals need v + (T - T') c / c. Where T' made the density, that takes the
ripples out of v - v_ext - v_H.
"""

from operator import sub
from typing import NamedTuple

import numpy as np

from ...errors import VkshpcError
from ...hamiltonian.hamiltonian import hamiltonian_on
from ...orbitals.densities import real_product
from ...parallel.backend import Array
from ...space.derivatives import kinetic_matrix
from ...space.grid import KINETIC_FORMS, Grid
from ...space.space import Space
from ..checks.sharpness import high_pass
from ..checks.steps import Step
from ..data.density import Target
from ..ground_state.newton import Iterate
from ..initial.start import Start
from ..method import Method
from ..problem import Problem
from ..scales import BULK, FAINTEST
from ..state import State

# Another form is tried if it removes this share of the roughness, and is better if it leaves no more than that share.
BETTER = 0.25
# It must also change the potential by this many Hartree.
MATTERS = 1e-5
# Roughness is measured by differences of this order. Higher ones see only the shortest waves, which are mostly noise.
FORM_ORDER = 6


class BetterForm(NamedTuple):
    name: str
    effect: float  # the largest change that it makes to the potential in the bulk


def change_under(form: str, space: Space, state: State, density: Array) -> Array:
    """The change of the potential that the same orbitals need under another kinetic form. Its mean is zero."""
    layout, orbitals = space.layout, state.orbitals.ungrouped()
    differences = [*map(sub, space.kinetic_matrices, space.matrices(kinetic_matrix, form))]
    energy = real_product(state.occupations, orbitals, space.sum_along(differences, orbitals))
    return energy / (density + FAINTEST * layout.peak(density)) - layout.total(energy) / layout.total(density)


def _roughness(problem: Problem, state: State, change: Array | float = 0.0) -> float:
    space, rest = problem.space, state.potential + change - problem.known(state.time)
    sharp = space.sum_along(high_pass(space, FORM_ORDER), rest)
    return float(np.sqrt(space.layout.total((state.density * sharp) ** 2)))


def _effect(problem: Problem, state: State, change: Array) -> float:
    return problem.layout.peak(abs(change) * (state.density > BULK * problem.layout.peak(state.density)))


def _promising_form(problem: Problem, state: State) -> str | None:
    space, found = problem.space, []
    too_dense = {"fourier", "sinc"} if space.banded else {"fourier"}
    for form in sorted({*KINETIC_FORMS} - too_dense - {space.grid.kinetic}):
        change = change_under(form, space, state, state.density)
        found.append((_roughness(problem, state, change), form, _effect(problem, state, change)))
    left, form, size = min(found)
    return form if left < (1 - BETTER) * _roughness(problem, state) and size > MATTERS else None


def better_form(problem: Problem, step: Step, method: type[Method], guess: Array | None) -> BetterForm | None:
    """`step` is the first, which `method` has found from the orbitals `guess`.

    The formula is exact for one orbital at rest only, so a promising form gets a first step of its own.
    """
    hamiltonian, target = problem.hamiltonian, problem.target
    if step.cut or not hamiltonian.basis.complete or target.quality.basis or step.frame is None:
        return None
    best, state, least = problem, step.state, (own := _roughness(problem, step.state))
    while (form := _promising_form(best, state)) is not None:
        other = hamiltonian_on(
            hamiltonian.team,
            Grid(hamiltonian.grid.axes, form, inside=hamiltonian.grid.inside),
            *hamiltonian.descriptions,
        )
        other.absorbing(None if hamiltonian.absorber is None else hamiltonian.absorber.values)
        rival = Problem(other, Target(other, target.frames, target.quality), problem.known, problem.settings)
        try:
            first = method.begin(rival, Start(step.frame, guess, Iterate()))[0].state
        except VkshpcError:
            break
        if not (left := _roughness(rival, first)) < (1 - BETTER) * least:
            break
        best, state, least = rival, first, left
    if not least < BETTER * own:
        return None
    name = best.space.grid.kinetic
    return BetterForm(name, _effect(problem, step.state, change_under(name, problem.space, step.state, step.density)))
