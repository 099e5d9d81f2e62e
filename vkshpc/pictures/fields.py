"""Figures of fields: along a line, in a plane, and over space and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from .style import (
    BAND,
    CURRENT,
    DECADES,
    DIVERGING,
    ERROR,
    INVERTED,
    OWN_DASHES,
    TIME_LABEL,
    as_text,
    colour_bar,
    colour_map,
    draw_map,
    line_style,
    new_figure,
)
from .view import Range, Shown, View

MOST_MAP_ROWS = 400
# A scale reaches beyond the values at the electrons by this share of their range.
MARGIN = 0.3
# Arrows along the longer side of a plane.
ARROWS = 16


def _logarithmic(view: View, shown: Shown) -> bool:
    return shown.name == ERROR or (view.look.log and (shown.name == "density" or view.is_signed(shown)))


def _above_zero(low: float, high: float) -> Range:
    high = high if high > 0 else 1.0
    return (low if 0 < low < high else high * 1e-10), high


def scale_line(view: View, shown: Shown, panel: Any, values: Array, steps: Sequence[int] | Array) -> None:
    """Set a panel's vertical axis for all the `values` that it is to show."""
    low, high = view.value_range(shown, values, steps, MARGIN)
    if _logarithmic(view, shown) and not view.is_signed(shown):
        low, high = _above_zero(low * (view.look.value_range is not None or shown.name == ERROR), high)
        panel.set(yscale="log", ylim=(low / 2, high * 2))
    elif low < high:
        if _logarithmic(view, shown):
            panel.set_yscale("symlog", linthresh=max(-low, high) * 10.0**-DECADES)
        panel.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    panel.set_ylabel(view.label(shown))


def colours(view: View, shown: Shown, values: Array, steps: Sequence[int] | Array) -> dict[str, Any]:
    """A field has the same colours in every figure. A signed one is centred on zero, and errors end at a Hartree."""
    from matplotlib.colors import LogNorm, Normalize, SymLogNorm

    low, high = view.value_range(shown, values, steps, MARGIN * (not view.is_signed(shown)))
    if shown.name == CURRENT and len(view.axes) == 2:
        low = 0.0
    elif view.is_signed(shown):
        most = max(-low, high) or 1.0
        norm = SymLogNorm(most * 10.0**-DECADES, 1, -most, most) if view.look.log else Normalize(-most, most)
        return {"cmap": colour_map(DIVERGING), "norm": norm}
    if shown.name == ERROR and view.look.value_range is None:
        low, high = min(low, 0.1), 1.0
    elif view.look.value_range is None and _logarithmic(view, shown):
        low = 0.0
    name = {"density": "magma", CURRENT: "Blues", ERROR: "cividis"}.get(shown.name, "viridis")
    norm = LogNorm(*_above_zero(low, high), clip=True) if _logarithmic(view, shown) else Normalize(low, high)
    return {"cmap": colour_map(name), "norm": norm}


def profiles(view: View, times: Sequence[float] | None) -> Any:
    steps, (x,), stacks = view.steps(times), view.coordinates, []
    figure, panels = new_figure(len(view.fields), 1, width=8.0, height=2.6, sharex=True)
    top = panels[0, 0]
    for shown, panel in zip(view.fields, panels[:, 0], strict=True):
        lines, *others = (view.values(each, steps) for each in (shown, *view.beside(shown)))
        for number, (step, line) in enumerate(zip(steps, lines, strict=True)):
            # Beside a user's array, dashes are kept for that.
            style = ({"linewidth": 1.3} if view.look.own else line_style(number, len(steps))) | view.markers
            panel.plot(x, line, f"C{number % 10}", label=f"$t$ = {view.time[step]:.4g}", **style)
            if shown.name in INVERTED and ERROR in view.result:
                (error,) = view.values(Shown(ERROR, shown.channel), [step])
                panel.fill_between(x, line - error, line + error, color=f"C{number % 10}", **BAND)
                panel.set_title(r"bands: $\pm$ the estimated error", loc="right", fontsize="x-small", pad=2)
        keys = panel.lines[: len(steps)] if panel is top else []
        for count, (own, curves) in enumerate(zip(view.beside(shown), others, strict=True)):
            style = {"linestyle": OWN_DASHES[count % len(OWN_DASHES)], "linewidth": 1.8}
            for number, curve in enumerate(curves):
                panel.plot(x, curve, color=f"C{number % 10}", **style, **view.markers)
            keys += panel.plot([], color="0.3", label=as_text(str(own.own)), **style)
        if keys:
            panel.legend(handles=keys, frameon=False, handlelength=3.5, loc="upper left", bbox_to_anchor=(1, 1))
        view.mark_atoms(panel)
        scale_line(view, shown, panel, np.array([lines, *others]), steps)
        stacks.append(lines)
    limits = view.limits(steps)
    top.set_title(view.title)
    panels[-1, 0].set(xlabel=view.axis_label(0), xlim=limits[0])
    return view.finished(figure, "no curve", view.hides(stacks, limits))


