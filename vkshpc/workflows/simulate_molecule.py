"""Solve a molecule's model, and store the trace of its wave function."""

from itertools import pairwise
from time import monotonic

import numpy as np

from ..hamiltonian.hamiltonian import hamiltonian_on
from ..molecules.auxiliary import Auxiliary
from ..molecules.external import FieldMatrix
from ..molecules.quadrature import Quadrature
from ..parallel.team import Team
from ..potentials.pulses import Watch
from ..readers.checks import check_pace
from ..readers.wave_function import Recorder, check_cores
from ..reference.chemistry import LONGEST_STRIDE, CoupledCluster, HartreeFock, WaveFunction
from ..reference.full_ci import FullCI, Singlet
from ..reference.model import GROUND_STATE, MoleculeModel
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.hdf5 import Origin
from ..storage.schema import MODEL, TRACE
from .output import Destination, Output
from .progress import Progress, say


def _kind(model: MoleculeModel) -> type[WaveFunction]:
    """CCSD is exact for a singlet of two electrons, and Hartree-Fock for one electron's ground state."""
    if model.method == "hf" or (model.molecule.nelectron == 1 and model.state == GROUND_STATE):
        return HartreeFock
    return Singlet if model.molecule.nelec == (1, 1) else CoupledCluster if model.method == "ccsd" else FullCI


def simulate_molecule(team: Team, model: MoleculeModel, destination: Destination) -> Origin:
    began, stopwatch, kind, time = monotonic(), destination.stopwatch(team), _kind(model), model.time
    what = f"{model.method} for {model.molecule.nelectron} electrons in {model.gaussians.size} functions"
    team.require_memory(kind.bytes_for(model), what, "Use a smaller basis, a cheaper method")
    team.require_memory(8.0 * 20 * np.prod(model.grid.shape, dtype=float) / team.size, "the grid for pictures")
    check_cores(model.gaussians)
    hamiltonian, points = (
        hamiltonian_on(team, model.grid),
        Quadrature(team, model.gaussians, Auxiliary.around(model.gaussians)),
    )
    check_pace("time.step", time, 1 / LONGEST_STRIDE)
    wave, (initial, external) = kind(model, points), (FieldMatrix(points, each) for each in model.formulas.fields())
    watch = Watch(team, model.formulas.fields()[1], model.grid)
    recorder = Recorder(hamiltonian.space, points, model.formulas, model.counts, model.filling)
    with Output(hamiltonian, destination, TRACE, gaussians=True, input_checksum=model.checksum) as output:
        if output.saved is None:
            with stopwatch.preparing("the initial state"):
                frame, (state, energy) = 0, wave.start(initial(time[0]))
                energy += model.molecule.energy_nuc()
                say(team, f"{what}: energy {energy:.12g}, found in {monotonic() - began:.1f} s")
                for note in wave.notes:
                    say(team, note)
                recorder.describe(store := output.store, model.method)
                store.attrs.update(initial_energy=energy, moving=int(model.state.levels != GROUND_STATE.levels))
                store.attrs.update({} if model.ionisation is None else {"ionisation_energy": model.ionisation})
                recorder.record(store, time[0], wave.orbitals, wave.matrices(state))
        else:
            with Reader(team, output.saved) as saved:
                frame = int(saved.data[f"{RESTART}frame"][()])
                state, orbitals = (np.array(saved.data[RESTART + name][()].tolist()) for name in ("state", "orbitals"))
            wave.use(orbitals)
            say(team, f"resuming after frame {frame}")
            if output.saved == destination.path and frame >= len(time) - 1:
                return output.saved

        def save(store: Store) -> None:
            store.small |= {f"{RESTART}frame": frame, f"{RESTART}state": state, f"{RESTART}orbitals": wave.orbitals}

        with (
            Progress(team, time[min(frame, len(time) - 1)], time[-1]) as progress,
            output.stepping(stopwatch, lambda: time[frame], save),
        ):
            while frame < len(time) - 1:
                moved = state
                for start, end in pairwise(watch.smooth_pieces(time[frame], time[frame + 1], LONGEST_STRIDE)):
                    moved = wave.advanced(moved, external, start, end)
                frame, state = frame + 1, moved
                recorder.record(output.store, time[frame], wave.orbitals, wave.matrices(state))
                progress.update(time[frame])
                if frame < len(time) - 1:
                    output.after_step(stopwatch, time[frame], save)
        say(team, f"{frame + 1} frame{'s' * bool(frame)} in {monotonic() - began:.1f} s")
        return output.finish(save, lambda data: data.attrs.update({MODEL: model.text}))
