"""Which solver starts a run, and which takes each step."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...lattice.lattice import Lattice
from ...parallel.backend import Array, logged
from ..checks.sharpness import wall_height
from ..data.density import Frames
from ..data.quality import Quality
from ..data.stencil import Stencil
from ..initial.at_rest import at_rest
from ..initial.start import Start, Starter
from ..near_nodes.line import line_step
from ..problem import Problem
from ..scales import OUTWEIGH
from ..settings import Settings
from ..solvers.solver import Stalled
from ..state import State
from ..static.newton import Draft
from ..window.sliding import window_step
from .balance import balance_step
from .paper import paper_gauged, paper_step

# The uncertainty of n'' / n is about the error that force balance would make, in Hartree. Above the first of these, the
# window fit runs instead. In 1D the fit costs little more, so there it takes far frames from the second on.
DOUBTFUL, DOUBTFUL_ON_A_LINE = 3e-2, 1e-4


def _needs_fit(quality: Quality, lattice: Lattice, frames: Frames, tolerance: float) -> bool:
    line, aliased = lattice.dimension == 1 and not lattice.banded, quality.sure is not None
    # In 1D an ionised wave makes near-nodes, and the look-ahead cannot pass those with an absorber.
    # Under a cutoff n' itself depends on the potential, so there is no force to balance.
    if quality.shots or lattice.plane_waves or (line and lattice.absorber is not None):
        return True
    if len(frames.orders) - len(quality.disagreeing) == 3 and not quality.noise:
        return False
    # Beyond a line, plain noise is left to force balance for as long as that can bear it, since it is much quicker.
    if quality.noise > tolerance and (line or quality.noise > sum(quality.sure or [np.inf])):
        return True
    return quality.doubt > (DOUBTFUL_ON_A_LINE if line and aliased and not quality.loss else DOUBTFUL)


def with_choice(quality: Quality, lattice: Lattice, frames: Frames, settings: Settings) -> Quality:
    """The quality with `by_windows` set if the frames are too far apart or too noisy for force balance."""
    if (
        settings.scheme == "paper"
        or len(frames.time) == 1
        or not _needs_fit(quality, lattice, frames, settings.tolerance)
    ):
        return quality
    if quality.sure is not None:  # What interpolation misses is no noise to a fit.
        quality = replace(
            quality, relative_noise=quality.sure[0], absolute_noise=quality.sure[1], coarse=True, stencil=Stencil(4, 7)
        )
    return replace(quality, by_windows=True)


def _smooth(problem: Problem, state: State) -> bool:
    return state.plan is None or state.plan.spreads.field <= problem.roughest


def _serves(problem: Problem, first: State) -> bool:
    """Whether the first window has followed the density. If not, as under a wrong unit of time, force balance runs."""
    assert first.fitted is not None
    equations = first.fitted.equations
    return _smooth(problem, first) and equations.window.error(equations.point.densities) <= problem.error_limit


def begin(problem: Problem, frame: int, guess: Array | None, draft: Draft) -> Start:
    """The first state, from orbitals near the `guess` or else from the ground state.

    `draft` keeps the latest potential of the search for a ground state, so that a checkpoint can save it.
    """
    starter, before = Starter(problem, frame, draft), problem.solver.iterations
    if problem.settings.scheme == "paper":
        start = starter.by_force_balance(guess)
        potential = paper_gauged(problem, start.state.potential, start.initial.orbitals, start.state.occupations)
        start = start._replace(state=replace(start.state, potentials=potential[None]))
    elif problem.target.still or (problem.lattice.plane_waves and starter.time == problem.target.frames.time[-1]):
        start = at_rest(starter, guess)
    else:
        fits = problem.target.quality.by_windows and starter.time < problem.target.frames.time[-1]
        fitted = Starter(problem, frame, draft, True).by_window(guess) if fits else None
        kept = fitted and (problem.lattice.plane_waves or _serves(problem, fitted.state))
        start = fitted if fitted and kept else starter.by_force_balance(guess)
    iterations = start.state.iterations + problem.solver.iterations - before
    return start._replace(
        state=replace(
            start.state,
            iterations=iterations + (start.ground.newton.iterations if start.ground and start.ground.newton else 0),
        )
    )


def _retried(problem: Problem, state: State) -> tuple[State, bool]:
    """A step of force balance, with higher and higher weights to hide a faint node. Also whether it holds."""
    solver, began, most = problem.solver, problem.solver.iterations, problem.solver.weights.last
    while True:
        with suppress(Stalled):
            if (trial := balance_step(problem, state)).holds or state.weight >= most:
                return replace(trial.state, iterations=solver.iterations - began), trial.holds
        state = replace(state, weight=min(OUTWEIGH * state.weight, most))


def _balanced(problem: Problem, state: State) -> State | None:
    """A step of force balance, or None if it takes too many iterations or loses the density.

    Beside a steep wall the step is kept anyway, since the window fit would do no better.
    """
    lattice = problem.lattice
    after, holds = (line_step if lattice.dimension == 1 and lattice.absorber is None else _retried)(problem, state)
    return after if holds or wall_height(lattice, state.potential, state.density) else None


@logged("VksStep")
def step(problem: Problem, state: State) -> State:
    """The next state, no later than the next frame."""
    if problem.settings.scheme == "paper":
        return paper_step(problem, state)
    if state.plan is None and (after := _balanced(problem, state)) is not None:
        return after
    if _smooth(problem, after := window_step(problem, state)):
        return after
    return line_step(
        problem, replace(state, plan=None, fitted=None, prior_mean=state.potential - problem.known(state.time))
    )[0]
