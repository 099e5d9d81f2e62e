"""A density trace, open for reading on all ranks, with its header checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..basis.basis import Basis
from ..errors import InputError, naming, reason
from ..hamiltonian.hamiltonian import Hamiltonian, hamiltonian_on
from ..inversion.data.quality import SourceBasis
from ..parallel.backend import Array
from ..parallel.team import Team
from ..potentials.formula import SpaceTime, evaluate_on, space_time
from ..potentials.interaction import Interaction, on_grid
from ..potentials.walls import check_non_local
from ..storage.block_reader import FrameReader, Reader
from ..storage.hdf5 import Origin, attribute, dataset, number_attribute, vector
from ..storage.molecule import read_atoms, read_projectors
from ..storage.schema import (
    BASIS_ERROR,
    DERIVATIVES,
    FRAME_SHOTS,
    ION_ERROR,
    IONS,
    LOSSES,
    NOISES,
    PARTS,
    TRACE,
    channel_prefixes,
    check_format,
    read_grid,
    read_interaction,
)
from .arguments import checked_shots
from .box import found_box
from .checks import check_occupations, check_pace, check_times, checked_absorber, frame_range


class OpenTrace:
    """`external`, a formula or function, and `interaction` replace what the trace itself says of v_ext and w.

    With `frame`, the trace is that frame alone, at rest.
    """

    def __init__(
        self,
        team: Team,
        origin: Origin,
        external: Any = None,
        interaction: Interaction | None = None,
        use_external: bool = True,
        frame: int | None = None,
    ) -> None:
        self.reader = team.cleanup.enter_context(Reader(team, origin))
        self.name, data = self.reader.name, self.reader.data
        with naming(self.name), self.reader.reading("its header"):
            check_format(data, TRACE)
            self.grid, self.time = read_grid(data), vector(data, "time")
            check_times(self.time)
            self.interaction = interaction or read_interaction(data)
            self.replaced = interaction is not None
            self.interaction = self.interaction and on_grid(self.interaction, self.grid)
            self.whole_ions = self._checked_ions(attribute(data, IONS), use_external and external is None)
            projectors, self.atoms = read_projectors(data, self.grid), read_atoms(data)
            self.stated_noise = [number_attribute(data, name, 0) for name in NOISES]
            self.shots = checked_shots(attribute(data, "shots"))
            self.frame_shots = self._frame_shots(data) if frame is None and self.shots else ()
            self.stated_loss = number_attribute(data, "particle_loss", 0)
            # Traces of earlier releases do not say when the electrons were lost.
            untimed = np.full(len(self.time), self.stated_loss)
            self.losses = dataset(data, LOSSES, self.time.shape)[...] if LOSSES in data else untimed
            self.reliable_from = float(np.clip(number_attribute(data, "reliable_from", 0), 0, 1))
            self.hard_walls = bool(number_attribute(data, "hard_walls", 0) or self.grid.hopping)
            self.own_grid = "initial_energy" in data.attrs or "functional" in data.attrs
            self.basis = next((each for each in SourceBasis if each.value == attribute(data, "basis")), None)
            for name in {BASIS_ERROR, ION_ERROR} & {*data}:
                dataset(data, name, self.grid.shape)
            headers = {prefix: self._channel_header(data, prefix) for prefix in channel_prefixes(data)}
            self.stores_external = use_external and external is None and "v_ext" in data
            if self.stores_external:
                dataset(data, "v_ext", self.grid.shape, (len(self.time), *self.grid.shape))
            if frame is not None and not (isinstance(frame, int | np.integer) and 0 <= frame < len(self.time)):
                raise InputError(f"frame: must be a whole number from 0 to {len(self.time) - 1}, not {frame!r}")
        if self.grid.inside is None:
            box = team.on_root(
                lambda: found_box(data, self.grid), lambda why: InputError(f"{self.name}: {reason(why)}")
            )
            self.grid = replace(self.grid, inside=box)
        self.hamiltonian, self.alone = hamiltonian_on(team, self.grid, projectors), frame
        self.space = self.hamiltonian.space
        if frame is None and len(self.time) > 1:
            read_absorber(self.reader, self.hamiltonian)
        with naming(self.name):
            check_non_local(self.hamiltonian)
            if frame is None:
                check_pace("time", self.time, self.hamiltonian.kinetic_limit)
        self.knows_external = self.stores_external or external is not None
        function = None if external is None else space_time(external, "v_ext", len(self.grid.shape))
        static, moving = self._external(function)
        if frame is not None:
            static, moving = static if moving is None else moving(frame), None
            self.time, self.stated_loss = self.time[frame : frame + 1], 0.0
            headers = {prefix: ((0,), occupations) for prefix, (_, occupations) in headers.items()}
        self.channels = [Channel(self, prefix, *header, static, moving) for prefix, header in headers.items()]

    def _checked_ions(self, ions: Any, used: bool) -> bool:
        """Whether the trace has the whole of its pseudopotentials. Their images must be those of the electrons."""
        periodic = self.interaction and self.interaction.periodic
        if used and ions and periodic is not None and periodic != (ions == "periodic"):
            raise InputError(
                f"its ions are {ions}, so the electrons' boundaries must be alike: "
                f"{'give' if periodic else 'leave out'} --open-boundaries, or import the density again"
            )
        return bool(ions)

    def _frame_shots(self, data: Any) -> tuple[float, ...]:
        shots = dataset(data, FRAME_SHOTS, self.time.shape)[...] if FRAME_SHOTS in data else np.empty(0)
        if not (np.isfinite(shots) & (shots >= 1)).all():
            raise InputError(f"{FRAME_SHOTS}: must be the electron positions in each frame, from 1")
        return tuple(shots.tolist())

    def _channel_header(self, data: Any, prefix: str) -> tuple[tuple[int, ...], Array]:
        orders = tuple(order for order, name in enumerate(DERIVATIVES) if order == 0 or prefix + name in data)
        for order in orders:
            dataset(data, prefix + DERIVATIVES[order], (len(self.time), *self.grid.shape))
        occupations = vector(data, f"{prefix}initial/occupations")
        check_occupations(f"{prefix}initial/occupations", occupations, int(np.prod(self.grid.shape)))
        if f"{prefix}initial/orbitals" in data:
            dataset(data, f"{prefix}initial/orbitals", (len(occupations), *self.grid.shape), kinds="cfiu")
        return orders, occupations

    def _external(self, function: SpaceTime | None) -> tuple[Array | None, Callable[[int], Array] | None]:
        """v_ext as one field, or as a function of the frame."""
        if function is not None and function.moves:
            return None, lambda frame: evaluate_on(self.space, function, self.time[frame])
        if function is not None:
            return evaluate_on(self.space, function, self.time[0]), None
        if not self.stores_external:
            return None, None
        if self.reader.data["v_ext"].shape == self.grid.shape:
            return self.reader.block("v_ext", self.space.layout), None
        return None, FrameReader(self.reader, "v_ext", self.space.layout).__getitem__

    def parts(self) -> Callable[[int], Array]:
        """The two terms of n'' at a frame, in electrons a site."""
        data, layout = self.reader.data, self.space.layout
        if not (all(name in data for name in PARTS) and self.stores_external and not self.replaced):
            raise InputError(
                "--parts: needs a trace from `simulate` of interacting electrons, without shots, and with its own "
                "v_ext and interaction"
            )
        for name in PARTS:
            dataset(data, name, data["density"].shape)
        readers = [FrameReader(self.reader, name, layout) for name in PARTS]
        return lambda frame: (
            np.array([each[frame + (self.alone or 0)] for each in readers]) * self.hamiltonian.basis.weights
        )

    def frame_range(self, start: float | None, stop: float | None) -> tuple[int, int]:
        with naming(self.name):
            return frame_range(self.time, start, stop)


class Channel:
    """The frames of one spin channel, in electrons a site."""

    final = True

    def __init__(
        self,
        trace: OpenTrace,
        prefix: str,
        orders: tuple[int, ...],
        occupations: Array,
        static_external: Array | None,
        moving: Callable[[int], Array] | None,
    ) -> None:
        self._trace, self.prefix, self.orders, self.occupations = trace, prefix, orders, occupations
        self.time, self.static_external = trace.time, static_external
        self._moving, self.moving_external = moving, moving is not None
        self.totals: Array = np.empty(0)
        self.names = [prefix + DERIVATIVES[order] for order in orders]
        self._frames = [FrameReader(trace.reader, name, trace.space.layout) for name in self.names]

    def frame(self, index: int) -> Array:
        return (
            np.array([frames[index + (self._trace.alone or 0)] for frames in self._frames])
            * self._trace.hamiltonian.basis.weights
        )

    def total(self, index: int) -> float:
        """Known once the trace has been surveyed."""
        return float(self.totals[index])

    def renormalised(self, index: int) -> float:
        return float(self._trace.losses[index]) if self._trace.stated_loss else 0.0

    def external(self, index: int) -> Array:
        assert self._moving is not None
        return self._moving(index)

    def stated_error(self, name: str) -> Array | None:
        reader = self._trace.reader
        return reader.block(name, self._trace.space.layout) if name in reader.data else None

    def basis_error(self) -> Array | None:
        return None if (error := self.stated_error(BASIS_ERROR)) is None else abs(error)

    def ion_error(self) -> Array | None:
        return self.stated_error(ION_ERROR) if self._trace.stores_external else None

    def orbitals(self) -> Array | None:
        if self._trace.alone is not None:
            return None
        return read_orbitals(self._trace.reader, self._trace.hamiltonian.basis, self.prefix)


def read_absorber(reader: Reader, hamiltonian: Hamiltonian) -> None:
    """Give the Hamiltonian the absorber of a trace or result, if that has one."""
    if "absorber" in reader.data:
        with naming(reader.name):
            dataset(reader.data, "absorber", hamiltonian.grid.shape)
            hamiltonian.absorbing(checked_absorber(hamiltonian.space, reader.block("absorber", hamiltonian.layout)))


def read_orbitals(reader: Reader, basis: Basis, prefix: str) -> Array | None:
    """The initial orbitals of a trace or result, as amplitudes."""
    if (name := f"{prefix}initial/orbitals") not in reader.data:
        return None
    return basis.amplitudes(reader.block(name, basis.space.layout, dtype=complex))
