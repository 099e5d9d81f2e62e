"""A sample of the window fit's error, by randomised maximum likelihood.

It is the error that the linearised fit makes on invented data: a potential drawn from the prior, and
fresh noise. It is one more solve with the window's own equations, which also finds what the fit's last
solve has left undone. Its error of the orbitals goes on from window
to window, so one that the density does not see grows here as it would in the run.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...parallel.backend import Array, logged
from ...parallel.scramble import random_field
from ...space.polynomials import combine
from ..method import Sampler
from ..problem import Problem
from ..scales import SIGMAS
from ..state import Snapshot
from ..uncertainty.bars import Envelope, in_squares, unresolvable
from ..window.equations import Equations
from .equations import Spreads
from .spline import START
from .window import Plan

# The noise of counts is known exactly, so their sample needs only this share of the usual margin.
COUNTED = 2 / 3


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


class Posterior(Sampler):
    """`sample` is the error of the present plan, and `orbitals` that of the orbitals where the next window starts."""

    def __init__(self, problem: Problem, plan: Plan[Spreads], snapshot: Snapshot | None) -> None:
        fields = {} if snapshot is None else snapshot.fields
        self._problem, self._envelope, self._orbitals = problem, Envelope(problem), fields.get("sample/orbitals")
        self._sample = replace(plan, coefficients=fields.get("sample/spline", 0 * plan.coefficients))

    def snapshot(self) -> Snapshot:
        assert self._orbitals is not None
        return Snapshot({"sample/spline": self._sample.coefficients, "sample/orbitals": self._orbitals}, {})

    @logged("VksPosterior")
    def _draw(self, plan: Plan[Spreads], equations: Equations) -> None:
        window, point, inherited = equations.window, equations.point, self._orbitals
        kept, (noise, truth) = self._sample.onward(plan.spline.knots[0]), _invented(equations)
        unknowns = window.padded(kept[START:])
        misfit = window.data - point.densities + noise
        misfit -= point.whole(window.coefficients(unknowns, kept), unknowns, inherited)
        unknowns += equations.solve(misfit, point.unknowns + unknowns + truth, 0.0, 1 / SIGMAS)[0]
        coefficients = window.coefficients(unknowns, kept)
        carried = point.carried(coefficients, unknowns, inherited, plan.settled)
        # Orbitals cannot be more wrong than wholly, though a linear model would go on to overflow.
        scale = 1 / max(1.0, np.sqrt(self._problem.layout.dot(carried, carried) / len(carried)))
        self._sample, self._orbitals = replace(plan, coefficients=scale * coefficients), scale * carried

    def evidence(self, state: Any, equations: Equations | None) -> Array:
        """There are `equations` where the step has fitted a new window."""
        if equations is not None:
            self._draw(state.plan, equations)
        spline, knots, envelope = self._sample.spline, self._sample.spline.knots, self._envelope
        # The error at one time is one number, so those up to a knot away join it.
        near = state.time + (knots[1] - knots[0]) * np.linspace(-1, 1, 5)
        samples = combine(spline(near.clip(knots[0], knots[-1])), self._sample.coefficients)
        sampled = envelope.spread(samples, state.density)
        # The sample is a spline itself, and so lacks a spline's own error. That is 1 / 384 of the fourth difference,
        # but a quarter of it at the last frame, where the potential is extrapolated.
        share = 1 / 384 + np.exp(2 * (state.time - knots[-1]) / np.diff(knots).max()) / 4
        truncation = share * envelope.spread(combine(spline.fourth_differences, state.plan.coefficients), state.density)
        sharp = unresolvable(envelope.sharp(state.departure(self._problem)))
        return in_squares(sampled * (COUNTED if self._problem.target.quality.shots else 1), truncation, sharp)
