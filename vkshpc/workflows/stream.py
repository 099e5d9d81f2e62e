"""Inversion step by step, for a program that computes the frames as it goes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.first_look import quality_notes, start_warnings
from ..analysis.observables import Observables
from ..analysis.verdicts import CUT, DIVERGED
from ..errors import InputError
from ..inputs.arguments import as_interaction, axes_from, numeric, projector_arrays, switch
from ..inputs.checks import DRIFT_LIMIT, check_finite, check_occupations, check_particle_number, check_sign, check_times
from ..inversion.data.density import Target
from ..inversion.data.known import Known
from ..inversion.data.quality import assess, sample_points
from ..inversion.data.rounding import rounding_of_frames
from ..inversion.settings import Settings
from ..inversion.stepping.choice import new_stepper
from ..inversion.stepping.stepper import FramesNeeded, Step, Stepper
from ..inversion.uncertainty.kinetic import better_form
from ..inversion.uncertainty.watch import Watch
from ..lattice.lattice import Lattice
from ..lattice.orbitals.algebra import from_complex
from ..lattice.potentials.formula import evaluate_on, space_time
from ..lattice.potentials.interaction import Interaction, on_grid
from ..lattice.potentials.walls import check_non_local
from ..lattice.space.grid import Grid
from ..parallel.backend import Array
from ..parallel.team import Team
from ..storage.molecule import read_projectors
from .progress import say

# The noise is judged from this many first frames: with both derivatives, and without.
WARM_UP = {True: 8, False: 48}


@dataclass(frozen=True)
class Frame:
    """The potential at one time. `inner` marks a time between the frames that were fed.

    `v_xc` is None unless v_ext and the interaction are known. `uncertain_place` is where the
    lattice barely carries the density, if anywhere. `v_ks_error` is None if error bars are off.
    """

    time: float
    inner: bool
    v_ks: Array
    v_xc: Array | None
    density: Array
    resolved: Array
    density_error: float
    uncertain_place: tuple[float, ...] | None
    v_ks_error: Array | None = None


class _Fed:
    """The frames that the inversion still needs."""

    def __init__(self, lattice: Lattice, occupations: Array, v_ext: Any) -> None:
        self.time: Array = np.empty(0)
        self.orders: tuple[int, ...] = ()
        self.occupations = occupations
        self.held: dict[int, Array] = {}
        self._lattice, self._external = lattice, space_time(0 if v_ext is None else v_ext, "v_ext", lattice.dimension)
        self.moving_external = self._external.moves
        self.static_external = (
            None if self.moving_external or v_ext is None else evaluate_on(lattice, self._external, 0.0)
        )

    def frame(self, index: int) -> Array:
        return self.held[index] * self._lattice.grid.cell

    def external(self, index: int) -> Array:
        return evaluate_on(self._lattice, self._external, self.time[index])


class Stream:
    """Feed frames in order, and get each potential as soon as enough later frames are there.

        with vkshpc.Stream(axes, occupations) as stream:
            for t, n in frames:
                use(stream.feed(t, n))
            use(stream.finish())

    All ranks of `comm` make the same calls, with whole arrays. The arguments are those of `Trace`
    and `invert`; `v_ext` is a formula or a function.
    """

    def __init__(
        self,
        axes: ArrayLike | Sequence[ArrayLike],
        occupations: ArrayLike,
        *,
        orbitals: ArrayLike | None = None,
        kinetic: str = "sinc",
        v_ext: str | Callable[..., ArrayLike] | None = None,
        interaction: Interaction | str | None = None,
        projectors: Any = None,
        strengths: ArrayLike | None = None,
        tolerance: float = Settings.tolerance,
        error_bars: bool | str = True,
        comm: Any = None,
    ) -> None:
        grid, weights = Grid(axes_from(axes), kinetic), numeric("occupations", occupations)
        check_occupations("occupations", weights, int(np.prod(grid.shape)))
        guess = None if orbitals is None else numeric("orbitals", orbitals, (len(weights), *grid.shape), complex)
        self._settings, self._interaction = Settings(tolerance=tolerance), as_interaction(interaction)
        self._interaction = self._interaction and on_grid(self._interaction, grid)
        term = read_projectors(projector_arrays(projectors, strengths, grid), grid)
        self._error_bars = switch("error_bars", error_bars)
        self._knows_external, self._team = v_ext is not None, Team(comm)
        self._lattice = lattice = Lattice(self._team, grid, term)
        check_non_local(lattice)
        self._guess = (
            None if guess is None else from_complex(guess[(slice(None), *lattice.layout.block)]) * np.sqrt(grid.cell)
        )
        self._frames = _Fed(lattice, weights, v_ext)
        self._stepper: Stepper | None = None
        self._watch: Watch | None = None
        self._warned: set[str] = set()
        self._open = True
        #: The orbitals from which the potentials' replay starts; known once the first Frame is.
        self.initial_orbitals: Array | None = None
        #: Their occupations: the given ones, unless no pure state has the first density.
        self.initial_occupations: Array = weights

    def __enter__(self) -> Stream:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._open = False
        self._team.__exit__(kind, error, trace)

    def feed(
        self,
        time: float,
        density: ArrayLike,
        density_dot: ArrayLike | None = None,
        density_ddot: ArrayLike | None = None,
    ) -> list[Frame]:
        """Add a frame. A refused frame changes nothing, so the stream can go on."""
        frames, lattice = self._frames, self._lattice
        given = {
            order: values for order, values in enumerate((density, density_dot, density_ddot)) if values is not None
        }
        with self._team.together(lambda error: InputError(f"density: {error}")):
            if not self._open:
                raise InputError("the stream has finished")
            if frames.orders not in ((), tuple(given)):
                raise InputError("density: every frame must come with the same derivatives")
            check_times(times := np.append(frames.time, numeric("time", time, ())))
            block = np.array(
                [numeric("density", values, lattice.grid.shape)[lattice.layout.block] for values in given.values()]
            )
        check_finite(lattice, "density", block, f"t = {time:g}, ")
        total = lattice.layout.total(block[:1]) * lattice.grid.cell
        check_particle_number("density", total, times[-1:], frames.occupations.sum(), DRIFT_LIMIT)
        if self._stepper is not None:
            check_sign(lattice, "density", block[0] * lattice.grid.cell, time, self._stepper.target.quality)
        frames.held[len(frames.time)], frames.time, frames.orders = block, times, tuple(given)
        return self._advance() if len(times) >= WARM_UP[len(given) == 3] else []

    def finish(self) -> list[Frame]:
        """The potentials up to the last frame."""
        self._open = False
        return self._advance() if len(self._frames.time) else []

    def _prepare(self) -> Stepper:
        frames, lattice, layout = self._frames, self._lattice, self._lattice.layout
        points = sample_points(layout, frames.held[0][0], 1024)
        samples = np.array([layout.pick(block, points) for block in frames.held.values()])
        quality = assess(frames.time, samples, frames.orders, rounding_of_frames(samples[:, 0]))
        for index, time in enumerate(frames.time):
            check_sign(lattice, "density", frames.frame(index)[0], time, quality)
        for warning in quality_notes(quality, frames.orders, len(frames.time))[1]:
            say(self._team, warning, logging.WARNING)
        target = Target(layout, frames, quality)
        known = Known(lattice, [target], self._interaction)
        self._observables = Observables(lattice, known, self._knows_external, False)
        return new_stepper(lattice, target, known, self._settings)

    def _advance(self) -> list[Frame]:
        frames, found = self._frames, []
        stepper = self._stepper = self._stepper or self._prepare()
        window = stepper.target.look_ahead
        if self._open and len(frames.time) < window:
            return []
        stepper.end, stepper.final = float(frames.time[-1 - self._open * (window // 2)]), not self._open
        if not stepper.times:
            step, state = stepper.begin(0, self._guess)
            form = better_form(stepper, step, self._guess) if self._knows_external else None
            for warning in start_warnings(stepper, state, form):
                say(self._team, warning, logging.WARNING)
            self._watch = Watch.begun(stepper, step, form) if self._error_bars else None
            self.initial_occupations = state.occupations
            real, imaginary = self._lattice.layout.gather(state.orbitals).swapaxes(0, 1)
            self.initial_orbitals = (real + 1j * imaginary) / np.sqrt(self._lattice.grid.cell)
            found.append(self._whole(stepper, step))
        with suppress(FramesNeeded):
            while stepper.time < stepper.end:
                found.append(self._whole(stepper, stepper.advance()))
        oldest = np.searchsorted(frames.time, stepper.time) - window - 1
        frames.held = {index: block for index, block in frames.held.items() if index >= oldest}
        return found

    def _whole(self, stepper: Stepper, step: Step) -> Frame:
        if self._watch is not None:
            step = self._watch.rated(step)
        for seen, warning in ((step.cut, CUT), (step.diverged, DIVERGED)):
            if seen and warning not in self._warned:
                self._warned.add(warning)
                say(self._team, warning.format(share=step.cut, time=step.time), logging.WARNING)
        whole = {
            name: self._lattice.layout.gather(field) for name, field in self._observables.of(stepper, step)[0].items()
        }
        return Frame(
            step.time,
            step.frame is None,
            whole["v_ks"],
            whole.get("v_xc"),
            whole["density"],
            whole["resolved"],
            step.density_error,
            step.uncertain_place,
            whole.get("v_ks_error"),
        )
