"""A sample of the window fit's error, by randomised maximum likelihood.

It is the error that the linearised fit makes on invented data: a potential drawn from the prior, and
fresh noise. It is one more solve with the window's own equations, which also finds what the fit's last
solve has left undone. Its error of the orbitals goes on from window
to window, so one that the density does not see grows here as it would in the run.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...parallel.backend import Array, logged
from ...parallel.scramble import random_field
from ...space.polynomials import combine
from ..data.noise import variance_of
from ..method import Sampler
from ..problem import Problem
from ..scales import SIGMAS, SLACK
from ..state import Snapshot
from ..uncertainty.bars import Envelope, in_squares, unresolvable
from .equations import Equations, Spreads
from .waves import neck_steps
from .window import Plan

# On a line an error may lie in a single mode, which one sample in fourteen would all but miss. Solves are cheap there.
SAMPLES_ON_A_LINE = 4


def _seed(time: float, label: int, number: int) -> int:
    """The same in all windows that hold this time."""
    return int(np.random.default_rng([int(np.float64(time).view(np.uint64)), label, number]).integers(2**20))


def _invented(equations: Equations, number: int) -> tuple[Array, Array]:
    """The noise of the frames, and the true unknowns, of one sample."""
    window, prior, layout = equations.window, equations.prior, equations.window.problem.layout

    def white(seeds: list[int]) -> Array:
        return np.sqrt(12) * np.array([random_field(layout, seed) for seed in seeds])

    noise = white([_seed(time, 0, number) for time in window.times[window.frames]])
    noise *= np.sqrt(equations.variance * equations.excess.reshape(-1, *[1] * len(layout.shape)))
    seeds = [_seed(time, 1 + kind, number) for time, kind in window.labels]
    fields = prior.waves.scaled(white(seeds), prior.waves.stiffness**-0.5)
    amplitudes = np.array([np.random.default_rng(seed).normal(size=len(prior.polynomials)) for seed in seeds])
    if window.opening is not None and window.problem.noisy:  # One noisy frame has not fixed the first steps either.
        amplitudes[window.first, len(window.polynomials) :] /= window.opening.potential
    if window.opening is not None and not window.problem.hamiltonian.basis.complete:
        fields[window.first] /= window.opening.potential**0.5  # The first density does not fix its short waves.
    trends = (amplitudes @ layout.flat(prior.polynomials)).reshape(fields.shape)
    return noise, equations.spreads.field * (fields + prior.spread * trends)


class Sample(NamedTuple):
    """The error of the present plan, and that of the orbitals where the next window starts."""

    plan: Plan[Spreads]
    orbitals: Array | None


class Posterior(Sampler):
    def __init__(self, problem: Problem, plan: Plan[Spreads], snapshot: Snapshot | None) -> None:
        fields = {} if snapshot is None else snapshot.fields
        self._problem, self._envelope, none = problem, Envelope(problem), 0 * plan.coefficients
        # The first has the names of the time when there was only one.
        self._names = [
            "sample/",
            *(f"sample/{k}/" for k in range(1, SAMPLES_ON_A_LINE if problem.space.dimension == 1 else 1)),
        ]
        stored = [name if f"{name}spline" in fields else "sample/" for name in self._names]
        self._samples = [
            Sample(replace(plan, coefficients=fields.get(f"{name}spline", none)), fields.get(f"{name}orbitals"))
            for name in stored
        ]

    def snapshot(self) -> Snapshot:
        fields: dict[str, Array] = {}
        for name, (plan, orbitals) in zip(self._names, self._samples, strict=True):
            assert orbitals is not None
            fields |= {f"{name}spline": plan.coefficients, f"{name}orbitals": orbitals}
        return Snapshot(fields, {})

    @logged("VksPosterior")
    def _drawn(self, number: int, plan: Plan[Spreads], equations: Equations) -> Sample:
        window, point, (earlier, inherited) = equations.window, equations.point, self._samples[number]
        kept, (noise, truth) = (
            earlier.start_at(plan.spline.knots[0], plan.spline.prior.tau),
            _invented(equations, number),
        )
        unknowns = window.following(earlier.spline, earlier.coefficients, kept)
        # The round-off of a large misfit lands in the modes that the frames do not see, and a second solve removes it.
        for _ in range(2):
            misfit = window.data - point.densities + noise
            misfit -= point.whole(window.coefficients(unknowns, kept), unknowns, inherited)
            change, iterations = equations.solve(misfit, point.unknowns + unknowns + truth, 0.0, 1 / SIGMAS)
            unknowns += change
            if not iterations or self._problem.layout.peak(misfit**2 / equations.variance) < SLACK**2:
                break
        coefficients = window.coefficients(unknowns, kept)
        carried = point.carried(coefficients, unknowns, inherited, plan.settled)
        # Orbitals cannot be more wrong than wholly, though a linear model would go on to overflow.
        scale = 1 / max(1.0, np.sqrt(self._problem.layout.dot(carried, carried) / len(carried)))
        return Sample(replace(plan, coefficients=scale * coefficients), scale * carried)

    def evidence(self, state: Any, equations: Equations | None) -> Array:
        """There are `equations` where the step has fitted a new window."""
        if equations is not None:
            self._samples = [self._drawn(number, state.plan, equations) for number in range(len(self._samples))]
        spline, knots, envelope = state.plan.spline, state.plan.spline.knots, self._envelope
        # The error at one time is one number, so those up to a knot away join it.
        near = spline((state.time + (knots[1] - knots[0]) * np.linspace(-1, 1, 5)).clip(knots[0], knots[-1]))
        samples = np.concatenate([combine(near, each.plan.coefficients) for each in self._samples])
        sampled = envelope.spread(samples, state.density)
        # The sample is a spline itself, and so lacks a spline's own error. That is 1 / 384 of the fourth difference,
        # but a quarter of it at the last frame, where the potential is extrapolated.
        share = 1 / 384 + np.exp(2 * (state.time - knots[-1]) / np.diff(knots).max()) / 4
        truncation = share * envelope.spread(combine(spline.fourth_differences, state.plan.coefficients), state.density)
        sharp = unresolvable(envelope.sharp(state.departure(self._problem)))
        if self._problem.target.quality.shots:  # Their noise is known, so only the samples' scatter needs a margin.
            sampled *= (1 + (SIGMAS - 1) / np.sqrt(len(self._samples))) / SIGMAS
        return in_squares(sampled, truncation, sharp, self._across_necks(state))

    def _across_necks(self, state: Any) -> Array | float:
        """One frame has decided how the orbitals share a neck, and a wrong share looks like a step of the potential.

        That step, in Hartree, is about the relative noise of the neck's charge in one frame.
        """
        problem, layout, density = self._problem, self._problem.layout, state.density
        if not problem.noisy or len(state.occupations) == 1:
            return 0.0
        signal, bars = density**2 / (variance_of(layout, problem.target.quality, density) + 1e-300), []
        for step in neck_steps(problem.space, density):
            low, high = -layout.peak(-step), layout.peak(step)
            neck = 4 * (step - low) * (high - step) / (high - low) ** 2
            bars.append(SIGMAS * abs(step) / np.sqrt(layout.dot(neck**2, signal) + 1))
        return in_squares(*bars)
