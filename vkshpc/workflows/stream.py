"""Inversion step by step, for a program that computes the frames as it goes."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.run_warnings import CUT, DIVERGED
from ..analysis.start_warnings import LOSS
from ..errors import InputError
from ..hamiltonian.hamiltonian import hamiltonian_on
from ..inversion.data.density import FramesNeeded
from ..inversion.data.quality import DRIFT_LIMIT, Quality, assess, counted, sample_points, steady_loss
from ..inversion.data.rounding import rounding_of_frames, shots_of
from ..inversion.settings import Settings
from ..parallel.backend import Array
from ..parallel.team import Team
from ..potentials.formula import evaluate_on, space_time
from ..potentials.interaction import Interaction, on_grid
from ..potentials.walls import check_non_local
from ..readers.arguments import (
    absorber_field,
    as_interaction,
    axes_from,
    checked_shots,
    numeric,
    projector_arrays,
    switch,
)
from ..readers.checks import (
    check_finite,
    check_occupations,
    check_particle_number,
    check_sign,
    check_times,
    checked_absorber,
)
from ..space.grid import Grid
from ..space.space import Space
from ..storage.hdf5 import Arrays
from ..storage.molecule import read_projectors
from ..storage.schema import grid_datasets, wall_attributes
from .channels import Channels, Record
from .plan import Request
from .progress import warn

# The noise is judged from this many first frames: with both derivatives, and without.
WARM_UP = {True: 8, False: 48}


@dataclass(frozen=True)
class Frame:
    """The potential at one time, as a `Stream` returns it. The fields are those of a `Result`.

    `inner` marks a time between the frames that were fed. `v_xc` is None unless v_ext and the interaction are known,
    and `v_ks_error` is None if error bars are off. `uncertain_place` is where the potential is less certain, as at a
    near-node, or else None.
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

    def __init__(self, space: Space, occupations: Array, v_ext: Any) -> None:
        self.time: Array = np.empty(0)
        self.orders: tuple[int, ...] = ()
        self.occupations, self.final = occupations, False
        self.totals: list[float] = []
        self.held: dict[int, Array] = {}
        self._space, self._external = space, space_time(0 if v_ext is None else v_ext, "v_ext", space.dimension)
        self.moving_external = self._external.moves
        static = v_ext is not None and not self.moving_external
        self.static_external = evaluate_on(space, self._external, 0.0) if static else None

    def frame(self, index: int) -> Array:
        return self.held[index] * self._space.grid.cell

    def total(self, index: int) -> float:
        return self.totals[index]

    def renormalised(self, index: int) -> float:
        return 0.0

    def external(self, index: int) -> Array:
        return evaluate_on(self._space, self._external, self.time[index])

    def basis_error(self) -> None:
        return None

    def ion_error(self) -> None:
        return None


