"""The two kinds of trace and result, each with its own way of doing the commands' work."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, reason
from ..functionals.own import OwnFunctional
from ..parallel.team import Team
from ..readers.trace import OpenTrace
from ..storage.hdf5 import Origin, label, opened
from ..storage.wave_functions import holds_gaussians
from .compare import Comparison, compare
from .compare_molecule import compare_molecule
from .grid_run import GridRun
from .molecule_run import MoleculeRun
from .output import Destination
from .plan import Request, plan
from .run import Run
from .verify import Verification, verify
from .verify_molecule import verify_molecule


class Kind(NamedTuple):
    run: type[Run]
    plan: Callable[[OpenTrace, Request], dict[str, Any]]
    verify: Callable[[Team, Origin, Origin, float | None], Verification]
    compare: Callable[[Team, Origin, str | OwnFunctional, bool, Sequence[float] | None], Comparison]


ON_A_GRID = Kind(GridRun, plan, verify, compare)
IN_GAUSSIANS = Kind(
    MoleculeRun,
    lambda trace, request: MoleculeRun(trace, request, Destination()).plan(),
    verify_molecule,
    compare_molecule,
)


def kind_of(team: Team, origin: Origin) -> Kind:
    def is_molecule() -> bool:
        with opened(origin) as data:
            return holds_gaussians(data)

    return (
        IN_GAUSSIANS
        if team.on_root(is_molecule, lambda error: InputError(f"{label(origin)}: {reason(error)}"))
        else ON_A_GRID
    )
