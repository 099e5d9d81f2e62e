"""The commands that set a functional beside the exact answer."""

import logging
import runpy
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import api
from ..datasets.result import Result
from ..datasets.trace import Trace
from ..errors import InputError
from ..functionals.own import OwnFunctional
from ..parallel.backend import Array
from ..parallel.team import Team, on_one_rank
from ..pictures.comparison import density_errors, propagation_figure, shared_frames
from ..space.grid import AXIS_NAMES
from ..workflows import plotting
from ..workflows.kinds import kind_of
from ..workflows.propagation_sources import holds_result
from ..workflows.stopping import stop_on_signals
from .arguments import LONG_RUN, picked, unused
from .report import show, show_table

logger = logging.getLogger("vkshpc")


def functional_of(text: str) -> str | OwnFunctional:
    """What `--xc` names. FILE.py:NAME is a function in the user's own script, which every rank runs."""
    path, colon, name = text.rpartition(":")
    if not (path if colon else text).endswith(".py"):
        return text
    if not colon:
        raise InputError(f"--xc: name the function too, as in {text}:my_functional")
    with Team() as team, team.together(lambda error: InputError(f"--xc: {path}: {type(error).__name__}: {error}")):
        found = runpy.run_path(path).get(name)
    if not callable(found):
        raise InputError(f"--xc: {path} has no function '{name}'")
    function: OwnFunctional = found
    return function


def check_plot(options: Namespace, *others: Path) -> None:
    """`others` are the command's other files. A run that goes on from its own output may draw its picture again."""

    def check() -> None:
        if any(options.plot.resolve() == Path(each).resolve() for each in others):
            raise InputError(f"{options.plot}: is also the input or the output; give --plot a name of its own")
        again = getattr(options, "resume", False) and options.output.exists()
        plotting.check_picture(options.plot, "lines", options.overwrite or again)

    if options.plot is None:
        unused(options, "without --plot", "time", "along")
    else:
        on_one_rank(check)


def draw(options: Namespace, figure: Callable[[], Any]) -> None:
    if options.plot is not None:
        on_one_rank(lambda: plotting.save_figure(figure(), options.plot, True))
        logger.info(f"wrote {options.plot}")


def compare_command(options: Namespace) -> None:
    check_plot(options, options.result)
    xc = functional_of(options.xc)
    with Team() as team:
        found = kind_of(team, options.result).compare(team, options.result, xc, False, options.time)
    columns = {name: getattr(found, name) for name in ("time", "typical", "worst", "bar", "unresolved")}
    if options.json:
        show({"functional": found.functional} | columns, as_json=True)
    else:
        show_table(f"{found.functional} less the exact v_xc, in Hartree, at the resolved points", columns)
    draw(options, lambda: found.plot(options.time, options.along))


def _motion(trace: Trace, exact: Result | None) -> dict[str, Array]:
    """At each frame of the trace. The exact columns are NaN where the result has no frame."""
    columns = {"time": trace.time, "dipole": trace.dipole}
    if exact is not None:
        _, frames, others = shared_frames(trace, exact)
        columns |= {"exact_dipole": np.nan * columns["dipole"], "density_error": np.nan * columns["time"]}
        columns["exact_dipole"][frames] = exact.on_frames().dipole[others]
        columns["density_error"][frames] = density_errors(trace, exact)
    return columns


def propagate_command(options: Namespace) -> None:
    check_plot(options, options.source, options.output)
    stop_on_signals()
    trace = api.propagate(
        options.source, functional_of(options.xc), options.output, **picked(options, "dt", "step", *LONG_RUN)
    )
    logger.info(f"wrote {options.output}")
    exact, name = Result(options.source) if holds_result(options.source) else None, trace.attributes["functional"]
    columns = on_one_rank(lambda: _motion(trace, exact))
    if options.json:
        show({"functional": name} | columns, as_json=True)
    else:
        axis = int(np.ptp(columns["dipole"], axis=0).argmax())
        title = f"{name}: the dipole along {AXIS_NAMES[axis]}"
        title += ", and the density's error for each electron" * bool(exact)
        show_table(title, {key: values[:, axis] if values.ndim > 1 else values for key, values in columns.items()})
    draw(options, lambda: propagation_figure(trace, exact, options.time, options.along))
