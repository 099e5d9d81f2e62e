"""A set of reference potentials: the models of some molecules, each solved and inverted in two bases."""

from collections.abc import Sequence
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from ..errors import InputError, Interrupted, naming, reason, suggestion
from ..parallel.team import Team
from ..readers.files.model import example_folder, model_from, toml_values
from ..readers.files.model_tables import Table
from ..reference.model import Model, MoleculeModel
from .invert import Source, inverted
from .output import Destination
from .plan import Request
from .progress import say, warnings_of
from .simulate import simulate
from .stopping import signalled

BUILT_IN = Path("references", "set.toml")
# The results in the better basis are in the set's folder. Those in the other one, and all traces, are in these.
CHECKS, TRACES = "check", "traces"


class Job(NamedTuple):
    model: Model | MoleculeModel
    trace: Path
    result: Path


def _jobs(source: Path, names: Sequence[str], quick: bool, folder: Path) -> list[Job]:
    cases, jobs = toml_values(source), []
    with naming(source):
        if (unknown := next((name for name in names if name not in cases), None)) is not None:
            raise InputError(f"has no case '{unknown}'; {suggestion(unknown, cases)}")
        for name in dict.fromkeys(names or cases):
            case = Table(cases[name], name)
            if not name.replace("-", "_").isidentifier() or len(case.array("bases")) != 2:
                raise InputError(f"{name}: needs a name of letters, digits, _ and -, and two `bases`")
            values = {key: value for key, value in case.values.items() if key not in ("bases", "quick")}
            for basis, place in zip(case.array("bases"), ("", CHECKS), strict=True):
                if not quick or case.get("quick", False):
                    given = values | {"molecule": {**case.table("molecule").values, "basis": basis}}
                    with naming(name):
                        model = model_from(given, folder=source.parent)
                    jobs.append(Job(model, *(folder / each / place / f"{name}.h5" for each in (TRACES, ""))))
        if not jobs:
            raise InputError("has no case" + " that is marked `quick` among those asked for" * quick)
    return jobs


def compute_references(
    folder: Path, source: Path | None, names: Sequence[str], quick: bool, max_minutes: float | None
) -> None:
    """What the folder holds already is kept, and what was begun is resumed."""
    began = monotonic()

    def failed(error: Exception) -> InputError:
        return InputError(f"{folder}: {reason(error)}")

    with Team() as team:

        def destination(path: Path) -> Destination:
            left = max_minutes and max_minutes - team.max(monotonic() - began) / 60
            if team.max(int(signalled())) or (left is not None and left <= 0 < (max_minutes or 0)):
                raise Interrupted(f"stopped before {path}; run the same command again to go on")
            team.on_root(lambda: path.parent.mkdir(parents=True, exist_ok=True), failed)
            return Destination(path, resume=True, max_minutes=left)

        with team.together(failed):
            jobs = _jobs(source or example_folder() / BUILT_IN, names, quick, folder)
        for number, job in enumerate(jobs, 1):
            say(team, f"{number} of {len(jobs)}: {job.result}")
            with warnings_of(job.result):
                with Team() as own:
                    simulate(own, job.model, destination(job.trace))
                inverted(Source(job.trace), Request(), destination(job.result), None)
