"""Force balance with feedback, in implicit fourth-order steps.

Matching n'' alone would let errors in n and n' grow. Each step therefore solves

    q + K v = n''_aim - 2 g (n' - n'_aim) - g^2 (n - n_aim),

so that an error decays like a critically damped oscillator. The whole correction is in v: the
orbitals move under the polynomial through the stored potentials, and under nothing else.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...orbitals.densities import Motion
from ...orbitals.orbitals import Orbitals
from ...parallel.backend import Array
from ...response.balance import BalanceOperator
from ...space.polynomials import combine, extrapolation, step_weights
from ..anderson import Anderson
from ..checks.sharpness import wall_height
from ..data.noise import Noise
from ..problem import Problem, step_towards
from ..scales import ENOUGH, FAINT, MEMORY, OUTWEIGH, ROUGH, SLACK, TRIES
from ..solvers.solver import LinearSystem, Preconditioners
from ..state import HISTORY, State
from .weight import next_weight

# The bound on the fourth difference of v, which sets the error of a cubic spline through it.
ROUGHNESS = 1e-5
# Below this share of that bound, a step of twice the length would still keep to it.
SMOOTH = 1 / 40
SHORTEST_STEP = 1 / 16
# A step may take this many iterations. Beyond that, the window fit is cheaper.
STEP_ITERATIONS = 400
# K ignores that a change of v also moves the orbitals within the step. At the longest step, that leaves this share
# of the residual, so a closer solve gains nothing. For shorter steps the share falls as their square.
MOVING = 0.02


@dataclass(frozen=True, kw_only=True)
class Balancing(State):
    """What force balance carries from step to step."""

    weight: float  # the regularisation weight: a density, over the peak one
    wanted_step: float
    preconditioners: Preconditioners = field(default_factory=dict)

    @cached_property
    def wall(self) -> float:
        return wall_height(self.orbitals.hamiltonian, self.potential, self.density)


Own = TypeVar("Own", bound=Balancing)


class Trial(NamedTuple, Generic[Own]):
    """A step that has been solved, with what is needed to decide whether to keep it."""

    state: Own
    system: LinearSystem
    roughness: float  # the size of the fourth difference of v, over its bound
    jerk: Array  # that difference at each site
    solved: bool
    holds: bool  # whether the step was cheap, and kept the density close


def feedback_gain(problem: Problem, step: float) -> float:
    """g, the rate at which feedback removes an error of the density. A higher one would turn round-off into noise."""
    return 1 / (MEMORY * max(step, problem.nominal_step, 0.4 / problem.hamiltonian.kinetic_limit))


def imbalance(aim: Motion, now: Motion, gain: float) -> Array:
    """The n'' that is still missing, feedback included. A change dv of the potential must supply it as K dv."""
    feedback = 2 * gain * (now.rate - aim.rate) + gain**2 * (now.density - aim.density)
    return aim.acceleration - now.acceleration - feedback


class _Step(Generic[Own]):
    """The equations of one step, from a state to a time."""

    def __init__(self, problem: Problem, state: Own, time: float) -> None:
        self._problem, self._state, self._time, self._length = problem, state, time, time - state.time
        self._hamiltonian, self._layout, self._aim = problem.hamiltonian, problem.layout, problem.target.at(time)
        self._past_times, self._past = state.times[: HISTORY - 1], state.potentials[: HISTORY - 1]
        weights = step_weights((time, *self._past_times))
        self._own, self._inherited = weights[:, 0], combine(weights[:, 1:], self._past)
        self._peak, self._gain = self._layout.peak(self._aim.density), feedback_gain(problem, self._length)
        self._weight = state.weight * self._peak

    def _predicted(self) -> Array:
        """A first guess of the potential, extrapolated by the order, up to a cubic, that did best in the last step."""
        history, times, aim = self._state.potentials, self._state.times, self._aim.density
        count = len(times)
        if count == HISTORY:
            lasts = np.zeros((count - 1, count)) - np.eye(count)[0]
            for used, row in enumerate(lasts, 1):
                row[1 : 1 + used] = extrapolation(times[1 : 1 + used], times[0])
            misses = self._layout.flat(combine(lasts, history))
            # The constant is free, so to miss it is no error.
            misses -= self._layout.team.sum(misses @ aim.ravel())[:, None] / self._layout.total(aim)
            count = 1 + int(self._layout.team.sum(np.abs(misses, misses) @ aim.ravel()).argmin())
        # After a step has grown, high order would amplify the solver's noise too much.
        candidates = (extrapolation(times[:used], self._time) for used in range(count, 0, -1))
        weights = next(weights for weights in candidates if abs(weights).sum() < 70)
        guess = combine(weights, history[: len(weights)])
        if len(weights) < 3:
            return guess
        line = combine(extrapolation(times[:2], self._time), history[:2])
        return line + self._problem.solver.steady(guess - line, aim, self._weight)

    def _boosted(self, change: Array) -> Array:
        """A correction with its short waves enlarged, so that fewer corrections are needed.

        A wave of frequency w oscillates within the step, so it responds less than K says, by a share that grows as w^2.
        This is left out without a stencil, where T would carry the large changes of the tails into the bulk.
        """
        hamiltonian, aim, length = self._hamiltonian, self._aim.density, self._length
        if hamiltonian.space.dimension == 1 or not hamiltonian.grid.has_stencil:
            return change
        kinetic, lag = hamiltonian.basis.kinetic, length * (self._own[0] * length / 2 - self._own[1])
        return change + lag * aim / (aim + OUTWEIGH * self._weight) * kinetic(kinetic(change))

    def _stepped(self, potential: Array) -> tuple[Orbitals, Motion]:
        mean, moment = (past + own * potential for past, own in zip(self._inherited, self._own, strict=True))
        return self._state.orbitals.stepped(mean, moment, self._length, potential)

    def _balanced(self, noise: Noise) -> tuple[Own, BalanceOperator, LinearSystem, Array]:
        """Repeat propagation and force balance until they agree.

        Returns the new state, its K and its system, and the force that the smoothing has left unbalanced.
        """
        problem, state, layout, solver, aim = self._problem, self._state, self._layout, self._problem.solver, self._aim
        mean, share = problem.known(self._time) + state.prior_mean, self._length * self._own[0]
        accelerate, began = Anderson(6, np.sqrt(aim.density), layout.team), layout.team.work.iterations
        reduction = max(ROUGH, MOVING * (self._length / problem.longest_step) ** 2)
        potential, previous_size, turned = problem.gauged(self._predicted(), aim.density), np.inf, 0.0
        # A residual within the noise of n'' will do, as long as the feedback keeps the density close in spite of it.
        bearable = min(noise.levels[2], self._gain**2 * problem.close)
        tolerance = np.clip(bearable, problem.tolerance, 100 * problem.tolerance)
        orbitals, now = self._stepped(potential)
        operator = BalanceOperator(orbitals)
        # The orbitals' errors end up in the tails, so a site that the density's error outweighs cannot be trusted.
        faint, near = OUTWEIGH * state.error, state.preconditioners
        system = solver.system(operator, self._weight, faint, noise.variance, near, STEP_ITERATIONS)
        for corrections in range(TRIES + 1):
            # A change of v also moves n' within the step, and so the feedback.
            residual = imbalance(aim, now, self._gain) / (1 + 2 * self._gain * share)
            change, size, leftover = system.correct(residual, potential - mean, tolerance, reduction)
            converged = size < tolerance and corrections >= solver.least_corrections
            stuck = corrections == TRIES or (corrections > 3 and not size < previous_size)
            if converged or stuck or layout.team.work.iterations - began >= STEP_ITERATIONS:
                break
            turned += share * np.sqrt(layout.dot(change, aim.density * change) / problem.target.electrons)
            # A slight correction is applied as a phase alone. A new propagation would differ by a fraction of that
            # turn, which is lost beside the errors that stay. In 1D a propagation is cheap.
            slight = self._hamiltonian.space.dimension > 1 and turned < ENOUGH * tolerance + state.error
            better = potential + change if slight else accelerate(potential, self._boosted(change))
            if not layout.peak(abs(better - potential)) * self._length < 100:
                break
            potential, previous_size, turned = better, size, turned if slight else 0.0
            if not slight:
                orbitals, now = self._stepped(potential)
            elif MOVING * size < tolerance:
                orbitals, now = orbitals.nudged(change, share, operator(change.astype(np.float32)))
            else:
                orbitals, now = orbitals.turned(-share * change, potential)
        error = problem.density_error(now.density, aim.density)
        after = state.then(self._time, potential, orbitals=orbitals, density=now.density, error=error, residual=size)
        return after, operator, system, leftover

    def trial(self, began: int) -> Trial[Own]:
        """`began` is the team's count of iterations before the first try at this step."""
        problem, layout, aim, gain = self._problem, self._layout, self._aim.density, self._gain
        noise = problem.target.noise(self._time, aim)
        state, operator, system, leftover = self._balanced(noise)
        cubic = extrapolation(self._past_times, self._time)
        # Scaled as if the steps were even, so that a longer step is not blamed for amplified noise.
        jerk = (state.potential - combine(cubic, self._past)) * min(1.0, 15 / abs(cubic).sum())
        # The difference is measured by itself and by K times it. The first overstates the density's response to a weak
        # mode, and the second that to a fast one, so the lesser counts. A density that is off already eases the bound.
        bound = problem.target.electrons * max(ROUGHNESS, 100 * problem.tolerance, 1e3 * state.error)
        if (roughness := layout.dot(abs(jerk), state.density) / bound) > SMOOTH:
            roughness = min(roughness, layout.total(abs(operator(jerk.astype(np.float32)))) / bound)
        explained = float(np.linalg.norm(noise.levels * (gain**2, 2 * gain, 1)))
        steps, iterations = self._length / problem.nominal_step, layout.team.work.iterations - began
        state = replace(
            state,
            prior_mean=state.prior_mean + min(steps, 1) / MEMORY * state.departure(problem),
            weight=next_weight(problem, state.weight, system.node_level, noise.size(leftover), explained, steps),
            wanted_step=self._length * (2 if len(self._state.times) < HISTORY or roughness < SMOOTH else 1),
            preconditioners=system.preconditioners,
        )
        solved = state.residual < 1e3 * problem.tolerance
        holds = solved and iterations < STEP_ITERATIONS and state.error < SLACK * problem.close
        return Trial(state, system, roughness, jerk, solved, holds)


