"""The weakest modes of K."""

from typing import Any

import numpy as np

from ..parallel.backend import Array
from .fields import draw_plane
from .style import DIVERGING, colour_bar, colour_map, new_figure
from .view import View


def spectrum_figure(view: View, time: float, values: Array, modes: Array) -> Any:
    """The scaled eigenvalues nearest zero, and the first three modes as potentials."""
    step, shown, shapes = view.result.index(time), min(3, len(values)), []
    resolved, limits = view.result.read("resolved", step), view.limits([step])
    resolved = resolved | ~resolved.any()
    figure, panels = new_figure(1, 1 + shown, width=3.4)
    first, numbers = panels[0, 0], np.arange(1, len(values) + 1)
    for label, marker, chosen in (("negative (usual)", "o", values <= 0), ("positive", "^", values > 0)):
        if chosen.any():
            first.semilogy(numbers[chosen], abs(values[chosen]), marker, label=label)
    first.set(xlabel="mode", xticks=numbers, ylabel="|eigenvalue| of the scaled $K$", title=f"$t$ = {time:.4g}")
    first.legend(frameon=False)
    for number, value, mode, panel in zip(numbers, values, modes, panels[0, 1:], strict=False):
        shapes.append(shape := np.where(resolved, mode / abs(mode[resolved]).max(), np.nan)[view.cut])
        panel.set_title(f"mode {number}: {value:.2e}")
        if len(view.axes) == 1:
            panel.plot(view.coordinates[0], shape)
            panel.set(xlabel=view.axis_label(0), ylabel="change of $v$ (relative)", xlim=limits[0])
        else:
            image = draw_plane(view, panel, shape, {"cmap": colour_map(DIVERGING), "vmin": -1, "vmax": 1}, limits)
            if number == shown:
                colour_bar(image, [panel], "$v$ (relative)", shape)
    return view.finished(figure, "grey" if len(view.axes) == 2 else "no curve", view.hides(shapes, limits))
