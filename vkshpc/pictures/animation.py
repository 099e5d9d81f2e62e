"""A film of fields along a line or in a plane. Its scales stay fixed."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from .fields import coloured, draw_plane, plane_size, scale_line
from .style import OWN_DASHES, as_text, colour_bar, explain_mask, new_figure, smooth_map
from .view import Range, View

LONGEST_FILM, FRAMES_A_SECOND, DOTS_AN_INCH = 60, 12, 110

# Each part of a film is a function that draws one frame's values, and those values for all frames.
Parts = list[tuple[Callable[[Array], None], Array]]


def _on_a_line(view: View, steps: Array, limits: Sequence[Range]) -> tuple[Any, Parts]:
    figure, panels = new_figure(len(view.fields), 1, width=8.0, height=max(6 / len(view.fields), 2.4), sharex=True)
    parts: Parts = []
    for shown, panel in zip(view.fields, panels[:, 0], strict=True):
        group = [shown, *view.beside(shown)]
        stacks = np.array([view.values(each, steps) for each in group])
        for number, (each, values) in enumerate(zip(group, stacks, strict=True)):
            style = (
                {"linestyle": OWN_DASHES[(number - 1) % len(OWN_DASHES)], "label": as_text(each.own)}
                if each.own
                else {}
            )
            (curve,) = panel.plot(view.coordinates[0], values[0], linewidth=2, **style, **view.markers)
            parts.append((curve.set_ydata, values))
        if group[1:]:
            panel.legend(frameon=False, loc="lower right")
        view.mark_atoms(panel)
        scale_line(view, shown, panel, stacks, steps)
    panels[-1, 0].set(xlabel=view.axis_label(0), xlim=limits[0])
    return figure, parts


def _repaint(image: Any, sites: bool, plane: Array) -> None:
    image.set_array(smooth_map(plane, sites))


def _in_a_plane(view: View, steps: Array, limits: Sequence[Range]) -> tuple[Any, Parts]:
    planes = coloured(view, steps)
    size = plane_size(limits, max(7 / len(planes), 3.6))
    figure, panels = new_figure(1, len(planes), size["width"] + 0.8, size["height"])
    parts: Parts = []
    for (shown, values, scale), panel in zip(planes, panels[0], strict=True):
        colour_bar(image := draw_plane(view, panel, values[0], scale, limits), [panel], view.label(shown), values)
        parts.append((partial(_repaint, image, bool(view.markers)), values))
    return figure, parts


def animate(view: View, times: Sequence[float] | None, path: Path) -> None:
    """Write a GIF, or any format that ffmpeg knows."""
    steps, planar = view.spread(LONGEST_FILM, times), len(view.axes) == 2
    figure, parts = (_in_a_plane if planar else _on_a_line)(view, steps, limits := view.limits(steps))
    from matplotlib.animation import FuncAnimation, writers

    writer = "pillow" if path.suffix.lower() == ".gif" else "ffmpeg"
    if not writers.is_available(writer):
        raise InputError(f"{path}: this format needs {writer}; a .gif needs only matplotlib")

    def show(frame: int) -> list[Any]:
        figure.suptitle(view.caption(f"$t$ = {view.time[steps[frame]]:.3f}", view.since))
        for draw, values in parts:
            draw(values[frame])
        return []

    if view.hides([values for _, values in parts], limits):
        explain_mask(figure, view.result, "grey" if planar else "no curve")
    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    FuncAnimation(figure, show, len(steps)).save(str(path), writer=writer, fps=FRAMES_A_SECOND, dpi=DOTS_AN_INCH)
