"""Drawing primitives with one set of rules: units on axes, unresolved sites masked, colours by sign."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..datasets.stored import Stored
from ..errors import InputError
from ..parallel.backend import Array
from ..space.grid import AXIS_NAMES

KINDS = ("auto", "lines", "slices", "map", "errors", "bands", "spectrum", "animation", "paper")
POTENTIALS = {
    "v_ks": r"$v_\mathrm{KS}$",
    "v_xc": r"$v_\mathrm{xc}$",
    "v_hartree": r"$v_\mathrm{H}$",
    "v_ext": r"$v_\mathrm{ext}$",
    "v_x": r"$v_\mathrm{x}$",
    "v_c": r"$v_\mathrm{c}$",
    "v_xc_adiabatic": r"$v_\mathrm{xc}^\mathrm{adiabatic}$",
    "v_c_kinetic": r"$v_\mathrm{c}^T$",
    "v_c_interaction": r"$v_\mathrm{c}^W$",
    "v_xc_interaction": r"$v_\mathrm{xc}^W$",
    "v_hole": r"$v_\mathrm{hole}$",
    "v_kinetic": r"$v_\mathrm{kin}$",
    "v_response": r"$v_\mathrm{resp}$",
}
# On a grid these are differences of potentials that each have a constant of their own.
CORRELATION = ("v_c", "v_c_kinetic", "v_c_interaction")
ERROR, CURRENT, INVERTED = "v_ks_error", "current", ("v_ks", "v_xc", "v_c")
FIELDS = {"density": "$n$", CURRENT: "$j$"} | POTENTIALS | {ERROR: r"error of $v_\mathrm{KS}$"}
TIME_LABEL = r"$t$ ($\hbar$/Hartree)"
UNRESOLVED, DIVERGING = "0.75", "RdBu_r"
BAND = {"alpha": 0.3, "linewidth": 0}
OWN_DASHES = ((0, (3, 1.5)), (0, (1, 1)), "-.")
# A logarithmic scale for a signed field spans so many decades on each side of zero.
DECADES = 4
# A map is interpolated to about so many points an axis, but by no more than the factor.
MAP_POINTS, MOST_REFINED = 300, 12


def new_figure(rows: int, columns: int, width: float = 4.2, height: float = 3.0, **sharing: Any) -> tuple[Any, Any]:
    """A figure that needs no display, and its 2D array of axes."""
    try:
        with warnings.catch_warnings():  # Such as that of a second, broken installation of its 3D axes.
            warnings.simplefilter("ignore")
            from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: run `make setup`, or install vkshpc with its [plot] extra") from None
    figure = Figure(figsize=(width * columns + 0.6, height * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def as_text(name: str) -> str:
    """A user's name for a legend, which would typeset what is between dollars, and skip a leading underscore."""
    return name.replace("$", r"\$").lstrip("_")


def axis_label(axis: int, unit: str = "bohr") -> str:
    return f"${AXIS_NAMES[axis]}$ ({unit})"


def field_label(name: str, dimension: int, unit: str = "bohr") -> str:
    units = {"density": f"{unit}$^{{-{dimension}}}$", CURRENT: "a.u."}
    return f"{FIELDS[name]} ({units.get(name, 'Hartree')})"


def masked(result: Stored, name: str, step: int, cut: tuple[Any, ...]) -> Array:
    """A line or plane of a field at one stored time. Potentials are NaN where they are not resolved."""
    values = result.frame(name, step, cut)
    if name not in POTENTIALS or "resolved" not in result:
        return values
    return np.where(result.read("resolved", (step, *cut)), values, np.nan)


def through(point: Sequence[int], axes: Sequence[int]) -> tuple[Any, ...]:
    """The index of the line or plane along `axes` that passes through a grid point."""
    return tuple(slice(None) if axis in axes else int(k) for axis, k in enumerate(point))


def cut_title(coordinates: Sequence[Array], cut: tuple[Any, ...]) -> str:
    fixed = [(axis, k) for axis, k in enumerate(cut) if not isinstance(k, slice)]
    return ", ".join(f"${AXIS_NAMES[axis]}$ = {round(coordinates[axis][k], 9) + 0:.3g}" for axis, k in fixed)


