"""The paper's two figures, from results of the examples wavepacket and double_well."""

from typing import Any

import numpy as np

from ..datasets.result import Result
from ..parallel.backend import Array
from .style import FIELDS, axis_label, field_label, masked, new_figure

LINE = (slice(None),)


def _with_density(panel: Any, x: Array, density: Array, logarithmic: bool) -> None:
    """The density as a shaded area behind a potential, on an axis of its own."""
    twin = panel.twinx()
    twin.fill_between(x, np.maximum(density, 1e-12), 1e-12, color="C0", alpha=0.25, linewidth=0)
    twin.set(yscale="log" if logarithmic else "linear", ylim=(1e-10, 1) if logarithmic else (0, None))
    twin.set_ylabel(field_label("density", 1), color="C0")


def wavepacket_figure(result: Result, exact_density: Any, exact: Array) -> Any:
    """Figure 1: density and potential, and their errors, at t = 0, T/4 and T/2.

    `exact_density` holds the trace's frames, and `exact` its potential.
    As in the paper, the gauge is fixed at the densest point.
    """
    (x,), frame = result.axes, result.read("diagnostics/frame")
    figure, panels = new_figure(3, 2, width=4.8, height=2.5, sharex=True)
    for (left, right), (name, time) in zip(panels, {"0": 0, "T/4": np.pi / 2, "T/2": np.pi}.items(), strict=True):
        step = result.index(time)
        density = result.read("density", step)
        potential = masked(result, "v_ks", step, LINE)
        potential = potential - (potential - exact)[density.argmax()]
        left.plot(x, exact, "k:", label="exact")
        left.plot(x, potential, "C3", label="recovered")
        left.set(ylabel=field_label("v_ks", 1), title=f"$t = {name}$")
        _with_density(left, x, density, logarithmic=False)
        right.semilogy(x, abs(potential - exact), "C3", label="potential (Hartree)")
        right.semilogy(x, abs(density - exact_density[frame[step]]), "C0", label="density (bohr$^{-1}$)")
        right.set(ylabel="error", ylim=(1e-20, 1e2), title=f"$t = {name}$")
    for top, bottom in zip(panels[0], panels[-1], strict=True):
        top.legend(frameon=False, fontsize="small", loc="lower left")
        bottom.set_xlabel(axis_label(0))
    return figure


def double_well_figure(result: Result) -> Any:
    """Figure 2: the density and v_ks - v_ext, up to the near-node. It is dotted where it is not resolved."""
    (x,) = result.axes
    figure, panels = new_figure(2, 2, width=4.8, height=2.8, sharex=True)
    for panel, time in zip(panels.flat, (0, 3.5, 5.3, 5.75), strict=True):
        step = result.index(time)
        density, external = result.read("density", step), result.read("v_ext")
        panel.plot(x, np.where(density > 1e-8 * density.max(), result.read("v_ks", step) - external, np.nan), "C3:")
        panel.plot(x, masked(result, "v_ks", step, LINE) - external, "C3")
        panel.set_title(f"$t$ = {time:g}")
        panel.set_ylabel(f"{FIELDS['v_ks']} $-$ {field_label('v_ext', 1)}", color="C3")
        _with_density(panel, x, density, logarithmic=True)
    figure.supxlabel("dotted: the potential is not resolved; its error may exceed 0.05 Hartree", fontsize="small")
    for panel in panels[-1]:
        panel.set_xlabel(axis_label(0))
    return figure
