"""The default scheme: force balance with feedback, in implicit fourth-order steps.

Matching n'' alone would let errors in n and n' grow. Each step therefore solves

    q + K v = n''_aim - 2 g (n' - n'_aim) - g^2 (n - n_aim),

so that an error decays like a critically damped oscillator. The whole correction is in v: the
orbitals move under the polynomial through the stored potentials, and under nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...lattice.densities import Motion
from ...lattice.force_balance import ForceBalance
from ...lattice.magnus import magnus_step
from ...lattice.polynomials import combine, taylor_weights
from ...parallel.backend import Array, logged
from ..anderson import Anderson
from ..regularisation import BULK
from .stepper import HISTORY, Step, Stepper

# g dt, for steps of at least 0.4 over the largest kinetic energy. A stronger feedback turns round-off
# in n into noise on the offsets of weakly joined regions.
GAIN = 0.025
# The bound on the fourth difference of v, which sets the error of a cubic spline through it.
ROUGHNESS = 1e-5
SHORTEST_STEP = 1 / 16
MOST_CORRECTIONS = 12


@dataclass
class Trial:
    """A step that is self-consistent up to `residual`, and not yet accepted."""

    orbitals: Array
    potential: Array
    density: Array
    residual: float
    jerk: Array  # v less its cubic extrapolation: its fourth difference
    surprise: Array  # K times that


def extrapolation(times: list[float], to: float) -> Array:
    return np.asarray(taylor_weights(times, to, to - times[0])[0])


def step_weights(times: list[float]) -> Array:
    """Weights on v at `times`, newest first, for its mean and first moment over the newest step."""
    step, powers = times[0] - times[1], np.arange(len(times))
    mean = 1 / (powers + 1)
    return np.asarray(np.array([mean, step * (1 / (powers + 2) - mean / 2)]) @ taylor_weights(times, times[1], step))


class FeedbackScheme(Stepper):
    def gauged(self, potential: Array, orbitals: Array, aim: Motion, time: float) -> Array:
        """The density-weighted mean is zero, which also keeps H small for the propagator."""
        return potential - self.lattice.layout.dot(potential, aim.density) / self.target.electrons

    @logged("VksStep")
    def advance(self) -> Step:
        regulariser, starting, retries = self.regulariser, len(self.times) < HISTORY, 0
        if len(self.times) == 1:
            # The first steps have too little history for the full order, so they are short.
            self.wanted_step = min((self.next_time() - self.time) / 8, self.longest_step / 16)
        while True:
            time = self.next_time()
            step, aim = time - self.time, self.target.at(time)
            peak = self.lattice.layout.peak(aim.density)
            trial = self._try(time, aim, peak)
            # Shorter steps must not put off the regularisation of a potential that is turning singular.
            haste = 1.0 if starting else max(1.0, self.nominal_step / step) ** 2
            strain, singular = regulariser.respond(haste, trial.surprise, trial.density, peak)
            excess = 0.0 if singular else self._roughness(trial, aim, peak)
            if starting:
                # These differences are of low order. Only the first step is judged, by its change of v.
                excess = excess / 100 * (len(self.times) == 1)
            good = excess <= 1 and trial.residual < 1e3 * self.tolerance
            if strain > 30 and retries < 3:
                retries += 1
            elif good or step < 1.5 * SHORTEST_STEP ** (1 + starting) * self.nominal_step:
                break
            else:
                self.wanted_step = step / 2
        self.wanted_step = step * (2 if starting or excess < 1 / 40 else 1)
        accepted = self.accept(time, trial.orbitals, trial.potential, trial.density, aim, trial.residual)
        regulariser.release(step / self.nominal_step)
        return accepted

    def _roughness(self, trial: Trial, aim: Motion, peak: float) -> float:
        """The fourth difference of v in the bulk, over its bound.

        The density answers neither to a weak mode, where K is small, nor to a fast one, where K
        overstates it. So the lesser of the two sizes counts. An error already made eases the bound.
        """
        bulk = trial.density > BULK * peak
        parts = [abs(trial.surprise) * bulk, abs(trial.jerk) * trial.density, abs(trial.density - aim.density)]
        force, size, error = self.lattice.layout.total(np.array(parts)) / self.target.electrons
        return float(min(force, size) / max(ROUGHNESS, 100 * self.tolerance, 1e3 * error))

    def _gain(self, step: float, aim: Motion, floor: Array) -> Array:
        """g. Where the density ebbs it is higher, or the error would grow in relation to what is left."""
        interval = max(step, self.nominal_step)
        ebb = np.clip(-aim.rate / (aim.density + floor), 0, 0.1 / interval)
        return np.asarray(GAIN / max(interval, 0.4 / self.lattice.kinetic_limit) + ebb)

    def _predict(self, time: float, aim: Motion, peak: float) -> tuple[Array, Array]:
        """The prior, which modes keep that the density does not determine, and the first guess.

        Only trusted sites are extrapolated in time; anywhere else that would be unstable.
        """
        history, orbitals = self.potentials.values, self.orbitals.values
        # After a step has grown, high order would amplify the solver's noise too much.
        candidates = (extrapolation(self.times[:count], time) for count in range(len(self.times), 0, -1))
        weights = next(weights for weights in candidates if abs(weights).sum() < 70)
        prior = history[0] + self.target.external(time) - self.target.external(self.time)
        change = combine(weights, history[: len(weights)]) - prior
        guess = prior + self.regulariser.extend(change, aim.density, self.regulariser.trusted(peak))
        return self.gauged(prior, orbitals, aim, time), self.gauged(guess, orbitals, aim, time)

    def _try(self, time: float, aim: Motion, peak: float) -> Trial:
        """Iterate propagation and force balance until they agree."""
        lattice, solver, step = self.lattice, self.solver, time - self.time
        past_times = self.times[: HISTORY - 1]
        past = self.potentials.values[: len(past_times)]
        weights = step_weights([time, *past_times])
        (mean_weight, moment_weight), (past_mean, past_moment) = weights[:, 0], combine(weights[:, 1:], past)
        floor = self.regulariser.floor(peak)
        gain = self._gain(step, aim, floor)
        prior, potential = self._predict(time, aim, peak)
        accelerate = Anderson(6, np.sqrt(aim.density), lattice.team.sum)
        operator, previous_size = None, np.inf
        for corrections in range(MOST_CORRECTIONS + 1):
            mean, moment = past_mean + mean_weight * potential, past_moment + moment_weight * potential
            orbitals = magnus_step(lattice, self.orbitals.values, mean, moment, step)
            now = self.motion(orbitals, potential)
            if operator is None:
                operator = ForceBalance(lattice, orbitals, self.occupations)
                earlier = ForceBalance(lattice, self.orbitals.values, self.occupations)
                solver.prepare(operator, floor, (earlier, potential - prior))
            residual = aim.acceleration - now.acceleration
            residual -= 2 * gain * (now.rate - aim.rate) + gain**2 * (now.density - aim.density)
            # A change of v also moves n' within the step, and so the feedback.
            residual /= 1 + 2 * gain * step * mean_weight
            change, size = solver.correct(residual, potential - prior, self.tolerance, 1e-3)
            converged = size < self.tolerance and corrections >= solver.least_corrections
            stuck = corrections == MOST_CORRECTIONS or (corrections > 3 and not size < previous_size)
            if converged or stuck:
                break
            better = accelerate(potential, change)
            if not lattice.layout.peak(abs(better)) * step < 100:
                break
            potential, previous_size = better, size
        assert operator is not None
        cubic = extrapolation(past_times, time)
        # Scaled as if the steps were even, so that a longer step is not blamed for amplified noise.
        jerk = (potential - combine(cubic, past)) * min(1.0, 15 / abs(cubic).sum())
        return Trial(orbitals, potential, now.density, size, jerk, operator(jerk))
