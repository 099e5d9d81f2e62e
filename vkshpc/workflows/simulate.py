"""Solve a model exactly, and store its density trace."""

from collections.abc import Mapping
from pathlib import Path
from time import monotonic
from typing import Any

from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian, hamiltonian_on
from ..orbitals.densities import Motion
from ..parallel.backend import Array
from ..parallel.team import Team
from ..potentials.formula import evaluate_on
from ..potentials.walls import check_walls
from ..readers.checks import check_pace, checked_absorber
from ..readers.files.model import model_from, read_model
from ..reference.hubbard import HubbardChain
from ..reference.independent import IndependentElectrons
from ..reference.interacting import InteractingElectrons
from ..reference.model import Model, MoleculeModel
from ..reference.system import System
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.hdf5 import Origin
from ..storage.schema import DERIVATIVES, MODEL, PARTS, TRACE
from .output import Destination, Output
from .progress import Progress, say, warn
from .simulate_molecule import simulate_molecule


def load(team: Team, model: Any, stop: float | None, mean_field: bool = False) -> Model | MoleculeModel:
    """From a path, an example's name or a dictionary. Every rank reads it, and all hear of a failure."""
    with team.together(lambda error: InputError(f"the model cannot be read: {error!r}")):
        given = isinstance(model, Mapping)
        loaded = model_from(model, stop, mean_field) if given else read_model(Path(model), stop, mean_field)
    return loaded


def _begin(system: System, output: Output) -> Array:
    """Find the first state, and store the trace's header and first frame."""
    model, store, team, began = system.model, output.store, system.space.team, monotonic()
    external = system.external(model.time[0])
    check_walls(system.space, model.initial.name, evaluate_on(system.space, model.initial, model.time[0]))
    start = system.start()
    say(team, f"initial state: energy {start.energy:.14g}, found in {monotonic() - began:.1f} s")
    warn(team, *start.warnings)
    output.describe(model.interaction)
    store.attrs["initial_energy"], store.small["initial/occupations"] = start.energy, model.occupations
    if start.natural_occupations is not None:
        say(team, f"leading natural occupation {start.natural_occupations[0]:.15f}")
        store.small["initial/natural_occupations"] = start.natural_occupations
    if model.shots:
        store.attrs["shots"] = system.positions
    elif start.orbitals is not None:
        store.put_field("initial/orbitals", system.hamiltonian.basis.values(start.orbitals))
    if not model.external.moves:
        store.put_field("v_ext", external)
    _record(system, store, 0, start.state, system.motion(start.state, system.potential(external)))
    return start.state


def _record(system: System, store: Store, frame: int, state: Array, motion: Motion) -> None:
    time = system.model.time[frame]
    store.rows["time"].append(time)
    model, fields = system.model, dict(zip(DERIVATIVES, motion, strict=True))
    if model.shots:
        fields = {"density": system.measured(state, motion.density, [model.seed, frame])}
    elif model.interaction.form != "none":
        free = system.motion(state, system.free_potential(system.external(time))).acceleration
        fields |= zip(PARTS, (free, motion.acceleration - free), strict=True)
    for name, field in fields.items():
        store.append_field(name, field / system.model.grid.cell)
    if system.model.external.moves:
        store.append_field("v_ext", system.external(time))


def _system(model: Model, hamiltonian: Hamiltonian) -> System:
    kind = HubbardChain if model.interaction.form == "on-site" else IndependentElectrons
    return (InteractingElectrons if model.spin else kind)(model, hamiltonian)


def hamiltonian_of(team: Team, model: Model) -> Hamiltonian:
    """That of one of its electrons."""
    space = (hamiltonian := hamiltonian_on(team, model.grid)).space
    walls = None if model.absorber is None else checked_absorber(space, evaluate_on(space, model.absorber, 0.0))
    return hamiltonian.absorbing(walls)


def simulate(team: Team, model: Model | MoleculeModel, destination: Destination) -> Origin:
    if isinstance(model, MoleculeModel):
        return simulate_molecule(team, model, destination)
    began, stopwatch, system = monotonic(), destination.stopwatch(team), _system(model, hamiltonian_of(team, model))
    check_pace("time.step", model.time, system.hamiltonian.kinetic_limit)
    with Output(system.hamiltonian, destination, TRACE, input_checksum=model.checksum) as output:
        if output.saved is None:
            with stopwatch.preparing("the initial state"):
                frame, state = 0, _begin(system, output)
        else:
            with Reader(team, output.saved) as saved:
                frame, system.substeps = (int(value) for value in saved.data[f"{RESTART}counters"][()])
                state = saved.block(f"{RESTART}state", system.layout)
            say(team, f"resuming after frame {frame}")
            if output.saved == destination.path and frame >= len(model.time) - 1:
                return output.saved

        def save(store: Store) -> None:
            store.put_field(f"{RESTART}state", state, system.layout)
            store.small[f"{RESTART}counters"] = [frame, system.substeps]

        with Progress(team, model.time[min(frame, len(model.time) - 1)], model.time[-1]) as progress:
            for state, motion in system.frames(state, frame):  # noqa: B007, B020
                frame += 1
                _record(system, output.store, frame, state, motion)
                progress.update(model.time[frame])
                if frame < len(model.time) - 1:
                    output.after_step(stopwatch, model.time[frame], save)
        say(team, f"{frame + 1} frames in {monotonic() - began:.1f} s")
        return output.finish(save, lambda data: data.attrs.update({MODEL: model.text}))
