"""A crystal's bands along a path."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..parallel.backend import Array
from ..readers.files.unit_names import ENERGIES
from .comparison import APPROXIMATE_STYLE, EXACT_STYLE, legend_on_top
from .style import as_text, new_figure

# A figure leaves out deep bands that lie beyond a gap of this many eV.
SEMICORE_GAP = 15.0


class BandStructure(NamedTuple):
    """For each segment of the path, the `names` of its ends and its points' `places` along the path.

    `levels` has (points, bands) for each potential and each of the `spins`, from the highest occupied level.
    """

    names: Sequence[tuple[str, str]]
    places: Sequence[Array]
    levels: Mapping[str, Sequence[Array]]
    spins: Sequence[str]


def _usual_range(levels: Array) -> tuple[float, float]:
    """Up to where a band may be missing."""
    lows, highs = levels.min(0), levels.max(0)
    deep = np.flatnonzero((lows[1:] - highs[:-1] > SEMICORE_GAP) & (lows[1:] < 0))
    return lows[deep[-1] + 1 if len(deep) else 0] - 1, max(lows[-1], 0.0) + 1


def bands_figure(bands: BandStructure, value_range: tuple[float, float] | None, spin: str | None = None) -> Any:
    channels = [k for k, name in enumerate(bands.spins) if spin in (None, name)]
    figure, (panels,) = new_figure(1, len(channels), width=7.0 if len(channels) == 1 else 5.0, height=4.6, sharey=True)
    ends = [
        bands.names[0][0],
        *("|".join(dict.fromkeys((a[1], b[0]))) for a, b in pairwise(bands.names)),
        bands.names[-1][1],
    ]
    ticks, cuts = [0, *(each[-1] for each in bands.places)], np.cumsum([*map(len, bands.places)])[:-1]
    for channel, panel in zip(channels, panels, strict=True):
        for (name, levels), style in zip(
            bands.levels.items(), (EXACT_STYLE, APPROXIMATE_STYLE | {"linewidth": 1.1}), strict=False
        ):
            pieces = zip(bands.places, np.split(levels[channel] / ENERGIES["ev"], cuts), strict=True)
            [panel.plot(places, piece, **style) for places, piece in pieces][0][0].set_label(as_text(name))
        panel.set_xticks(ticks, [each.replace("G", "\u0393") for each in ends])
        panel.grid(axis="x", color="0.8")
        panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        panel.set(xlim=(0, ticks[-1]), title=f"spin {bands.spins[channel]}" * bool(bands.spins[channel]))
    usual = _usual_range(next(iter(bands.levels.values()))[channels[0]] / ENERGIES["ev"])
    limits = [given if np.isfinite(given) else own for given, own in zip(value_range or usual, usual, strict=True)]
    panels[0].set(ylim=limits, ylabel="level less the highest occupied one (eV)")
    legend_on_top(panels[0])
    return figure
