"""Force balance with feedback, in implicit fourth-order steps.

Matching n'' alone would let errors in n and n' grow. Each step therefore solves

    q + K v = n''_aim - 2 g (n' - n'_aim) - g^2 (n - n_aim),

so that an error decays like a critically damped oscillator. The whole correction is in v: the
orbitals move under the polynomial through the stored potentials, and under nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.dynamics.shared import SharedOrbitals
from ...lattice.orbitals.densities import Motion
from ...lattice.space.polynomials import combine, taylor_weights
from ...parallel.backend import Array, logged
from ..anderson import Anderson
from .stepper import HISTORY, RESOLVED, State, Step, Stepper

# The bound on the fourth difference of v, which sets the error of a cubic spline through it.
ROUGHNESS = 1e-5
SHORTEST_STEP = 1 / 16
MOST_CORRECTIONS = 8
# K leaves out that a change of v moves the orbitals within the step. So a closer solve than this share of the
# residual gains nothing at the longest step, and that share falls as the step's square.
MOVING = 0.02
# Corrections that turn the orbitals by less than this many tolerances, in radians, are applied as that phase alone.
# What a new propagation would add is a fraction of that.
SLIGHT = 0.1
# The orbitals' errors end up in the tails. A site with less than this many times the density error
# has a phase that cannot be trusted.
DISTRUST = 100.0
# In a lurch of the potential, a site without density counts this much.
EMPTY = 0.03


@dataclass
class Trial:
    """A step that is self-consistent up to `residual`, and not yet accepted."""

    time: float
    aim: Motion
    orbitals: SharedOrbitals
    potential: Array
    density: Array
    residual: float
    bias: float  # the force imbalance that the penalty leaves
    noise: float  # the one that the data's noise explains
    error: float
    roughness: float  # the fourth difference of v, over its bound
    lurch: float  # the largest phase that it makes in a step, at any site


def extrapolation(times: list[float], to: float) -> Array:
    return np.asarray(taylor_weights(times, to, to - times[0])[0])


def step_weights(times: list[float]) -> Array:
    """Weights on v at `times`, newest first, for its mean and first moment over the newest step."""
    step, powers = times[0] - times[1], np.arange(len(times))
    mean = 1 / (powers + 1)
    return np.asarray(np.array([mean, step * (1 / (powers + 2) - mean / 2)]) @ taylor_weights(times, times[1], step))


class BalanceScheme(Stepper):
    """Force balance alone."""

    error = 0.0  # of the density at the last step
    _carried: SharedOrbitals | None = None  # the last step's whole orbitals, which spare the next a transpose

    def gauged(self, potential: Array, orbitals: Array, aim: Motion, time: float) -> Array:
        """The density-weighted mean is zero, which also keeps H small for the propagator."""
        return potential - self.lattice.layout.dot(potential, aim.density) / self.target.electrons

    def snapshot(self) -> State:
        fields, numbers = super().snapshot()
        return fields, numbers | {"error": np.array(self.error)}

    def restore(self, fields: dict[str, Array], numbers: dict[str, Array]) -> None:
        super().restore(fields, numbers)
        self.error, self._carried = float(numbers.get("error", 0)), None

    @logged("VksStep")
    def advance(self) -> Step:
        return self._take(self._balanced())

    def _balanced(self) -> Trial:
        """The longest step over which the potential is smooth, or else the shortest."""
        starting = len(self.times) < HISTORY
        if len(self.times) == 1:
            # The first steps have too little history for the full order, so they are short.
            self.wanted_step = min((self.next_time() - self.time) / 8, self.longest_step / 16)
        while True:
            trial = self._try(self.next_time())
            step = trial.time - self.time
            if starting:
                # These differences are of low order. Only the first step is judged, by its change of v.
                trial.roughness *= (len(self.times) == 1) / 100
            # In 1D a step that does not converge is for the look-ahead, and shorter ones would only delay it.
            good = trial.roughness <= 1 and (trial.residual < 1e3 * self.tolerance or self.lattice.dimension == 1)
            if good or step < 1.5 * SHORTEST_STEP ** (1 + starting) * self.nominal_step:
                return trial
            self.wanted_step = step / 2

    def _take(self, trial: Trial) -> Step:
        time, aim, step = trial.time, trial.aim, trial.time - self.time
        self.wanted_step = step * (2 if len(self.times) < HISTORY or trial.roughness < 1 / 40 else 1)
        accepted = self.accept(time, trial.orbitals.blocks(), trial.potential, trial.density, aim, trial.residual)
        self.expectation.learn(time, trial.potential, trial.bias, trial.noise, step / self.nominal_step)
        self.error, self.solved_at = trial.error, time
        self._carried = trial.orbitals if trial.orbitals.whole else None
        return replace(accepted, kinetic_energy=trial.orbitals.kinetic_energy())

    def _predict(self, time: float, aim: Motion, floor: float) -> Array:
        """The first guess, by the order of extrapolation that did best in the last step, up to a cubic."""
        history, times, count = self.potentials.values, self.times, len(self.times)
        if count == HISTORY:
            lasts = [
                np.pad(extrapolation(times[1 : 1 + used], times[0]), (1, count - 1 - used)) for used in range(1, count)
            ]
            misses = combine(np.array(lasts) - np.eye(count)[0], history)
            count = 1 + int(self.lattice.layout.total(abs(misses) * aim.density).argmin())
        # After a step has grown, high order would amplify the solver's noise too much.
        candidates = (extrapolation(times[:used], time) for used in range(count, 0, -1))
        weights = next(weights for weights in candidates if abs(weights).sum() < 70)
        guess = combine(weights, history[: len(weights)])
        if len(weights) < 3:
            return guess
        line = combine(extrapolation(times[:2], time), history[:2])
        return line + self.solver.steady(guess - line, aim.density, floor)

    def _boosted(self, change: Array, lag: float, aim: Motion, floor: float) -> Array:
        """A short wave of frequency w swings within the step, and so answers less, by w^2 times the `lag`.

        Without a stencil, T would carry the large changes of the tails into the bulk.
        """
        lattice = self.lattice
        if lattice.dimension == 1 or not lattice.grid.has_stencil:
            return change
        return change + lag * aim.density / (aim.density + 100 * floor) * lattice.kinetic(lattice.kinetic(change))

    def _try(self, time: float) -> Trial:
        """Iterate propagation and force balance until they agree."""
        lattice, layout, solver, step = self.lattice, self.lattice.layout, self.solver, time - self.time
        aim, expected, past_times = self.target.at(time), self.expectation.at(time), self.times[: HISTORY - 1]
        past, peak = self.potentials.values[: len(past_times)], layout.peak(aim.density)
        weights = step_weights([time, *past_times])
        (mean_weight, moment_weight), (past_mean, past_moment) = weights[:, 0], combine(weights[:, 1:], past)
        gain, floor, noise = self.gain(step), self.expectation.floor * peak, self.target.noise(time, aim.density)
        potential = self.gauged(self._predict(time, aim, floor), self.orbitals.values, aim, time)
        accelerate = Anderson(6, np.sqrt(aim.density), lattice.team.sum)
        reduction = max(1e-3, MOVING * (step / self.longest_step) ** 2)
        lag = step * (mean_weight * step / 2 - moment_weight)
        start = self._carried or SharedOrbitals(lattice, self.orbitals.values, self.occupations)

        def stepped(potential: Array) -> tuple[SharedOrbitals, Motion]:
            mean, moment = past_mean + mean_weight * potential, past_moment + moment_weight * potential
            return start.stepped(mean, moment, step, potential)

        (orbitals, now), previous_size, turned = stepped(potential), np.inf, 0.0
        operator = ForceBalance(lattice, orbitals, self.occupations)
        solver.prepare(operator, floor, DISTRUST * self.error, noise.variance)
        for corrections in range(MOST_CORRECTIONS + 1):
            residual = aim.acceleration - now.acceleration
            residual -= 2 * gain * (now.rate - aim.rate) + gain**2 * (now.density - aim.density)
            # A change of v also moves n' within the step, and so the feedback.
            residual /= 1 + 2 * gain * step * mean_weight
            change, size, leftover = solver.correct(residual, potential - expected, self.tolerance, reduction)
            converged = size < self.tolerance and corrections >= solver.least_corrections
            stuck = corrections == MOST_CORRECTIONS or (corrections > 3 and not size < previous_size)
            if converged or stuck:
                break
            phase = -step * mean_weight * change
            turned += np.sqrt(layout.dot(phase, aim.density * phase) / self.target.electrons)
            # In 1D a propagation is cheap, and the anchor relies on exact ones.
            slight = lattice.dimension > 1 and turned < SLIGHT * self.tolerance
            better = potential + change if slight else accelerate(potential, self._boosted(change, lag, aim, floor))
            if not layout.peak(abs(better - potential)) * step < 100:
                break
            potential, previous_size, turned = better, size, turned if slight else 0.0
            orbitals, now = orbitals.turned(phase, potential) if slight else stepped(potential)
        error = float(layout.total(abs(now.density - aim.density))) / self.target.electrons
        cubic = extrapolation(past_times, time)
        # Scaled as if the steps were even, so that a longer step is not blamed for amplified noise.
        jerk = (potential - combine(cubic, past)) * min(1.0, 15 / abs(cubic).sum())
        # The density answers neither to a weak mode, where K is small, nor to a fast one, where K
        # overstates it. So the lesser of the two sizes counts. An error already made eases the bound.
        roughness = (
            layout.total(abs(np.array([operator(jerk.astype(np.float32)), jerk * now.density]))).min()
            / self.target.electrons
        )
        roughness /= max(ROUGHNESS, 100 * self.tolerance, 1e3 * error)
        lurch = layout.peak(abs(jerk) * (EMPTY + aim.density / (aim.density + RESOLVED * peak))) * step
        bias, explained = noise.size(leftover), float(np.linalg.norm(noise.levels * (gain**2, 2 * gain, 1)))
        return Trial(time, aim, orbitals, potential, now.density, size, bias, explained, error, roughness, lurch)
