"""The constant for which v_xc goes to zero far away, as -w(r)."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..inversion.checks.steps import Step
from ..inversion.data.known import Known
from ..inversion.data.noise import faintest_density
from ..inversion.problem import Problem
from ..inversion.scales import BULK, RESOLVED_ERROR
from ..parallel.backend import Array
from .run_warnings import spin_label

GAUGES = ("auto", "mean", "asymptotic")
# A tail that misses -w(r) by more than this, in Hartree, gets a warning.
POOR_FIT = 0.02


class Tail(NamedTuple):
    offset: float
    misfit: float  # the weighted root mean square; infinite if no tail is resolved


def check_asymptotic(known: Known, knows_external: bool) -> None:
    if not knows_external or known.interaction is None:
        raise InputError("--gauge asymptotic needs v_xc, and so v_ext and the interaction (--v-ext, --interaction)")
    if known.interaction.periodic:
        raise InputError("--gauge asymptotic needs a finite system, and this Hartree potential is periodic")


def fitted_tail(problem: Problem, step: Step, v_xc: Array) -> Tail:
    """The constant that fits v_xc to -w(r) at the resolved sites outside the bulk.

    A site counts for less if its error bar is large, or if polarisation may matter there. That energy falls as the
    fourth power of w.
    """
    layout, far = problem.layout, problem.known.far_field(step.time)
    relative, deepest = step.density / layout.peak(step.density), layout.peak(abs(far)) + 1e-300
    least = RESOLVED_ERROR * (faintest_density(problem.target.quality) / (relative + 1e-30)) ** 1.5
    doubt = (least if step.error is None else step.error) ** 2 + (deepest * (far / deepest) ** 4) ** 2
    weights, excess = step.resolved * (relative < BULK) / (doubt + problem.tolerance**2), v_xc - far
    if not (total := layout.total(weights)):
        return Tail(layout.dot(excess, relative) / layout.total(relative), np.inf)
    offset = layout.dot(weights, excess) / total
    return Tail(offset, float(np.sqrt(layout.dot(weights, (excess - offset) ** 2) / total)))


def tail_warning(data: Any, prefix: str) -> str | None:
    if (name := f"{prefix}diagnostics/tail_misfit") not in data or (worst := data[name][()].max()) <= POOR_FIT:
        return None
    cause = "no tail of the density is resolved" if worst == np.inf else f"v_xc misses -w(r) by {worst:.1e} Hartree"
    time = data[f"{prefix}time"][()][data[name][()].argmax()]
    return (
        f"{spin_label(prefix)}the asymptotic gauge, and so each level, is uncertain: {cause} at t = {time:g}. "
        "The box may be too small, or the density's tail that of a basis or an approximate functional"
    )