def coloured(view: View, steps: Sequence[int] | Array) -> list[tuple[Shown, Array, dict[str, Any]]]:
    """Each field with its values and their colours. A user's array follows its field, and shares the colours."""
    found = []
    for shown in view.fields:
        group = [shown, *view.beside(shown)]
        values = np.array([view.values(each, steps) for each in group])
        if shown.name == CURRENT and len(view.axes) == 2:
            values[0] = np.hypot(values[0], view.values(shown, steps, 1))
        scale = colours(view, shown, values, steps)
        found += [(each, stack, scale) for each, stack in zip(group, values, strict=True)]
    return found


def space_time_maps(view: View, times: Sequence[float] | None) -> Any:
    steps = view.spread(MOST_MAP_ROWS, times)
    if len(steps) < 2:
        raise InputError("a space-time map needs at least two frames")
    maps, limits = coloured(view, steps), view.limits(steps)
    figure, panels = new_figure(1, len(maps), height=3.6, sharey=True)
    for (shown, values, scale), panel in zip(maps, panels[0], strict=True):
        image = draw_map(panel, (view.coordinates[0], view.time[steps]), values.T, scale, bool(view.markers))
        colour_bar(image, [panel], view.label(shown), values)
        view.mark_atoms(panel)
        panel.set(xlabel=view.axis_label(0), xlim=limits[0])
    panels[0, 0].set_ylabel(TIME_LABEL)
    return view.finished(figure, "grey", view.hides([values for _, values, _ in maps], limits), view.title)


def draw_plane(view: View, panel: Any, plane: Array, scale: dict[str, Any], limits: Sequence[Range]) -> Any:
    image = draw_map(panel, view.coordinates, plane, scale, bool(view.markers))
    view.mark_atoms(panel)
    panel.set(xlabel=view.axis_label(0), ylabel=view.axis_label(1), aspect="equal", xlim=limits[0], ylim=limits[1])
    return image


def _arrows(view: View, shown: Shown, panels: Sequence[Any], steps: Sequence[int], limits: Sequence[Range]) -> None:
    """A current's direction in the plane. All panels share the arrows' scale."""
    (x, y), longest = view.coordinates, max(high - low for low, high in limits)
    across, up = (slice(None, None, max(round(longest / ARROWS / (axis[1] - axis[0])), 1)) for axis in (x, y))
    flows = np.stack([view.values(shown, steps, component)[:, across, up] for component in (0, 1)], 1)
    scale = np.hypot(flows[:, 0], flows[:, 1]).max() * ARROWS / longest / 1.5 or 1.0
    style = {"color": "C1", "pivot": "mid", "scale": scale, "scale_units": "xy", "width": 0.008, "minlength": 0}
    for panel, flow in zip(panels, flows, strict=True):
        panel.quiver(x[across], y[up], *flow.swapaxes(1, 2), **style)


def plane_size(limits: Sequence[Range], longest: float) -> dict[str, float]:
    """The width and height of a panel in inches, with room for its labels."""
    sides = np.ptp(limits, axis=1)
    width, height = (longest * sides / sides.max()).clip(longest / 2)
    return {"width": width + 0.7, "height": height + 0.6}


def slices(view: View, times: Sequence[float] | None) -> Any:
    steps = view.steps(times)
    planes, limits = coloured(view, steps), view.limits(steps)
    # With one time, the fields stand side by side, each with a colour bar of its own.
    size, alone = plane_size(limits, 2.8), len(steps) == 1
    size["width"] += alone
    rows, columns = (1, len(planes)) if alone else (len(planes), len(steps))
    figure, panels = new_figure(rows, columns, **size)
    for (shown, values, scale), row in zip(planes, panels.T if alone else panels, strict=True):
        images = [draw_plane(view, panel, plane, scale, limits) for panel, plane in zip(row, values, strict=True)]
        colour_bar(images[0], row, view.label(shown), values)
        if shown.name == CURRENT and shown.own is None:
            _arrows(view, shown, row, steps, limits)
    for step, panel in zip(steps, panels[0], strict=False):
        panel.set_title(f"$t$ = {view.time[step]:.4g}")
    for panel in () if alone else panels.flat:
        panel.label_outer()
    return view.finished(figure, "grey", view.hides([values for _, values, _ in planes], limits), view.title)
