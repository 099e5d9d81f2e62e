"""The record of a step: how well it follows the density, and why it may be less certain."""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import prod

import numpy as np

from ...basis.algebra import orthonormality_error
from ...errors import NotFollowedError
from ...parallel.backend import Array
from ...space.grid import place_name
from ..data.quality import DRIFT_LIMIT
from ..problem import Problem
from ..scales import FAINTEST, SIGMAS, SLACK
from ..state import State
from .currents import CHAIN_ADVICE, overload
from .edges import Edges
from .sharpness import Jumps, share_of, unexplained_ripples, wall_advice

# An unexpected jump of v between neighbours is an effect of the grid from this share of the largest
# kinetic energy on. That is the energy of a wave with a phase of 0.8 across a bond.
SHARP = 0.06
# A histogram whose own error for each electron exceeds this shows little of the density's shape.
FEW_COUNTS = 0.25


class Trouble(IntEnum):
    """Why a step is less certain. Each cause can bring about those before it, so the last that applies is named."""

    NONE = 0
    MISSED = 1
    SOLVER = 2
    SHARP = 3
    PATTERN = 4


@dataclass(frozen=True)
class Step:
    """One accepted time. `frame` is None between the trace's frames.

    `cut` is the share of the peak density at which the box cuts it off, or zero. The error bars add
    `error`, and `diverged` once the density no longer pins the orbitals.
    """

    state: State
    frame: int | None
    resolved: Array
    density_error: float
    orthonormality: float
    cut: float
    iterations: int
    trouble: Trouble = Trouble.NONE
    uncertain_place: tuple[float, ...] | None = None
    error: Array | None = None
    diverged: bool = False

    @property
    def time(self) -> float:
        return self.state.time

    @property
    def potential(self) -> Array:
        return self.state.potential

    @property
    def density(self) -> Array:
        return self.state.density


class Checks:
    """`wall` is advice for the user if the first potential has a steep wall. `ripples` is the size of its ripples.

    `filtered_ions` is its share of the pattern that is left where the source has not sampled its ions as the trace has.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._jumps = problem, Jumps(problem.space)
        self._edges = Edges(problem.space, problem.target.quality.hard_walls)
        rest = state.potential - problem.known(state.time)
        # A density that the box cuts off rings too.
        cut = self._edges.cut(rest, state.density)
        self.ripples = 0.0 if cut else unexplained_ripples(problem.space, rest, state.density, problem.target.quality)
        self.filtered_ions = share_of(problem.space, problem.target.frames.ion_error(), rest, state.density)
        self.wall = wall_advice(problem.hamiltonian, state.potential, state.density)

    def accepted(self, state: State, iterations: int) -> Step:
        """Raises NotFollowedError for a state that has lost the density."""
        problem, layout, target = self._problem, self._problem.layout, self._problem.target
        quality = target.quality
        frame, aim = target.frame_at(state.time), state.aim(problem)
        misfit = abs(state.density - (aim if frame is None else target.given(frame)))
        error, peak = float(layout.total(misfit)) / target.electrons, layout.peak(aim)
        if not error <= problem.error_limit or (frame is not None and target.loss(state.time) > DRIFT_LIMIT):
            raise self._lost(state.time, misfit, error)
        faintest = min(max(FAINTEST, 30 * quality.relative_noise, 1e3 * quality.absolute_noise, quality.counting), 0.1)
        resolved = aim > max(faintest, quality.reliable_from) * peak
        # An absorber takes from each orbital in its own way.
        absorbed = problem.hamiltonian.absorber is not None and len(state.times) > 1
        overlap = 0.0 if absorbed else orthonormality_error(layout, state.orbitals.ungrouped())
        rest = state.potential - problem.known(state.time)
        cut = self._edges.cut(rest, aim * (aim > 30 * quality.absolute_noise * peak))
        step = Step(state, frame, resolved, error, overlap, cut, iterations)
        return self._diagnosed(step, misfit, rest - state.prior_mean)

    def _diagnosed(self, step: Step, misfit: Array, departure: Array) -> Step:
        """The step with its trouble, if any, and the place: where the density was missed, or where v is sharp."""
        problem, hamiltonian, layout = self._problem, self._problem.hamiltonian, self._problem.layout
        jumps, peak = self._jumps.ahead(departure) * step.resolved, layout.peak(step.density)
        # Absolute noise adds up over the whole box.
        scatter = problem.target.quality.absolute_noise * peak * prod(layout.shape) / problem.target.electrons
        # A window's fit is not meant to reach the tolerance.
        close = max(problem.close, problem.error_limit / 100 * step.state.fits_frames)
        trouble = max(
            Trouble(Trouble.MISSED * (step.density_error > SLACK * close + SIGMAS * scatter)),
            Trouble(Trouble.SOLVER * (step.state.residual > 1e3 * problem.tolerance)),
        )
        # Without noise, all misfit is the model's own, and the bars have it as that.
        patterned = (
            problem.noisy and step.state.excess > SLACK**2 / SIGMAS and step.density_error > problem.close / SIGMAS
        )
        trouble = max(trouble, Trouble(Trouble.PATTERN * patterned))
        worst = misfit / np.sqrt(step.density + FAINTEST * peak) if trouble else jumps
        if layout.peak(jumps) > SHARP * hamiltonian.kinetic_limit and hamiltonian.grid.hopping is None:
            trouble = Trouble.SHARP
        return replace(step, trouble=trouble, uncertain_place=problem.space.place_of_peak(worst)) if trouble else step

    def _lost(self, time: float, misfit: Array, error: float) -> NotFollowedError:
        target = self._problem.target
        quality, times, start = target.quality, target.frames.time, f"the density cannot be followed at t = {time:.6g}"
        if (loss := target.loss(time)) > DRIFT_LIMIT:
            return NotFollowedError(
                f"{start}: it has lost {loss:.1%} of its electrons, which no potential does. "
                "If an absorbing boundary took them, state it with --absorber"
            )
        if quality.jump is not None and time > times[quality.jump - 1]:
            advice = f"It jumps there; invert the rest on its own, from t = {times[quality.jump]:.6g}"
        elif quality.counting > FEW_COUNTS:
            advice = (
                f"The counts are too few: their own error is {quality.counting:.1g}. Gather more, or use fewer points"
            )
        elif self._problem.space.grid.hopping is not None:
            advice = overload(self._problem) or CHAIN_ADVICE
        elif self.wall:
            advice = self.wall[0].upper() + self.wall[1:]
        elif quality.coarse and quality.doubt > 1e-3:
            advice = "The frames are too far apart for its motion; store the density more often"
        elif not self._problem.hamiltonian.basis.complete:
            advice = "Check the cutoff and the occupations, and import with any --kpoints and --smearing of the source"
        else:
            advice = (
                "Check that the kinetic form is the source's. If the density has a near-node or a fast current "
                "there, a finer grid will help"
            )
        place = place_name(self._problem.space.place_of_peak(np.nan_to_num(misfit)))
        return NotFollowedError(f"{start}, near {place}: it is off by {error:.1e} for each electron. {advice}")
