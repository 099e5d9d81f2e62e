"""A functional's errors on the reference potentials."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..parallel.backend import Array
from .style import as_text, new_figure


def score_figure(functional: str, cases: Sequence[str], columns: Mapping[str, Array]) -> Any:
    """`columns` are the figures of a score, with a row for each case."""
    moves = bool(np.isfinite(columns["change"]).any())
    figure, (panels,) = new_figure(1, 1 + moves, height=1.6 + 0.3 * len(cases), sharey=True)
    rows = np.arange(len(cases))
    for panel, prefix, title in zip(panels, ("", "change_"), ("", "the change of "), strict=False):
        panel.barh(rows, columns[f"{prefix}error"], 0.6, color="C3", label=f"error of {as_text(functional)}")
        panel.plot(columns[f"{prefix}basis"], rows, "o", color="C0", mec="white", label="difference of the two bases")
        panel.set(title=title + r"$v_\mathrm{xc}$", xlabel="root mean square (Hartree)", xlim=(0, None))
        panel.locator_params("x", nbins=5)
    if moves:
        panels[1].plot(columns["change"], rows, "|", color="black", ms=16, mew=2, label="the exact change itself")
        panels[1].set_xlim(0, 1.05 * np.nanmax([columns[name] for name in columns if name.startswith("change")]))
    panels[0].set_yticks(rows, [*map(as_text, cases)])
    panels[0].set_ylim(len(cases) - 0.5, -0.5)
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="upper center", ncols=1 + 2 * moves, frameon=False)
    figure.suptitle(" " if moves else " \n ", fontsize="xx-large")  # It makes room.
    return figure
