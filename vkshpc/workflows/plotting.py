"""Choose a figure of a result, and save it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..datasets.result import Result
from ..datasets.stored import Stored
from ..datasets.trace import Trace
from ..errors import InputError, reason, suggestion
from ..parallel.backend import Array
from ..parallel.team import Team
from ..pictures.errors import errors
from ..pictures.fields import profiles, slices, space_time_maps
from ..pictures.paper import double_well_figure, wavepacket_figure
from ..pictures.style import KINDS, new_figure
from ..pictures.view import Look, View
from ..readers.arguments import FilePath, numeric
from ..readers.files.model import example_models, read_model
from ..readers.trace import OpenTrace
from ..storage.hdf5 import attribute, opened
from ..storage.outputs import check_output, replacing
from ..storage.schema import TRACE
from .grid_run import GridRun
from .output import Destination
from .plan import Request
from .simulate import simulate

PICTURE_SUFFIXES, FILM_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"), (".gif", ".mp4", ".webm")


def open_stored(source: Stored | FilePath) -> Stored:
    """A trace or a result, whichever it is."""
    if isinstance(source, Stored):
        return source
    with opened(Path(source)) as data:
        is_trace = attribute(data, "format") == TRACE
    return Trace.open(source) if is_trace else Result(source)


def check_picture(output: Path, kind: str, overwrite: bool) -> None:
    suffixes = FILM_SUFFIXES if kind == "animation" else PICTURE_SUFFIXES
    if output.suffix.lower() not in suffixes:
        raise InputError(f"{output}: its name must end in {', '.join(suffixes)}")
    check_output(output, overwrite)


def save_figure(figure: Any, output: Path, overwrite: bool) -> None:
    with replacing(output, overwrite) as partial:
        figure.savefig(partial, dpi=130)


def view_of(result: Stored, kind: str, look: Look) -> View:
    planar = kind not in ("lines", "map") and look.through is None and len(look.along or result.axes) > 1
    planar = planar or kind == "slices"
    return View(result, look, 2 if planar else 1)


def figure_of(result: Stored, kind: str, look: Look, times: Sequence[float] | None) -> Any:
    if kind not in KINDS[:6]:
        raise InputError(f"kind: unknown value '{kind}'; {suggestion(kind, KINDS[:6])}")
    if kind == "errors":
        if look.change:
            raise InputError("--change: has no meaning for a plot of the kind 'errors'")
        if not isinstance(result, Result):
            raise InputError("kind: a trace has no errors to plot; invert it first")
        return errors(result)
    view = view_of(result, kind, look)
    return (space_time_maps if kind == "map" else slices if len(view.axes) == 2 else profiles)(view, times)


def read_array(path: Path, option: str) -> Array:
    try:
        with open(path, "rb") as file:
            return numeric(str(path), np.lib.format.read_array(file, allow_pickle=False))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {option} needs a NumPy .npy file of numbers ({reason(error)})") from None


def own_arrays(paths: Sequence[Path]) -> dict[str, Array]:
    """A user's .npy files, each under its file's name."""
    arrays = {}
    for path in paths:
        arrays[str(path) if path.stem in arrays else path.stem] = read_array(path, "--own")
    return arrays


def paper_runs(team: Team, folder: Path) -> None:
    """Simulate and invert the paper's two examples in `folder`, going on from whatever is there."""

    def prepare() -> None:
        new_figure(1, 1)  # A missing matplotlib must show before the long runs.
        folder.mkdir(exist_ok=True)

    team.on_root(prepare, lambda error: InputError(f"{folder}: {error}"))
    for name, stop in (("wavepacket", None), ("double_well", 5.75)):
        trace = simulate(
            team, read_model(example_models()[name], stop), Destination(folder / f"{name}.trace.h5", resume=True)
        )
        # The wave packet's potential is to be found, so its known v_ext must not serve as a prior.
        source = OpenTrace(team, trace, use_external=name != "wavepacket")
        GridRun(source, Request(), Destination(folder / f"{name}.result.h5", resume=True)).execute()


def paper_figures(folder: Path) -> list[Path]:
    with opened(folder / "wavepacket.trace.h5") as trace:
        first = wavepacket_figure(Result(folder / "wavepacket.result.h5"), trace["density"], trace["v_ext"][()])
    paths = [folder / "figure1.png", folder / "figure2.png"]
    for figure, path in zip((first, double_well_figure(Result(folder / "double_well.result.h5"))), paths, strict=True):
        save_figure(figure, path, overwrite=True)
    return paths