def colour_map(name: str) -> Any:
    from matplotlib import colormaps

    return colormaps[name].with_extremes(bad=UNRESOLVED)


def finite_range(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if finite.size else (0.0, 1.0)


def colour_bar(image: Any, panels: Sequence[Any], label: str, values: Array) -> None:
    """Its ends are pointed where `values` pass them. At the side, its label would read as the next panel's axis."""
    low, high = finite_range(values)
    ends = ("neither", "min", "max", "both")[int(low < image.norm.vmin) + 2 * int(high > image.norm.vmax)]
    bar = panels[0].figure.colorbar(
        image, ax=list(panels), shrink=0.72, anchor=(0, 0.1), extend=ends, pad=0.03, aspect=14
    )
    # The layout makes room for the width of an annotation, but not for that of a title.
    bar.ax.annotate(label.replace(" (", "\n("), (0, 1), (0, 18), xycoords="axes fraction", textcoords="offset points")
    bar.ax.yaxis.set_offset_position("left")


def draw_atom(panel: Any, symbol: str, place: Sequence[float], coordinates: Any, opacity: float) -> None:
    """A dot, and the symbol beside it, so that the field at the atom stays in sight."""
    from matplotlib.patheffects import withStroke

    style = {"xycoords": coordinates, "alpha": opacity, "path_effects": [withStroke(linewidth=1.5, foreground="white")]}
    panel.annotate("\u2022", place, ha="center", va="center_baseline", fontsize="x-small", **style)
    panel.annotate(symbol, place, (3, 3), textcoords="offset points", fontsize="small", **style)


def line_style(number: int, count: int) -> dict[str, Any]:
    """Later curves are thinner and broken, so that curves which coincide all stay in sight."""
    width = 1.5 if count == 1 else 3.2 - 2 * number / (count - 1)
    return {"linewidth": width, "linestyle": ("-", (0, (3, 2)), (0, (1, 1.5)), "-.")[number % 4]}


def explain_mask(figure: Any, result: Stored, looks: str) -> None:
    cause = "its error may exceed 0.05 Hartree" if ERROR in result else "there is too little density"
    figure.supxlabel(f"{looks}: the potential is not resolved; {cause}", fontsize="small")


def _between(values: Array, axis: int, factor: int) -> Array:
    """With more points along an axis, by cubics that do not overshoot."""
    from scipy.interpolate import PchipInterpolator

    count = values.shape[axis]
    finer = np.linspace(0, count - 1, (count - 1) * factor + 1)
    return values if factor == 1 or count == 1 else np.asarray(PchipInterpolator(np.arange(count), values, axis)(finer))


def _map_factors(shape: Sequence[int], sites: bool) -> list[int]:
    """By how much each axis of a map is refined. The `sites` of a lattice model have nothing between them."""
    return [1 if sites else min(-(-MAP_POINTS // count), MOST_REFINED) for count in shape]


def smooth_map(values: Array, sites: bool) -> Array:
    """As a mesh takes them. Values that are missing stay so, and do not reach into the others."""
    from scipy.ndimage import distance_transform_edt

    missing = ~np.isfinite(values)
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    fields = np.array([np.where(missing.all(), 0, values[tuple(nearest)]), missing])
    for axis, factor in enumerate(_map_factors(values.shape, sites), 1):
        fields = _between(fields, axis, factor)
    return np.ma.masked_array(fields[0], fields[1] >= 0.5).T


def draw_map(panel: Any, axes: Sequence[Array], values: Array, scale: dict[str, Any], sites: bool) -> Any:
    """`values` is indexed as the `axes` are given: horizontal, and then vertical."""
    factors = _map_factors(values.shape, sites)
    finer = (_between(axis, 0, factor) for axis, factor in zip(axes, factors, strict=True))
    return panel.pcolormesh(*finer, smooth_map(values, sites), shading="nearest", rasterized=True, **scale)
