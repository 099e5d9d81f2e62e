"""Figures of an approximation beside the exact answer."""

from collections.abc import Mapping, Sequence
from operator import getitem
from typing import Any

import numpy as np

from ..datasets.result import Result
from ..datasets.stored import Stored, nearest_time
from ..errors import InputError
from ..parallel.backend import Array
from ..space.grid import AXIS_NAMES
from .fields import scale_line
from .style import BAND, ERROR, TIME_LABEL, as_text, new_figure
from .view import Look, Shown, View

EXACT_STYLE = {"color": "black", "linewidth": 1.2}
APPROXIMATE_STYLE = {"color": "C3", "linewidth": 1.8, "linestyle": (0, (3, 1.5))}


def shown_frames(frames: Array, times: Sequence[float] | None) -> list[int]:
    """Those nearest to `times`; by default the first, the middle and the last."""
    if times is None:
        return sorted({0, len(frames) // 2, len(frames) - 1})
    if not len(times):
        raise InputError("times: is empty")
    return [nearest_time(frames, time, {}) for time in times]


def _under_a_strip(rows: int, columns: int, strips: int) -> tuple[Any, Any, list[Any]]:
    """A figure, its panels, and beneath those some panels that share the whole width."""
    figure, panels = new_figure(rows + bool(strips), columns, width=max(3.2, 7 / columns), height=2.6)
    for panel in panels[rows:].ravel():
        place = panel.get_gridspec()[rows, :].subgridspec(1, strips)
        panel.remove()
    for row in panels[:rows]:
        for panel in row[1:]:
            panel.sharey(row[0])
    return figure, panels[:rows], [figure.add_subplot(place[0, k]) for k in range(strips)]


def legend_on_top(panel: Any) -> None:
    panel.figure.legend(*panel.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    panel.figure.suptitle(" ", fontsize="xx-large")  # It makes room.


def lines_of(result: Result) -> list[Array]:
    """The points of the line that a figure shows along each axis, each shaped (points, D)."""
    views = (View(result, Look(["density"], name), 1) for name in AXIS_NAMES[: len(result.axes)])
    return [np.stack(np.broadcast_arrays(*map(getitem, view.result.axes, view.cut)), -1) for view in views]


def functional_figure(
    result: Result,
    name: str,
    fields: Mapping[float, list[Array] | Array],
    along: str | None,
    time: Array,
    typical: Array,
    bar: Array,
) -> Any:
    """`fields` has the functional's v_xc, shifted to the exact one's mean, by time and then by channel.

    It is on the whole grid, or else there is a list with its values on the line along each axis.
    """
    view = View(result.on_frames(), Look(["v_xc"], along), 1)
    figure, panels, strips = _under_a_strip(len(view.fields), len(fields), int(len(time) > 1))
    (x,), shown, steps = view.coordinates, [], [view.result.index(moment) for moment in fields]
    limits = view.limits(steps)
    for row, field in zip(panels, view.fields, strict=True):
        curves = []
        for panel, moment, step in zip(row, fields, steps, strict=True):
            given = fields[moment]
            shifted = (
                given[view.axes[0]][field.channel] if isinstance(given, list) else view.cut_of(given[field.channel])
            )
            shown.append(exact := view.values(field, [step])[0])
            panel.plot(x, exact, label="exact", **EXACT_STYLE, **view.markers)
            if ERROR in view.result:
                (error,) = view.values(Shown(ERROR, field.channel), [step])
                panel.fill_between(x, exact - error, exact + error, color="C0", label="its error bar", **BAND)
            panel.plot(x, shifted + 0 * exact, label=as_text(name), **APPROXIMATE_STYLE, **view.markers)
            curves.append([exact, shifted + 0 * exact])
            view.mark_atoms(panel)
            panel.set(title=view.caption(f"$t$ = {moment:.4g}"), xlabel=view.axis_label(0), xlim=limits[0])
        scale_line(view, field, row[0], np.swapaxes(curves, 0, 1), steps)
    legend_on_top(panels[0, 0])
    for strip in strips:
        strip.plot(time, typical, label="the difference", color="C3")
        if np.isfinite(bar).any():
            strip.plot(time, bar, label="the error bar", color="C0")
        strip.set(xlabel=TIME_LABEL, ylabel="root mean square\n(Hartree)", ylim=(0, None))
        strip.legend(frameon=False)
    return view.finished(figure, "no curve", view.hides(shown, limits))


def total_density(stored: Stored, frame: int) -> Array:
    return np.sum([channel.frame("density", frame) for channel in stored.on_frames()._channels()], 0)


def shared_frames(trace: Stored, exact: Stored) -> tuple[Array, Array, Array]:
    """The times that both have, and each one's frames at those."""
    if not trace._grid.matches(exact._grid):
        raise InputError("beside: its grid is not that of the trace")
    own, other = (min((each.time for each in stored.on_frames()._channels()), key=len) for stored in (trace, exact))
    nearest = np.rint(np.interp(own, other, np.arange(len(other)))).astype(int)
    (frames,) = np.nonzero(abs(other[nearest] - own) <= 1e-6 * np.diff(other).min(initial=1.0))
    if not len(frames):
        raise InputError("beside: has none of the trace's times")
    return own[frames], frames, nearest[frames]


def density_errors(trace: Stored, exact: Stored) -> Array:
    """The integral of their difference for each electron, at their shared frames."""
    pairs = zip(*shared_frames(trace, exact)[1:], strict=True)
    misses = [abs(total_density(trace, own) - total_density(exact, other)).sum() for own, other in pairs]
    return np.array(misses) / total_density(exact, 0).sum()


def propagation_figure(trace: Stored, exact: Stored | None, times: Sequence[float] | None, along: str | None) -> Any:
    """The density and the dipole. Of several axes, the dipole is shown along that of the largest motion."""
    trace, name = trace.on_frames(), as_text(str(trace.attributes.get("functional", "approximate")))
    time, frames, others = shared_frames(trace, trace if exact is None else exact)
    view, shown = View(trace._channels()[0], Look(["density"], along), 1, as_stored=True), shown_frames(time, times)
    figure, (panels,), strips = _under_a_strip(1, len(shown), 1 + (exact is not None))
    runs = [(trace, frames, {"label": name} | APPROXIMATE_STYLE)]
    runs = runs if exact is None else [(exact.on_frames(), others, {"label": "exact"} | EXACT_STYLE), *runs]
    dipoles = [run.dipole for run, _, _ in runs]
    axis = int(np.ptp(dipoles[0], axis=0).argmax())
    for (run, rows, style), dipole in zip(runs, dipoles, strict=True):
        for panel, frame in zip(panels, shown, strict=True):
            panel.plot(view.coordinates[0], total_density(run, rows[frame])[view.cut], **style, **view.markers)
            panel.set(title=view.caption(f"$t$ = {time[frame]:.4g}"), xlabel=view.axis_label(0))
        strips[0].plot(run._channels()[0].time[: len(dipole)], dipole[:, axis], **style)
    for panel in panels:
        view.mark_atoms(panel)
        panel.set_xlim(view.limits(frames[shown])[0])
    panels[0].set_ylabel(view.label(Shown("density")))
    strips[0].set(xlabel=TIME_LABEL, ylabel=f"dipole along ${AXIS_NAMES[axis]}$ ({view.unit})")
    legend_on_top(strips[0])
    if exact is not None:
        strips[1].plot(time, density_errors(trace, exact), color="C3")
        strips[1].set(xlabel=TIME_LABEL, ylabel="density error\n(for each electron)", ylim=(0, None))
    return figure
