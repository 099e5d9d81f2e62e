"""Turn a TREXIO or Molden file into a trace."""

from pathlib import Path

import numpy as np

from ..datasets.trace import Trace
from ..errors import InputError, naming, reason
from ..parallel.team import Team
from ..readers.files.orbital_files import read_orbital_file
from ..readers.wave_function import molecule_trace
from ..storage.outputs import check_output
from .progress import say, warn


def import_orbitals(source: Path, output: Path, field: str | None, ionisation: float | None, overwrite: bool) -> None:
    def failure(error: Exception) -> InputError:
        return InputError(f"{source}: {reason(error)}")

    with Team() as team:
        team.on_root(lambda: check_output(output, overwrite, source), failure)
        gaussians, orbitals, *matrices, warning = team.on_root(lambda: read_orbital_file(source), failure)
        warn(team, warning and f"{source}: {warning}")
        with naming(source):
            trace = Trace.open(molecule_trace(team, gaussians, [matrices], np.zeros(1), orbitals, field, ionisation))
        electrons = sum(each.occupations.sum() for each in trace._channels())
        kind = "a density alone" if matrices[1] is None else "a wave function"
        say(team, f"{source}: {kind}, of {electrons:g} electrons in {gaussians.size} Gaussians")
        team.on_root(lambda: trace.save(output, overwrite), failure)
