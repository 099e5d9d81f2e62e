"""A sample of the window fit's error, by randomised maximum likelihood.

It is the error that the linearised fit makes on invented data: a potential drawn from the prior, and
fresh noise. It is one more solve with the window's own equations, which also finds what the fit's last
solve has left undone. Its error of the orbitals goes on from window
to window, so one that the density does not see grows here as it would in the run.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...lattice.space.polynomials import combine
from ...parallel.backend import Array, logged
from ...parallel.scramble import random_field
from ..state import Plan
from ..window.equations import Equations
from ..window.fit import Fit
from ..window.splines import START, Splines
from .bars import SAMPLED


@dataclass(frozen=True)
class Sample:
    """The error of the spline on its `basis`, and that of the orbitals' blocks where the next window starts."""

    basis: Splines
    spline: Array
    orbitals: Array


def _seed(time: float, label: int) -> int:
    """The same in all windows that hold this time."""
    return int(np.random.default_rng([int(np.float64(time).view(np.uint64)), label]).integers(2**20))


def _invented(equations: Equations) -> tuple[Array, Array]:
    """The noise of the frames, and the true unknowns."""
    window, prior, layout = equations.window, equations.prior, equations.window.problem.layout

    def white(seeds: list[int]) -> Array:
        return np.sqrt(12) * np.array([random_field(layout, seed) for seed in seeds])

    noise = white([_seed(time, 0) for time in window.times[window.frames]]) * np.sqrt(equations.variance)
    seeds = [_seed(time, 1 + kind) for time, kind in window.labels]
    fields = prior.waves.scaled(white(seeds), prior.waves.stiffness**-0.5)
    amplitudes = np.array([np.random.default_rng(seed).normal(size=len(prior.polynomials)) for seed in seeds])
    trends = (amplitudes @ layout.flat(prior.polynomials)).reshape(fields.shape)
    return noise, equations.spreads.field * (fields + prior.spread * trends)


@logged("VksPosterior")
def next_sample(fit: Fit, plan: Plan, last: Sample | None) -> Sample:
    equations, window, point = fit.equations, fit.equations.window, fit.equations.point
    spline, orbitals = np.zeros_like(plan.spline), None
    unknowns = np.zeros((window.size, *spline.shape[1:]))
    if last is not None:
        kept = combine(last.basis.from_knot(int(np.searchsorted(last.basis.knots, plan.knots[0]))), last.spline)
        spline[:START], orbitals = kept[:START], last.orbitals
        unknowns[: len(kept) - START] = kept[START : START + window.size]
    noise, truth = _invented(equations)
    misfit = (
        window.data - point.densities + noise - point.whole(window.splines_of(spline, unknowns), unknowns, orbitals)
    )
    unknowns += equations.solve(misfit, fit.unknowns + unknowns + truth, 0.0, SAMPLED)[0]
    spline = window.splines_of(spline, unknowns)
    carried = point.carried(spline, unknowns, orbitals, plan.settled)
    # Orbitals cannot be more wrong than wholly, though a linear model would go on to overflow.
    scale = 1 / max(1.0, np.sqrt(window.problem.layout.dot(carried, carried) / len(carried)))
    return Sample(plan.basis, scale * spline, scale * carried)
