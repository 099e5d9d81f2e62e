"""What a figure shows of a result or a trace: which fields, along which line or plane, and over which ranges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..datasets.stored import Stored
from ..errors import InputError, suggestion
from ..parallel.backend import Array
from ..potentials.atoms import SYMBOLS
from ..space.grid import AXIS_NAMES
from . import sections
from .close_up import CloseUp, close_up
from .style import (
    CORRELATION,
    CURRENT,
    ERROR,
    FIELDS,
    POTENTIALS,
    as_text,
    axis_label,
    cut_title,
    draw_atom,
    explain_mask,
    field_label,
    finite_range,
    masked,
    through,
)

NEAR_CUT = 1.0  # in bohr
# A figure ends where the density falls below this share of its peak: on a linear scale, and on a logarithmic one.
FRAMED, FRAMED_IN_LOG = 1e-4, 1e-10
# A scale leaves out this share of the sites at each end, where each site counts by the root of its density.
OUTLIERS = 0.01
# The default times are picked from so many frames.
COMPARED_FRAMES = 41
# With all electrons, the peak counts as no higher than this, in electrons per bohr^3. Cores would hide all else.
VALENCE = 0.3

Range = tuple[float, float]


@dataclass(frozen=True)
class Look:
    """The user's choices for a figure. They have the meanings of the keywords of `vkshpc.plot`."""

    fields: Sequence[str] | None = None
    along: str | None = None
    change: bool = False
    own: Mapping[str, Array] = field(default_factory=dict)
    limits: Sequence[Range] | None = None
    value_range: Range | None = None
    log: bool = False
    through: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        for name, ranges in (("limits", self.limits), ("value-range", self.value_range and [self.value_range])):
            if not all(low < high for low, high in ranges or ()):
                raise InputError(f"--{name}: each range must go from a lower number to a higher one")


def _section(result: Stored, look: Look, rank: int) -> sections.Section | None:
    """None for the stored grid itself."""
    grid, atoms = result._grid, result._atoms
    if look.through is not None:
        if look.along or any(len(each) != len(grid.shape) or not np.isfinite(each).all() for each in look.through):
            raise InputError(f"--through: takes points of {len(grid.shape)} finite coordinates each, and no --along")
        return (sections.path_through, sections.plane_through)[rank - 1](grid, atoms, np.array(look.through, float))
    if result.cell is not None:
        return (sections.around_an_atom if look.along else sections.along_a_bond)(grid, atoms, rank)
    return None if result._setting is None else sections.finer(grid, atoms, rank)


def _centre(result: Stored) -> list[int]:
    """The grid point at the heaviest atom, or without atoms the densest one."""
    if isinstance(result, CloseUp):
        return [int(abs(axis - at).argmin()) for axis, at in zip(result.axes, result._section.centre, strict=True)]
    if result._atoms and len(result.axes) == 3:
        heaviest = max(result._atoms, key=lambda atom: atom.number)
        return [int(abs(axis - at).argmin()) for axis, at in zip(result.axes, heaviest.position, strict=True)]
    first = result.read("density", 0)
    return [int(k) for k in np.unravel_index(first.argmax(), first.shape)]


def _widest_axes(result: Stored, rank: int) -> str:
    """Those along which the atoms spread most, or else a molecule's dipole swings most, or else the first."""
    spread = np.ptp([atom.position for atom in result._atoms] or [(0.0, 0.0, 0.0)], axis=0)[: len(result.axes)]
    swing = np.ptp(result.dipole, axis=0) if "dipole" in result else 0 * spread
    return "".join(AXIS_NAMES[axis] for axis in np.lexsort(-np.round([swing, spread], 6))[:rank])


def _by_frame_and_spin(name: str, values: Array, result: Stored) -> Array:
    """A user's array, shaped (frames, spins, *grid). One field stands for all frames, and one spin for both."""
    channels, grid = result._channels(), result._grid.shape
    frames, rows = channels[0].frames, values.shape[: values.ndim - len(grid)]
    if values.shape[len(rows) :] == grid and rows in ((), (len(frames),), (len(frames), len(channels))):
        padded = values.reshape(*rows, *[1] * (2 - len(rows)), *grid)
        return np.broadcast_to(padded, (len(frames), len(channels), *grid))
    if len(channels) == 1 and values.shape == (len(channels[0].time), *grid):
        return values[frames, None]
    raise InputError(f"own: '{name}' has the shape {values.shape}, and needs {grid} or {(len(frames), *grid)}")


