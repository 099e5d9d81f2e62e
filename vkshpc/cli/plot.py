"""The command that draws."""

import logging
from argparse import Namespace
from pathlib import Path

from .. import api
from ..datasets.result import Result
from ..errors import InputError
from ..parallel.team import Team, on_one_rank
from ..pictures.animation import animate
from ..pictures.bands import bands_figure
from ..pictures.spectrum import spectrum_figure
from ..pictures.view import Look
from ..storage.outputs import replacing
from ..workflows import plotting
from ..workflows.crystal_checks import band_structure
from .arguments import unused

logger = logging.getLogger("vkshpc")
# The options that have no effect on each kind of plot.
IDLE = {
    "paper": ("field", "time", "along", "spin", "own", "limits", "value_range", "log", "through"),
    "errors": ("field", "time", "along", "own", "limits", "value_range", "log", "through"),
    "spectrum": ("field", "own", "value_range", "log", "through"),
    "bands": ("field", "time", "along", "own", "limits", "log", "through"),
}


def _look(options: Namespace, kind: str) -> Look:
    if kind in IDLE and kind != "bands":
        # Weak modes live in the tails, so their plot reaches as far as a logarithmic one.
        return Look(along=options.along, change=options.change, limits=options.limits, log=True)
    if len(options.value_range or ()) > 1:
        raise InputError("--value-range: takes one range, as LOW:HIGH")
    own, (values,) = plotting.own_arrays(options.own or ()), options.value_range or [None]
    return Look(
        options.field, options.along, options.change, own, options.limits, values, bool(options.log), options.through
    )


def _paper(options: Namespace) -> None:
    if options.result is not None:
        logger.warning(f"{options.result} is not used with --kind paper, which makes its own runs")
    with Team() as team:
        plotting.paper_runs(team, options.output)
    logger.info("wrote " + " and ".join(map(str, on_one_rank(lambda: plotting.paper_figures(options.output)))))


def plot_command(options: Namespace) -> None:
    output: Path = options.output
    kind = "animation" if options.kind == "auto" and output.suffix.lower() in plotting.FILM_SUFFIXES else options.kind
    if options.change and kind in ("spectrum", "paper", "bands"):
        raise InputError(f"--change: has no meaning for a plot of the kind '{kind}'")
    unused(options, f"with --kind {kind}", *IDLE.get(kind, ()), *["xc"] * (kind != "bands"))
    if kind == "spectrum" and len(options.time or ()) > 1:
        raise InputError("--time: a plot of the spectrum shows one time")
    if kind == "paper":
        return _paper(options)
    if options.result is None:
        raise InputError("name the result to plot")
    on_one_rank(lambda: plotting.check_picture(output, kind, options.overwrite))
    result = Result(options.result) if kind == "spectrum" else plotting.open_stored(options.result)
    result, spectrum = result.spin(options.spin) if options.spin else result, None
    if kind == "spectrum" and isinstance(result, Result):
        spectrum = api.spectrum(result, (options.time or result.time)[0])
    if kind == "bands":
        with Team() as team:
            bands = band_structure(team, options.result, options.xc)

    def draw() -> None:
        look = _look(options, kind)
        if kind == "animation":
            with replacing(output, options.overwrite) as partial:
                return animate(plotting.view_of(result, kind, look), options.time, partial)
        if kind == "bands":
            figure = bands_figure(bands, look.value_range, options.spin)
        elif spectrum is None:
            figure = plotting.figure_of(result, kind, look, options.time)
        else:
            view = plotting.view_of(result, kind, look)
            figure = spectrum_figure(view, spectrum.time, spectrum.eigenvalues, spectrum.modes)
        plotting.save_figure(figure, output, options.overwrite)

    on_one_rank(draw)
    logger.info(f"wrote {output}")
