"""The kinds of trace and result, each with its own way of doing the commands' work, which is loaded on demand."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, reason
from ..functionals.own import OwnFunctional
from ..parallel.team import Team
from ..readers.trace import OpenTrace
from ..storage.hdf5 import Origin, label, opened
from ..storage.schema import holds_crystal
from ..storage.wave_functions import holds_gaussians
from .compare import Comparison, compare
from .output import Destination
from .plan import Request, plan
from .run import Run
from .verify import Verification, verify


class Kind(NamedTuple):
    run: type[Run]
    plan: Callable[[OpenTrace, Request], dict[str, Any]]
    verify: Callable[[Team, Origin, Origin, float | None], Verification]
    compare: Callable[[Team, Origin, str | OwnFunctional, bool, Sequence[float] | None], Comparison]


def _planner(run: Any) -> Callable[[OpenTrace, Request], dict[str, Any]]:
    return lambda trace, request: run(trace, request, Destination()).plan()


def _on_a_grid() -> Kind:
    from .grid_run import GridRun

    return Kind(GridRun, plan, verify, compare)


def _in_gaussians() -> Kind:
    from .compare_molecule import compare_molecule
    from .molecule_run import MoleculeRun
    from .verify_molecule import verify_molecule

    return Kind(MoleculeRun, _planner(MoleculeRun), verify_molecule, compare_molecule)


def _crystal() -> Kind:
    from .crystal_checks import compare_crystal, verify_crystal
    from .crystal_run import CrystalRun

    return Kind(CrystalRun, _planner(CrystalRun), verify_crystal, compare_crystal)


def kind_of(team: Team, origin: Origin) -> Kind:
    def marks() -> tuple[bool, bool]:
        with opened(origin) as data:
            return holds_gaussians(data), holds_crystal(data)

    molecule, crystal = team.on_root(marks, lambda error: InputError(f"{label(origin)}: {reason(error)}"))
    return _in_gaussians() if molecule else _crystal() if crystal else _on_a_grid()
