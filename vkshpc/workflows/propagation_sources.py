"""Where a self-consistent run starts: at the initial state of a result, or of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..analysis.replay import StoredRun
from ..analysis.stored_frames import StoredFrames
from ..errors import InputError, reason
from ..functionals.protocol import Electrons
from ..inversion.data.density import Interpolated
from ..parallel.backend import Array
from ..parallel.team import Team
from ..potentials.atoms import Atom
from ..potentials.formula import evaluate_on
from ..potentials.interaction import on_grid
from ..potentials.pulses import Watch
from ..potentials.walls import check_walls
from ..readers.files.model_tables import even_times
from ..reference.mean_field import model_orbitals
from ..reference.model import Model
from ..reference.self_consistent import MeanField
from ..storage.hdf5 import Arrays, Origin, attribute
from ..storage.molecule import read_atoms
from ..storage.schema import INHERITED
from .simulate import hamiltonian_of, load

THINNED = (
    "{name}: is thinned by --store-every {every}, and v_ext is interpolated between the frames that are left. A field "
    "with fewer than six of them in a period is then another one. Propagate from the whole result, or from the model"
)


@dataclass(frozen=True)
class Source:
    """`orbitals` gives those of each channel, and may add to a list of warnings. `identity` tells it from others."""

    electrons: Electrons
    time: Array
    external: Callable[[float], Array]
    moving_external: bool
    orbitals: Callable[[MeanField, list[str]], Sequence[Array]]
    identity: str
    atoms: Sequence[Atom] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    watch: Watch | None = None
    warnings: Sequence[str] = ()


def _times(own: Array, stop: float | None, spacing: float | None) -> Array:
    """A result's frames, carried on at their last spacing if `stop` lies beyond them."""
    if spacing is not None:
        return even_times(own[0], own[-1] if stop is None else stop, spacing)
    if stop is None or own[0] <= stop <= own[-1]:
        return own if stop is None else own[own <= stop + 1e-6 * np.diff(own).min(initial=1.0)]
    if len(own) == 1 and stop > own[0]:
        raise InputError("--dt: a result with one frame needs the time between frames too")
    return np.concatenate([own[:-1], even_times(own[-1] if stop > own[0] else own[0], stop, np.ptp(own[-2:]) or 1.0)])


def _from_result(team: Team, origin: Origin, stop: float | None, spacing: float | None) -> Source:
    frames = StoredFrames(run := StoredRun(team, origin))
    time, data, space = _times(frames.time, stop, spacing), run.reader.data, run.space
    if len(time) == 1 == len(frames.time):
        raise InputError(f"{run.name}: has one frame; say how far to go, with --stop and --dt")
    if frames.moving_external and time[-1] > frames.time[-1] + 1e-6 * (time[-1] - time[0]):
        raise InputError(f"--stop: v_ext changes in time, and {run.name} has it only up to t = {frames.time[-1]:g}")
    check_walls(space, f"{run.name}: v_ext", first := frames.external(0), time[-1] - time[0])
    every = run.settings.get("store_every") or 1
    moving = partial(Interpolated(frames.external, space.layout.local_shape), frames.time)
    return Source(
        frames.electrons,
        time,
        moving if frames.moving_external else lambda time: first,
        frames.moving_external,
        lambda mean_field, warnings: frames.orbitals(0),
        " ".join(str(attribute(data, name, run.name)) for name in ("input_checksum", "settings")),
        read_atoms(data),
        {name: attribute(data, name) for name in INHERITED if name in data.attrs},
        warnings=[THINNED.format(name=run.name, every=every)] if frames.moving_external and every > 1 else [],
    )


def _from_model(team: Team, model: Model, stop: float | None, spacing: float | None) -> Source:
    hamiltonian, time = hamiltonian_of(team, model), model.time
    if model.shots:
        raise InputError("measurement: is for `simulate`; a propagation stores the density itself")
    if spacing is not None:
        time = even_times(time[0], time[-1] if stop is None else stop, spacing)
    # The electrons of a model have no periodic images.
    interaction = on_grid(replace(model.interaction, periodic=False), model.grid)
    moving = partial(evaluate_on, hamiltonian.space, model.external)
    check_walls(hamiltonian.space, model.external.name, first := moving(time[0]), time[-1] - time[0])
    return Source(
        Electrons(hamiltonian, interaction, [model.occupations]),
        time,
        moving if model.external.moves else lambda time: first,
        model.external.moves,
        lambda mean_field, warnings: [model_orbitals(model, mean_field, warnings)],
        model.checksum,
        watch=Watch(team, model.external, model.grid),
    )


def holds_result(source: Origin | Mapping[str, Any]) -> bool:
    """Anything else is a model: a dictionary, a TOML file, or the name of an example."""
    if not isinstance(source, Path):
        return isinstance(source, Arrays)
    return source.suffix.lower() in (".h5", ".hdf5") or (source.is_file() and h5py.is_hdf5(source))


def open_source(team: Team, source: Any, stop: float | None, spacing: float | None) -> Source:
    if team.on_root(lambda: holds_result(source), lambda error: InputError(f"{source}: {reason(error)}")):
        return _from_result(team, source, stop, spacing)
    if not isinstance(model := load(team, source, stop, mean_field=True), Model):
        raise InputError("molecule: `propagate` needs a model on a grid")
    return _from_model(team, model, stop, spacing)