@dataclass(frozen=True)
class Shown:
    """One field of one spin channel. A user's `own` array is shown beside the field that it names."""

    name: str
    channel: int = 0
    own: str | None = None


class View:
    """Along the line (`rank` 1) or in the plane (`rank` 2) through the centre of a result or a trace."""

    def __init__(self, result: Stored, look: Look, rank: int, as_stored: bool = False) -> None:
        self._own = {name: _by_frame_and_spin(name, values, result) for name, values in look.own.items()}
        # The channels' inner times differ, and a user's array has none. Then only the frames are shown.
        self._stored = (result.on_frames() if len(result._channels()) > 1 or look.own else result)._channels()
        section = None if as_stored else _section(result, look, rank)
        self._channels = [each if section is None else close_up(each, section, rank) for each in self._stored]
        self._names = () if section is None else section.names
        self.result = result = self._channels[0]
        self.look, self.dimension, self.time = look, len(result.axes), result.time
        if look.change and len(self.time) == 1:
            raise InputError("--change: needs at least two frames")
        self.fields = [Shown(name, k) for name in self._field_names() for k in range(len(self._channels))]
        names = AXIS_NAMES[: self.dimension]
        along = look.along or (names[:rank] if self._names else _widest_axes(self._stored[0], rank))
        if len(set(along) & set(names)) != rank or len(along) != rank:
            raise InputError(f"along: this plot needs {rank} of the axes '{names}', not '{along}'")
        if look.limits is not None and len(look.limits) != rank:
            raise InputError(f"--limits: this plot needs {rank} range{'s' * (rank > 1)}, one for each of its axes")
        self.axes = sorted(names.index(name) for name in along)
        self.cut = through(_centre(result), self.axes)
        self.coordinates = [result.axes[axis] for axis in self.axes]
        self.title = "" if self._names else cut_title(result.axes, self.cut)
        chain = "hopping" in result.attributes
        self.unit, self.markers = "site" if chain else "bohr", {"marker": "o", "markersize": 4} if chain else {}

    def _field_names(self) -> Sequence[str]:
        result = self.result
        interacting = "v_xc" in result and ("v_hartree" in result or bool(self._own))
        names = self.look.fields or [
            "density",
            *["v_ks"] * ("v_ks" in result and result._setting is None),
            *["v_xc"] * interacting,
        ]
        for name in names:
            if name not in FIELDS:
                raise InputError(f"field: unknown name '{name}'; {suggestion(name, FIELDS)}")
        return names

    def beside(self, shown: Shown) -> list[Shown]:
        """The user's arrays that go with a field. They go with v_xc, or without that with the last field."""
        names = [each.name for each in self.fields]
        host = "v_xc" if "v_xc" in names else names[-1]
        return [Shown(host, shown.channel, own) for own in self._own if shown.name == host]

    def _is_centred(self, shown: Shown) -> bool:
        """Whether it is a part of v_xc whose constant is arbitrary, and is taken out."""
        whole = self._stored[shown.channel]
        return shown.name in CORRELATION and whole._setting is None and "diagnostics/tail_misfit" not in whole

    def _constant(self, shown: Shown, step: int) -> float:
        """Its mean over the electrons, if that is taken out."""
        if not self._is_centred(shown):
            return 0.0
        values = masked(whole := self._stored[shown.channel], shown.name, step, ())
        weights = whole.frame("density", step).clip(0) * np.isfinite(values) + 1e-300
        return float(np.average(np.nan_to_num(values), weights=weights))

    def _at(self, shown: Shown, step: int, component: int) -> Array:
        result = self._channels[shown.channel]
        if shown.own is None:
            cut = (component, *self.cut) if shown.name == CURRENT else self.cut
            return masked(result, shown.name, step, cut) - self._constant(shown, step)
        values = self._own[shown.own][step, shown.channel]
        if shown.name not in POTENTIALS:
            return self.cut_of(values)
        # A potential has an arbitrary constant. The user's gets that of the field beside it, and the same mask.
        exact = masked(whole := self._stored[shown.channel], shown.name, step, ())
        weights = whole.frame("density", step).clip(0) * np.isfinite(exact - values) + 1e-300
        shifted = values + np.average(np.nan_to_num(exact - values), weights=weights) - self._constant(shown, step)
        return np.asarray(self.cut_of(shifted) + 0 * masked(result, shown.name, step, self.cut))

    def cut_of(self, field: Array) -> Array:
        """What the figure shows of a field on the stored grid."""
        return self.result.cut_of(field, self.cut) if isinstance(self.result, CloseUp) else field[self.cut]

    def values(self, shown: Shown, steps: Sequence[int] | Array, component: int = 0) -> Array:
        """A current is taken along the `component`-th of the axes that are shown."""
        values = np.array([self._at(shown, int(step), self.axes[component]) for step in steps])
        if not self.look.change:
            return values
        first = self._at(shown, 0, self.axes[component])
        return np.asarray(np.hypot(values, first) if shown.name == ERROR else values - first)

    def _densities(self, steps: Sequence[int] | Array) -> Array:
        """Of all spins together, over their peak."""
        densities = np.array([sum(each.frame("density", int(k), self.cut) for each in self._channels) for k in steps])
        densities = densities.clip(0, np.inf if self.result._setting is None else VALENCE)
        return np.asarray(densities / (densities.max() + 1e-300))

    def limits(self, steps: Sequence[int] | Array) -> list[Range]:
        """For each axis: the user's, or else the range in which there is density, and the potential is resolved."""
        inside = self._densities(steps) >= (FRAMED_IN_LOG if self.look.log else FRAMED)
        if "resolved" in self.result and all(each.name in POTENTIALS for each in self.fields):
            resolved = inside & [self.result.frame("resolved", int(step), self.cut) for step in steps]
            inside = resolved if resolved.any() else inside
        limits, places = [], np.nonzero(inside.any(0) | ~inside.any())
        for number, (x, sites) in enumerate(zip(self.coordinates, places, strict=True)):
            margin = (x[1] - x[0]) / 2
            low, high = self.look.limits[number] if self.look.limits else (-np.inf, np.inf)
            usual = x[sites.min()] - margin, x[sites.max()] + margin
            limits.append((low if low > -np.inf else usual[0], high if high < np.inf else usual[1]))
        return limits

    def value_range(self, shown: Shown, values: Array, steps: Sequence[int] | Array, margin: float = 0.0) -> Range:
        """The user's, or that of the values where the electrons are. Spikes in the tails do not set it.

        `values` has the `steps` as its last axis before the grid's. `margin` widens the range, as far as values reach.
        """
        densities = np.broadcast_to(self._densities(steps), values.shape)
        known = np.isfinite(values) & (densities > 0)
        low, high = finite_range(values)
        if known.any() and shown.name not in ("density", ERROR):
            order = np.argsort(values[known])
            ranked, shares = values[known][order], np.cumsum(np.sqrt(densities[known][order]))
            ends = ranked[np.searchsorted(shares, shares[-1] * np.array([OUTLIERS, 1 - OUTLIERS]))]
            least, most = finite_range(np.append(ends, values[known & (densities > 0.1)]))
            # The peak of v_xc in a molecule's stretched bond stands where there are no electrons.
            most = high if self.result._setting and len(self.axes) == len(self.time) == 1 else most
            low, high = max(low, least - margin * (most - least)), min(high, most + margin * (most - least))
        # Panels of other fields have other units, so the user's range is for the last.
        asked = self.look.value_range if shown.name == self.fields[-1].name else None
        if asked is not None:
            low, high = (
                given if np.isfinite(given) else usual for given, usual in zip(asked, (low, high), strict=True)
            )
        return float(low), float(high)

    def is_signed(self, shown: Shown) -> bool:
        """Whether zero is the natural centre of its scale."""
        return shown.name == CURRENT or (self.look.change and shown.name != ERROR)

    def axis_label(self, number: int) -> str:
        return f"{self._names[number]} ({self.unit})" if self._names else axis_label(self.axes[number], self.unit)

    def label(self, shown: Shown) -> str:
        symbol, unit = field_label(shown.name, self.dimension, self.unit).split(" (")
        if shown.name == CURRENT and len(self.axes) == 1:
            symbol = f"$j_{AXIS_NAMES[self.axes[0]]}$"
        symbol = r"$\Delta$ " * self.look.change + (symbol if shown.own is None else as_text(shown.own))
        symbol = f"|{symbol}|" if shown.name == CURRENT and len(self.axes) == 2 else symbol
        symbol += " less its mean" * self._is_centred(shown)
        spin = f", {self._channels[shown.channel]._prefix[:-1]}" * (len(self._channels) > 1)
        return f"{symbol}{spin} ({unit}"

    @property
    def since(self) -> str:
        return rf"$\Delta$: the change since $t$ = {self.time[0]:.4g}" * self.look.change

    def caption(self, *more: str) -> str:
        return ", ".join(filter(None, [*more, self.title]))

    def mark_atoms(self, panel: Any) -> None:
        """Those within NEAR_CUT of the line or plane. Others are faint in a molecule's plane, or else left out."""
        for atom in self.result._atoms if self.dimension == 3 else ():
            fixed = [(axis, k) for axis, k in enumerate(self.cut) if axis not in self.axes]
            near = np.linalg.norm([atom.position[axis] - self.result.axes[axis][k] for axis, k in fixed]) < NEAR_CUT
            place = [atom.position[axis] for axis in self.axes]
            if len(place) == 2 and (near or not self._stored[0]._grid.periodic):
                draw_atom(panel, SYMBOLS[atom.number], place, "data", 1.0 if near else 0.45)
            elif near and len(place) == 1:
                draw_atom(panel, SYMBOLS[atom.number], [place[0], 0.07], ("data", "axes fraction"), 1.0)

    def hides(self, stacks: Sequence[Array], limits: Sequence[Range]) -> bool:
        """Whether any value within the limits is masked."""
        inside = np.ix_(*((x >= low) & (x <= high) for x, (low, high) in zip(self.coordinates, limits, strict=True)))
        return any(np.isnan(values[(..., *inside)]).any() for values in stacks)

    def finished(self, figure: Any, mask_looks: str, hides: bool, title: str = "") -> Any:
        if hides:
            explain_mask(figure, self.result, mask_looks)
        if heading := "; ".join(filter(None, [title, self.since])):
            figure.suptitle(heading, fontsize="medium")
        return figure

    def spread(self, count: int, times: Sequence[float] | None = None) -> Array:
        """Up to `count` of the trace's frames, evenly spread over the run, or from the first of `times` to the last."""
        frames = self.result.frames
        if times is not None:
            steps = self.steps(times)
            frames = np.union1d(frames[(frames >= min(steps)) & (frames <= max(steps))], steps)
        return frames[np.unique(np.linspace(0, len(frames) - 1, count).round().astype(int))]

    @cached_property
    def _most_unlike(self) -> list[int]:
        """The first frame, and then each time the one whose density is furthest from all that are picked.

        Even spacing would show one phase of a periodic motion again and again.
        """
        steps = self.spread(COMPARED_FRAMES)
        densities, picked = self._densities(steps).reshape(len(steps), -1), [0]
        for _ in range(min(2 + self.look.change, len(steps) - 1)):
            distances = np.min([abs(densities - densities[k]).sum(1) for k in picked], 0)
            distances[picked] = -1
            picked.append(int(distances.argmax()))
        return sorted(steps[picked[self.look.change :]].tolist())

    def steps(self, times: Sequence[float] | None) -> list[int]:
        if times is not None and not len(times):
            raise InputError("times: is empty")
        return self._most_unlike if times is None else [self.result.index(time) for time in times]