class Stream:
    """Feed frames in order, and get each potential as soon as enough later frames are there::

        with vkshpc.Stream(axes, occupations) as stream:
            for t, n in frames:
                use(stream.feed(t, n))
            use(stream.finish())

    All ranks of `comm` make the same calls, with whole arrays. The arguments are those of `Trace`
    and `invert`; `v_ext` is a formula or a function. A stream does not take spin.

    A potential comes a few frames after its density. At a near-node in 1D it may come up to 12 frames
    later still, and under the window fit it comes a whole window later.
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
        absorber: ArrayLike | str | Callable[..., ArrayLike] | None = None,
        shots: int | None = None,
        cutoff: float | None = None,
        hard_walls: bool = False,
        tolerance: float = Settings.tolerance,
        method: str = Settings.method,
        error_bars: bool | str = True,
        comm: Any = None,
    ) -> None:
        grid, weights = Grid(axes_from(axes), kinetic, cutoff), numeric("occupations", occupations)
        check_occupations("occupations", weights, int(np.prod(grid.shape)))
        guess = None if orbitals is None else numeric("orbitals", orbitals, (len(weights), *grid.shape), complex)
        settings = Settings(tolerance=tolerance, method=method)
        self._request = Request(settings, error_bars=switch("error_bars", error_bars))
        self._interaction, self._shots = as_interaction(interaction), checked_shots(shots)
        self._interaction = self._interaction and on_grid(self._interaction, grid)
        term = read_projectors(projector_arrays(projectors, strengths, grid), grid)
        self._hard_walls = bool(wall_attributes(grid, hard_walls))
        walls = absorber_field(absorber, grid)
        self._knows_external, self._team = v_ext is not None, Team(comm)
        self._hamiltonian = hamiltonian = hamiltonian_on(self._team, grid, term)
        check_non_local(hamiltonian)
        block = hamiltonian.layout.block
        hamiltonian.absorbing(None if walls is None else checked_absorber(hamiltonian.space, walls[block]))
        self._guess = None if guess is None else hamiltonian.basis.amplitudes(guess[(slice(None), *block)])
        self._frames = _Fed(hamiltonian.space, weights, v_ext)
        self._channels: Channels | None = None
        self._diagnostics: dict[str, list[Any]] = defaultdict(list)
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
        frames, hamiltonian = self._frames, self._hamiltonian
        given = {k: values for k, values in enumerate((density, density_dot, density_ddot)) if values is not None}
        with self._team.together(lambda error: InputError(f"density: {error}")):
            if not self._open:
                raise InputError("the stream has finished")
            if frames.orders not in ((), tuple(given)):
                raise InputError("density: every frame must come with the same derivatives")
            check_times(times := np.append(frames.time, numeric("time", time, ())))
            wholes = (numeric("density", values, hamiltonian.grid.shape) for values in given.values())
            block = np.array([each[hamiltonian.layout.block] for each in wholes])
        check_finite(hamiltonian.space, "density", block, f"t = {time:g}, ")
        total = float(hamiltonian.layout.total(block[0])) * hamiltonian.grid.cell
        electrons = frames.occupations.sum()
        # An absorber may take any share. Without one, a loss that is gradual ends the run where it gets too large.
        gradual = np.inf if hamiltonian.absorber else DRIFT_LIMIT * electrons
        losing = bool(frames.totals) and total > frames.totals[-1] - gradual
        check_particle_number("density", np.array([total]), times[-1:], electrons, DRIFT_LIMIT, losing)
        if self._channels is not None:
            check_sign(hamiltonian.space, "density", block[0] * hamiltonian.grid.cell, time, self._quality)
        frames.totals.append(total)
        frames.held[len(frames.time)], frames.time, frames.orders = block, times, tuple(given)
        return self._advance() if len(times) >= WARM_UP[len(given) == 3] else []

    def finish(self) -> list[Frame]:
        """The potentials up to the last frame. The warnings that need the whole run are logged now."""
        was_open, self._open, self._frames.final = self._open, False, True
        if not (was_open and len(self._frames.time)):
            return []
        found = self._advance()
        assert self._channels is not None
        data = Arrays()
        data.update(grid_datasets(self._hamiltonian.grid))
        data.update({name: np.array(rows) for name, rows in self._diagnostics.items()})
        data.attrs.update(self._channels.attributes, particle_loss=(loss := self._loss(self._quality.rounding)))
        if loss and not self._quality.loss:
            self._channels.warn(LOSS.format(share=loss))
        for warning in self._channels.verdicts(data):
            self._warn_once(warning)
        return found

    def _loss(self, noise: float) -> float:
        return 0.0 if self._hamiltonian.absorber else steady_loss(np.array(self._frames.totals), noise)

    def _warn_once(self, warning: str) -> None:
        """Log a warning, unless one has been logged that differs only in its numbers."""
        if (kind := re.sub(r"[-+.\de]*\d", "", warning)) not in self._warned:
            self._warned.add(kind)
            warn(self._team, warning)

    def _judged(self) -> Quality:
        frames, hamiltonian, layout = self._frames, self._hamiltonian, self._hamiltonian.layout
        points = sample_points(layout, frames.held[0][0], 1024)
        samples = np.array([layout.pick(block, points) for block in frames.held.values()])
        quality = assess(frames.time, samples, frames.orders, rounding_of_frames(samples[:, 0]))
        for index, time in enumerate(frames.time):
            check_sign(hamiltonian.space, "density", frames.frame(index)[0], time, quality)
        shots = self._shots or shots_of(samples[:, 0], np.array(frames.totals) / hamiltonian.grid.cell)
        quality = counted(layout, frames.frame(0)[0], quality, shots)
        return replace(quality, loss=self._loss(quality.rounding), hard_walls=self._hard_walls)

    def _begin(self, channels: Channels) -> Frame:
        ((record, initial),) = channels.begin(0, [self._guess])
        self.initial_occupations = initial.occupations
        self.initial_orbitals = self._hamiltonian.layout.gather(self._hamiltonian.basis.values(initial.orbitals))
        return self._whole(record)

    def _advance(self) -> list[Frame]:
        frames, found = self._frames, []
        if self._channels is None:
            self._quality = self._judged()
            given, physics = {"": (frames, self._quality)}, (self._interaction, self._knows_external)
            self._channels = Channels(self._hamiltonian, given, self._request, frames.time[0], *physics)
        channels = self._channels
        target = channels.inversions[""].problem.target
        if self._open and len(frames.time) < target.look_ahead:
            return []
        with suppress(FramesNeeded):
            if self.initial_orbitals is None:
                found.append(self._begin(channels))
            for prefix, step in channels.steps(min(target.known_until, frames.time[-1])):
                found.append(self._whole(channels.record(prefix, step)))
        if self.initial_orbitals is not None:
            oldest = np.searchsorted(frames.time, channels.time) - target.look_ahead - 1
            frames.held = {index: block for index, block in frames.held.items() if index >= oldest}
        return found

    def _whole(self, record: Record) -> Frame:
        step = record.step
        for name, value in record.numbers.items():
            self._diagnostics[name].append(value)
        for seen, warning in ((step.cut, CUT), (step.diverged, DIVERGED)):
            if seen:
                self._warn_once(warning.format(share=step.cut, time=step.time))
        whole = {name: self._hamiltonian.layout.gather(field) for name, field in record.fields.items()}
        fields = whole["v_ks"], whole.get("v_xc"), whole["density"], whole["resolved"]
        checks = step.density_error, step.uncertain_place, whole.get("v_ks_error")
        return Frame(step.time, step.frame is None, *fields, *checks)
