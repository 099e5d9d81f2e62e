"""Figures of how far a result can be trusted."""

from typing import Any

import numpy as np

from ..datasets.result import Result
from .style import BAND, ERROR, TIME_LABEL, line_style, new_figure
from .view import Look, Shown, View

CHECKS = {
    "density_error": "density error (per electron)",
    "residual": "force-balance residual",
    "orthonormality": "orthonormality",
    "correction": "the fit's correction",
}
LEAST = 1e-17


def _bulk_errors(panel: Any, result: Result) -> None:
    typical, worst = (result.read(f"diagnostics/{name}_error") for name in ("typical", "worst"))
    (curve,) = panel.semilogy(result.time, typical, label="typical", linewidth=1)
    panel.fill_between(result.time, typical, worst, color=curve.get_color(), label="up to the worst", **BAND)
    if "determined_until" in result.attributes:
        panel.axvline(result.attributes["determined_until"], color="C3", linewidth=1, label="determined until here")
    panel.set_ylabel("error of $v_\\mathrm{KS}$\nin the bulk (Hartree)")
    panel.legend(fontsize="small", frameon=False)


def _of_one_frame(result: Result) -> Any:
    figure, panels = new_figure(1 + (ERROR in result), 1, width=6.4, height=2.6)
    (top, *rest), names = panels[:, 0], {"initial/ground_state_error": "density error of the ground state"}
    names |= {f"diagnostics/{name}": label for name, label in CHECKS.items()}
    names |= {f"diagnostics/{name}_error": f"{name} error in the bulk (Hartree)" for name in ("typical", "worst")}
    figures = {label: result.read(name).item() for name, label in names.items() if name in result}
    figures = {label: value for label, value in figures.items() if value}
    bars = top.barh(list(figures), list(figures.values()), log=True)
    top.bar_label(bars, fmt="%.1e", padding=3)
    top.set(xlabel="error (atomic units)", xlim=(LEAST, 1e3 * max(figures.values(), default=1)))
    for panel in rest:
        view = View(result, Look([ERROR]), 1)
        panel.semilogy(view.coordinates[0], abs(view.values(Shown(ERROR), [0])[0]))
        panel.set(xlabel=view.axis_label(0), ylabel=view.label(Shown(ERROR)), title=view.title)
    return figure


def errors(result: Result) -> Any:
    if len(time := result.time) == 1:
        return _of_one_frame(result)
    figure, panels = new_figure(2 + (ERROR in result), 1, width=6.4, height=2.6, sharex=True)
    top, *middle, bottom = panels[:, 0]
    for panel in middle:
        _bulk_errors(panel, result)
    for number, (name, label) in enumerate(CHECKS.items()):
        if f"diagnostics/{name}" in result and ((values := result.read(f"diagnostics/{name}")) > 0).any():
            top.semilogy(time, np.where(values > 0, values, np.nan), label=label, **line_style(number, len(CHECKS)))
    for number, (start, end) in enumerate(result.read("uncertain")[:, :2] if "uncertain" in result else ()):
        top.axvspan(start, end, color="0.85", label=None if number else "less certain")
    top.set_ylabel("error (atomic units)")
    top.legend(fontsize="small", ncol=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    bottom.plot(time, result.read("diagnostics/iterations"), linewidth=1)
    bottom.set(xlabel=TIME_LABEL, ylabel="solver iterations", ylim=(0, None))
    return figure
