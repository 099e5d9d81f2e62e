"""Steps on a line: force balance while it holds the density, and the look-ahead where it does not."""

from __future__ import annotations

from dataclasses import replace

from ...lattice.orbitals.algebra import from_complex, to_complex
from ...parallel.backend import Array
from ..problem import Problem
from ..scales import FAINTEST
from ..state import HISTORY, State
from ..stepping.balance import Trial, balance_step, feedback_gain, single_step
from ..stepping.weight import allowed_bias
from .look_ahead import LookAhead
from .passage import Passage
from .replay import Replay

# Force balance is given up when its potential leaves the smooth course by this many radians in a step,
# at any site. That is the first sign of a near-node, and comes before a bond can be reversed.
PHASE_JUMP = 0.05
# The look-ahead offers force balance a step after this many of its own. That is longer than most
# near-nodes last, and makes the offers' cost negligible.
PATIENCE = 64


def _whole(problem: Problem, state: State) -> Array:
    return to_complex(problem.layout.gather(state.orbitals.blocks())).T.copy()


def _with_orbitals(problem: Problem, state: State, whole: Array) -> State:
    orbitals = state.orbitals.like(from_complex(whole[problem.layout.block].T))
    return replace(state, orbitals=orbitals, density=orbitals.density())


def _holds(problem: Problem, trial: Trial, inherited: float) -> bool:
    """Whether force balance follows the density as well as the look-ahead would, with a margin for its delay."""
    # The look-ahead fits noise too closely, so noisy data go to it only when they are being lost.
    noise, tolerance = problem.target.quality.density_error, problem.settings.tolerance
    close = trial.state.error < tolerance / 4 + 3 * inherited + 30 * noise
    layout, density, step = problem.layout, trial.state.density, trial.state.time - trial.state.times[1]
    jump = step * layout.peak(abs(trial.jerk) * (0.03 + density / (density + FAINTEST * layout.peak(density))))
    return close and (jump < PHASE_JUMP or noise > tolerance / 100) and trial.solved


def _replayed(problem: Problem, state: State, passage: Passage) -> State:
    """Add a new state to the replay. Whenever the replay moves on, the state takes over its orbitals."""
    replay = passage.replay.after(problem.line, state.time, problem.layout.gather(state.potential))
    if len(replay.times) <= len(passage.replay.times) and passage.plan is None:
        state = _with_orbitals(problem, state, replay.front(problem.line)[0])
    return replace(state, passage=replace(passage, replay=replay))


def line_step(problem: Problem, state: State) -> tuple[State, bool]:
    """The next state, and whether it follows the density.

    It may not follow it where the look-ahead cannot be used, as on a long grid.
    """
    potential, look_ahead = problem.layout.gather(state.potentials[:1]), LookAhead(problem, state)
    passage = state.passage or Passage(Replay.begun(_whole(problem, state), state.time, potential))
    if passage.plan is None:
        trial, gain = balance_step(problem, state), feedback_gain(problem, problem.nominal_step)
        fading = 1 - gain * (trial.state.time - state.time) / 4
        passage = replace(
            passage, inherited=max(passage.inherited * fading, allowed_bias(problem, state.weight, 0) / gain**2)
        )
        if _holds(problem, trial, passage.inherited) or len(state.times) < HISTORY:
            return _replayed(problem, trial.state, passage), True
        orbitals, spline = passage.replay.front(problem.line)
        if (plan := look_ahead.start(spline, orbitals)) is None:
            return _replayed(problem, trial.state, passage), trial.holds
        state, passage = _with_orbitals(problem, state, orbitals), replace(passage, plan=plan, planned=0)
    elif passage.planned >= PATIENCE and not (passage.plan.fitted or look_ahead.troubled(passage.plan)):
        state, passage = (
            replace(state, weight=problem.solver.weights.low),
            replace(passage, planned=0, inherited=state.error),
        )
        trial = single_step(problem, state, float(look_ahead.knots(1)[1]))
        if trial.roughness <= 1 and _holds(problem, trial, passage.inherited):
            return _replayed(problem, trial.state, replace(passage, plan=None)), True
    assert passage.plan is not None
    time, orbitals, potential, plan = look_ahead.step(passage.plan, _whole(problem, state))
    aim, moved = problem.target.at(time).density, _with_orbitals(problem, state, orbitals)
    error, potential = problem.density_error(moved.density, aim), problem.gauged(potential[problem.layout.block], aim)
    after = moved.then(time, potential, error=error, residual=0.0, iterations=look_ahead.iterations)
    return _replayed(problem, after, replace(passage, plan=plan, planned=passage.planned + 1)), True