def single_step(problem: Problem, state: Own, time: float) -> Trial[Own]:
    return _Step(problem, state, time).trial(problem.space.team.work.iterations)


def _stable_step(problem: Problem, state: Balancing) -> float:
    """The longest step that is stable. Inside a steep wall the orbitals oscillate at its height, so that counts too.

    A wall that would need steps shorter than any others is not followed that far.
    """
    limit, layout = problem.hamiltonian.kinetic_limit, problem.layout
    # Most potentials are low wherever there is any density, which is quicker to see than that they have no wall.
    if layout.peak(abs(state.potential) * (state.density > FAINT**2 * layout.peak(state.density))) <= limit:
        return problem.longest_step
    return problem.longest_step * max(limit / (limit + state.wall), SHORTEST_STEP**2)


def balance_step(problem: Problem, state: Own) -> Trial[Own]:
    """The longest step over which the potential is smooth, or else the shortest."""
    starting, frame, work = len(state.times) < HISTORY, problem.frame_after(state.time), problem.space.team.work
    wanted, began = min(state.wanted_step, longest := _stable_step(problem, state)), work.iterations
    if len(state.times) == 1:
        # The first steps have too little history for the full order, so they are short.
        wanted = min((step_towards(state.time, frame, wanted) - state.time) / 8, longest / 16)
    while True:
        trial = _Step(problem, state, step_towards(state.time, frame, wanted)).trial(began)
        # The first differences are of low order. Only the first step is judged, by its change of v.
        smooth = trial.roughness * ((len(state.times) == 1) / 100 if starting else 1) <= 1
        length, dear = trial.state.time - state.time, work.iterations - began >= STEP_ITERATIONS
        shortest = length < 1.5 * SHORTEST_STEP ** (1 + starting) * problem.nominal_step
        # On a line, a step that does not converge is for the look-ahead, and shorter ones would only delay it.
        if (smooth and (trial.solved or problem.space.dimension == 1)) or shortest or dear:
            return trial
        wanted, state = length / 2, replace(state, preconditioners=trial.state.preconditioners)
