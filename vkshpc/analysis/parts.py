"""The kinetic and the interaction part of v_c, from the wave function of a simulation.

They are those of Luo, Fuks, Sandoval, Elliott and Maitra (arXiv:1312.1932), in the form that is exact on a lattice.
The true n'' is what it would be without the interaction, plus what that adds. The first term needs only the one-body
density matrix, and the second only the pair density. Force balance then gives

    K v_c^T = n''_without - (q + K v_ext),        K (v_H + v_x + v_c^W) = n''_added.

Neither uses the inversion's potential, its feedback or its prior mean, so their sum checks it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..inversion.checks.steps import Step
from ..inversion.data.density import Interpolated
from ..inversion.problem import Problem
from ..inversion.scales import RESOLVED_ERROR
from ..inversion.solvers.solver import Solves
from ..parallel.backend import Array
from ..response.balance import BalanceOperator
from .run_warnings import column


class Parts:
    """`read` gives the two terms of n'' at a frame, in electrons a site."""

    def __init__(self, problem: Problem, read: Callable[[int], Array]) -> None:
        self._problem, self._solves = problem, Solves(problem.solver)
        self._terms = Interpolated(read, (2, *problem.layout.local_shape))

    def add(self, prefix: str, step: Step, fields: dict[str, Array], numbers: dict[str, Any]) -> None:
        """Add both parts to the datasets of a step. Where v_x is unknown, the interaction part is that of v_xc."""
        problem, layout, state, density = self._problem, self._problem.layout, step.state, step.density
        without, added = self._terms(problem.target.frames.time, step.time)
        operator = BalanceOperator(state.orbitals)
        weight = problem.solver.weights.low * layout.peak(density)
        rights = (
            without - state.orbitals.motion(problem.target.external(step.time)).acceleration,
            added - operator(fields["v_hartree"] + fields.get("v_x", 0)),
        )
        found = [self._solves(operator, right, problem.tolerance, weight) for right in rights]
        kinetic, interaction = (problem.gauged(each.change, density) for each in found)
        whole = "v_c" if "v_c" in fields else "v_xc"
        misfit = problem.gauged(kinetic + interaction - fields[whole], density)
        fields["v_c_kinetic"], fields[f"{whole}_interaction"] = kinetic, misfit + fields[whole] - kinetic
        squares = layout.dot(density * step.resolved, misfit**2) / problem.target.electrons
        numbers["diagnostics/parts_misfit"] = np.sqrt(squares)
        numbers["diagnostics/parts_residual"] = max(each.size for each in found)


def parts_warning(data: Any, prefix: str) -> str | None:
    misfits, residuals = (column(data, prefix, f"parts_{name}") for name in ("misfit", "residual"))
    if not len(failed := data[f"{prefix}time"][()][~(np.maximum(misfits, residuals) < RESOLVED_ERROR / 10)]):
        return None
    return (
        f"the parts of v_c are uncertain at {len(failed)} of the times from t = {failed[0]:.4g} to {failed[-1]:.4g}: "
        f"their sum misses it by up to {misfits.max():.0e} Hartree; see diagnostics/parts_misfit"
    )
