"""Figures of a result."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from ..lattice.grid import AXIS_NAMES
from ..objects.result import Result
from ..parallel.backend import Array
from .pictures import (
    ERROR,
    FIELDS,
    INVERTED,
    TIME_LABEL,
    axis_label,
    colour_scale,
    cut_title,
    draw_map,
    field_label,
    field_scale,
    masked,
    new_figure,
    through,
)

MOST_MAP_ROWS, MOST_ANIMATION_FRAMES = 400, 60
BAND = {"alpha": 0.3, "linewidth": 0}


class View:
    """The fields of a result along the line, or in the plane, through its densest point."""

    def __init__(self, result: Result, fields: Sequence[str] | None, along: str | None, rank: int) -> None:
        self.result, self.dimension = result, len(result.axes)
        interacting = "v_xc" in result and "v_hartree" in result
        self.fields = list(fields or ["density", "v_ks", *["v_xc"] * interacting])
        for name in self.fields:
            if name not in FIELDS:
                raise InputError(f"field: unknown name '{name}'; {suggestion(name, FIELDS)}")
        names = AXIS_NAMES[: self.dimension]
        along = along or names[:rank]
        if len(set(along) & set(names)) != rank or len(along) != rank:
            raise InputError(f"along: this plot needs {rank} of the axes '{names}', not '{along}'")
        self.axes = sorted(names.index(name) for name in along)
        first = result.read("density", 0)
        self.cut = through([int(k) for k in np.unravel_index(first.argmax(), first.shape)], self.axes)
        self.coordinates = [result.axes[axis] for axis in self.axes]
        self.title, self.time = cut_title(result.axes, self.cut), result.time

    def values(self, name: str, steps: Sequence[int] | Array) -> Array:
        return np.array([masked(self.result, name, int(step), self.cut) for step in steps])

    def label(self, name: str) -> str:
        return field_label(name, self.dimension)

    def spread(self, count: int) -> Array:
        """Up to `count` of the trace's frames, evenly spread."""
        frames = self.result.frames
        return np.asarray(frames[np.unique(np.linspace(0, len(frames) - 1, count).round().astype(int))])

    def steps(self, times: Sequence[float] | None) -> Sequence[int] | Array:
        return self.spread(3) if times is None else [self.result.index(time) for time in times]


def profiles(view: View, times: Sequence[float] | None) -> Any:
    steps = view.steps(times)
    figure, panels = new_figure(len(view.fields), 1, width=6.4, height=2.3, sharex=True)
    for name, panel in zip(view.fields, panels[:, 0], strict=True):
        for step, line in zip(steps, view.values(name, steps), strict=True):
            (curve,) = panel.plot(view.coordinates[0], line, label=f"$t$ = {view.time[step]:.4g}")
            if name in INVERTED and ERROR in view.result:
                error = view.result.frame(ERROR, int(step), view.cut)
                panel.fill_between(view.coordinates[0], line - error, line + error, color=curve.get_color(), **BAND)
                panel.set_title(r"bands: $\pm$ the estimated error", loc="right", fontsize="x-small", pad=2)
        panel.set(ylabel=view.label(name), yscale="log" if name == ERROR else "linear")
    panels[0, 0].legend(frameon=False)
    panels[0, 0].set_title(view.title)
    panels[-1, 0].set_xlabel(axis_label(view.axes[0]))
    return figure


def space_time_maps(view: View, times: Sequence[float] | None) -> Any:
    steps = view.spread(MOST_MAP_ROWS)
    if len(steps) < 2:
        raise InputError("a space-time map needs at least two frames")
    figure, panels = new_figure(1, len(view.fields), height=3.6, sharey=True)
    for name, panel in zip(view.fields, panels[0], strict=True):
        values = view.values(name, steps).T
        image = draw_map(panel, view.coordinates[0], view.time[steps], values, field_scale(name, values))
        figure.colorbar(image, label=view.label(name))
        panel.set(xlabel=axis_label(view.axes[0]), title=view.title)
    panels[0, 0].set_ylabel(TIME_LABEL)
    return figure


def _planes(view: View, name: str, panels: Sequence[Any], values: Array) -> list[Any]:
    """The first planes of `values`, one a panel, on the colour scale of all of them."""
    scale = field_scale(name, values)
    images = [
        draw_map(panel, view.coordinates[0], view.coordinates[1], plane, scale)
        for panel, plane in zip(panels, values, strict=False)
    ]
    for panel in panels:
        panel.set(xlabel=axis_label(view.axes[0]), ylabel=axis_label(view.axes[1]), aspect="equal")
    panels[0].figure.colorbar(images[0], ax=list(panels), label=view.label(name), shrink=0.85)
    return images


def slices(view: View, times: Sequence[float] | None) -> Any:
    steps = view.steps(times)
    figure, panels = new_figure(len(view.fields), len(steps), width=3.3)
    for name, row in zip(view.fields, panels, strict=True):
        _planes(view, name, row, view.values(name, steps))
    for step, panel in zip(steps, panels[0], strict=True):
        panel.set_title(", ".join(filter(None, [f"$t$ = {view.time[step]:.4g}", view.title])))
    return figure


