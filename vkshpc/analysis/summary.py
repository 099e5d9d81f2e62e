"""What a run's diagnostics say, in numbers and in words."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..files.container import attribute, read_grid
from ..inversion.target.quality import Quality
from ..lattice.grid import place_name
from ..parallel.backend import Array

# Uncertain steps belong to one episode if they are at most this many steps, and cells, apart.
GAP_STEPS, GAP_CELLS = 30, 8
DOUBTFUL, HOPELESS = 1e-2, 0.5


def uncertain_intervals(data: Any, prefix: str) -> Array:
    """Rows of (start, end, *place) for the episodes in which the lattice could not follow the density exactly."""
    time, places = data[f"{prefix}time"][()], data[f"{prefix}diagnostics/uncertain_place"][()]
    spacings = np.array(read_grid(data).spacings)
    episodes: list[list[int]] = []
    for step in np.flatnonzero(data[f"{prefix}diagnostics/uncertain"][()]):
        for episode in episodes:
            if (
                step - episode[1] <= GAP_STEPS
                and (abs(places[step] - places[episode[1]]) <= GAP_CELLS * spacings).all()
            ):
                episode[1] = step
                break
        else:
            episodes.append([step, step])
    rows = [[time[first], time[last], *places[first]] for first, last in episodes]
    return np.array(rows).reshape(len(rows), 2 + len(spacings))


def spin_label(prefix: str) -> str:
    return f"spin {prefix.rstrip('/')}: " if prefix else ""


def run_warnings(data: Any, prefix: str, intervals: Array) -> list[str]:
    time, errors = data[f"{prefix}time"][()], data[f"{prefix}diagnostics/density_error"][()]
    found = [
        f"the potential is less certain from t = {start:.4g} to {end:.4g} near {place_name(place)}, "
        "where the lattice barely carries the density; "
        f"it is followed to {errors[(time >= start) & (time <= end)].max():.0e} then"
        for start, end, *place in intervals[:5]
    ]
    if len(intervals) > 5:
        found.append(f"... and in {len(intervals) - 5} more intervals, listed in {prefix}uncertain")
    noise = attribute(data, "relative_noise", 0) + 10 * attribute(data, "absolute_noise", 0)
    if errors.max() > max(1e-5, 20 * noise):
        when = time[errors.argmax()]
        found.append(f"the density is followed only to {errors.max():.1e} for each electron, at t = {when:.4g}")
    return [spin_label(prefix) + text for text in found]


def quality_notes(quality: Quality, orders: tuple[int, ...], frames: int) -> tuple[list[str], list[str]]:
    """What to tell of a trace's quality: plain notes, and warnings."""
    notes, warnings, orders = [], [], tuple(order for order in orders if order not in quality.disagreeing)
    if quality.disagreeing:
        names = " and ".join("n" + "'" * order for order in quality.disagreeing)
        notes.append(f"the given {names} and the density's own disagree, so only the density's is used")
    if quality.noise:
        notes.append(
            f"{'interpolation error' if quality.coarse else 'noise'}: "
            f"{quality.relative_noise:.1e} of the density plus {quality.absolute_noise:.1e} of its peak"
        )
    if frames > 1 and (quality.noise or len(orders) < 3):
        degree, width = min(quality.stencil.degree, frames - 1), min(2 * quality.stencil.half_width, frames)
        notes.append(f"n, n' and n'' come from fits of degree {degree} to {width} frames")
    if 1 < frames < 5 and 2 not in orders:
        warnings.append(f"{frames} frames are too few to determine n'', and so the potential, well")
    if quality.doubt > DOUBTFUL:
        cause = "the density is too noisy" if quality.noise and not quality.coarse else "the frames are too far apart"
        warnings.append(
            f"{cause} to determine the potential well: expect errors of up to about {quality.doubt:.0e} Hartree"
        )
    return notes, warnings


def run_summary(data: Any, prefix: str) -> str:
    time = data[f"{prefix}time"][()]

    def column(name: str) -> Array:
        return np.asarray(data[f"{prefix}diagnostics/{name}"][()])

    text = (
        f"{spin_label(prefix)}t = {time[0]:g} to {time[-1]:g}, {len(time)} times stored; density error at most "
        f"{column('density_error').max():.1e}, residual {column('residual').max():.1e}, orthonormality "
        f"{column('orthonormality').max():.1e}; {column('iterations').mean():.1f} iterations a step"
    )
    if f"{prefix}diagnostics/zero_force" in data and not prefix:
        text += f"; zero-force residual {abs(column('zero_force')).max():.1e}"
    return text