def _bulk_errors(panel: Any, result: Result) -> None:
    typical, worst = (result.read(f"diagnostics/{name}_error") for name in ("typical", "worst"))
    (curve,) = panel.semilogy(result.time, typical, label="typical", linewidth=1)
    panel.fill_between(result.time, typical, worst, color=curve.get_color(), label="up to the worst", **BAND)
    if "determined_until" in result.attributes:
        panel.axvline(result.attributes["determined_until"], color="C3", linewidth=1, label="determined until here")
    panel.set_ylabel(r"error of $v_\mathrm{KS}$ in the bulk (Hartree)")
    panel.legend(fontsize="small", frameon=False)


def errors(result: Result) -> Any:
    figure, panels = new_figure(2 + (ERROR in result), 1, width=6.4, height=2.6, sharex=True)
    (top, *middle, bottom), time = panels[:, 0], result.time
    for panel in middle:
        _bulk_errors(panel, result)
    curves = {
        "density_error": "density error (per electron)",
        "residual": "force-balance residual",
        "orthonormality": "orthonormality",
    }
    for name, label in curves.items():
        top.semilogy(time, np.maximum(result.read(f"diagnostics/{name}"), 1e-17), label=label, linewidth=1)
    for number, (start, end) in enumerate(result.read("uncertain")[:, :2]):
        top.axvspan(start, end, color="0.85", label=None if number else "less certain")
    top.set_ylabel("error (atomic units)")
    top.legend(fontsize="small", ncol=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    bottom.plot(time, result.read("diagnostics/iterations"), linewidth=1)
    bottom.set(xlabel=TIME_LABEL, ylabel="solver iterations", ylim=(0, None))
    return figure


def animate(view: View, path: Path) -> None:
    """Write a GIF, or any format that ffmpeg knows. The scales stay fixed."""
    steps = view.spread(MOST_ANIMATION_FRAMES)
    figure, panels = new_figure(1, len(view.fields))
    from matplotlib.animation import FuncAnimation, writers

    writer = "pillow" if path.suffix.lower() == ".gif" else "ffmpeg"
    if not writers.is_available(writer):
        raise InputError(f"{path}: this format needs {writer}; a .gif needs only matplotlib")
    stacks, artists = [view.values(name, steps) for name in view.fields], []
    for name, panel, values in zip(view.fields, panels[0], stacks, strict=True):
        if len(view.axes) == 2:
            artists += _planes(view, name, [panel], values)
        else:
            artists += panel.plot(view.coordinates[0], values[0])
            panel.update_datalim([(view.coordinates[0][k], f(values)) for k, f in ((0, np.nanmin), (-1, np.nanmax))])
            panel.autoscale_view()
            panel.set(
                xlabel=axis_label(view.axes[0]), ylabel=view.label(name), yscale="log" if name == ERROR else "linear"
            )

    def show(frame: int) -> list[Any]:
        figure.suptitle(", ".join(filter(None, [f"$t$ = {view.time[steps[frame]]:.3f}", view.title])))
        for artist, values in zip(artists, stacks, strict=True):
            if len(view.axes) == 2:
                artist.set_array(np.ma.masked_invalid(values[frame]).T)
            else:
                artist.set_ydata(values[frame])
        return artists

    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    FuncAnimation(figure, show, len(steps)).save(str(path), writer=writer, fps=12, dpi=80)


def spectrum(view: View, time: float, values: Array, modes: Array) -> Any:
    """The scaled eigenvalues nearest zero, and the first three modes as potentials."""
    resolved, shown = view.result.read("resolved", view.result.index(time)), min(3, len(values))
    figure, panels = new_figure(1, 1 + shown, width=3.4)
    first, numbers = panels[0, 0], np.arange(1, len(values) + 1)
    for label, marker, chosen in (("negative (usual)", "o", values <= 0), ("positive", "^", values > 0)):
        if chosen.any():
            first.semilogy(numbers[chosen], abs(values[chosen]), marker, label=label)
    first.set(xlabel="mode", xticks=numbers, ylabel="|eigenvalue| of the scaled $K$", title=f"$t$ = {time:.4g}")
    first.legend(frameon=False)
    for number, value, mode, panel in zip(numbers, values, modes, panels[0, 1:], strict=False):
        shape = np.where(resolved, mode, np.nan)
        shape = (shape / np.nanmax(abs(shape)))[view.cut]
        panel.set(title=f"mode {number}: {value:.2e}", xlabel=axis_label(view.axes[0]))
        if len(view.axes) == 1:
            panel.plot(view.coordinates[0], shape)
            panel.set_ylabel("change of $v$ (relative)")
        else:
            image = draw_map(
                panel, view.coordinates[0], view.coordinates[1], shape, colour_scale(np.array([-1, 1]), True)
            )
            panel.set(ylabel=axis_label(view.axes[1]), aspect="equal")
            if number == shown:
                figure.colorbar(image, label="change of $v$ (relative)", shrink=0.8)
    return figure
