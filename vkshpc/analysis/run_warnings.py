"""The warnings that a run's stored diagnostics call for, each with its likely cause."""

from typing import Any

import numpy as np

from ..inversion.checks.steps import Trouble
from ..inversion.scales import RESOLVED_ERROR
from ..parallel.backend import Array
from ..space.grid import place_name
from ..storage.hdf5 import attribute
from ..storage.schema import read_grid
from ..storage.wave_functions import holds_gaussians

# Uncertain steps belong to one episode if they are at most this many steps, and cells, apart.
GAP_STEPS, GAP_CELLS = 30, 8
MOST_EPISODES = 5
# The share of the electrons without a resolved potential that is worth a warning, and that counts as all.
SOME, MOST = 0.01, 0.9
UNDETERMINED = "after t = {time:.4g} the density no longer determines the potential: "
DIVERGED = UNDETERMINED + "other orbitals have the same density, and any small error can grow into the difference"
CUT = (
    "the density reaches {share:.0e} of its peak at the edge of the box, and seems to go on beyond it, as after a "
    "crop. The edge is a hard wall here, so the potential is wrong near it. Use a larger box, or the fourier "
    "kinetic form if the system is periodic. If the walls are real, say so with `import --hard-walls`"
)


def column(data: Any, prefix: str, name: str) -> Array:
    """One diagnostic. It is zero in a result that does not have it."""
    name = f"{prefix}diagnostics/{name}"
    return np.asarray(data[name][()] if name in data else np.zeros(data[f"{prefix}time"].shape))


def spin_label(prefix: str) -> str:
    return f"spin {prefix.rstrip('/')}: " if prefix else ""


def uncertain_intervals(data: Any, prefix: str) -> Array:
    """Rows of (start, end, *place) for the episodes in which the density could not be followed exactly."""
    time, places = data[f"{prefix}time"][()], column(data, prefix, "uncertain_place")
    spacings = np.array((grid := read_grid(data)).spacings) / grid.unit_length
    episodes: list[list[int]] = []
    for step in np.flatnonzero(column(data, prefix, "uncertain")):
        for episode in episodes:
            near = (abs(places[step] - places[episode[1]]) <= GAP_CELLS * spacings).all()
            if near and step - episode[1] <= GAP_STEPS:
                episode[1] = step
                break
        else:
            episodes.append([step, step])
    rows = [[time[first], time[last], *places[first]] for first, last in episodes]
    return np.array(rows).reshape(len(rows), 2 + len(spacings))


def horizon(data: Any, prefix: str) -> float | None:
    """The time after which the density no longer determines the potential, if there is one."""
    shares, diverged = column(data, prefix, "unresolved"), column(data, prefix, "diverged")
    # The frames of a molecule do not inherit each other's errors.
    if len(shares) == 1 or holds_gaussians(data) or not (diverged.any() or shares[-1] > MOST):
        return None
    lost = diverged.argmax() if diverged.any() else np.flatnonzero(shares <= MOST).max(initial=0)
    # The breakdown starts where the unresolved share leaves what has been usual in this run.
    usual = min(SOME + 2 * np.median(shares[: lost + 1]), 0.5)
    return float(data[f"{prefix}time"][np.flatnonzero(shares[: lost + 1] <= usual).max(initial=0)])


def _episode(data: Any, prefix: str, start: float, end: float, *place: float) -> str:
    during = (data[f"{prefix}time"][()] >= start) & (data[f"{prefix}time"][()] <= end)
    trouble, error, residual = (
        column(data, prefix, name)[during].max() for name in ("trouble", "density_error", "residual")
    )
    if trouble == Trouble.SOLVER:
        cause = f"where the solver stopped at a residual of {residual:.0e} (check its choice, and any PETSc options)"
    elif trouble == Trouble.MISSED:
        cause = "where no smooth potential gives the density exactly"
    elif trouble == Trouble.PATTERN:
        cause = "where the frames' misfit is not like white noise, so the error bars have been widened"
    else:
        cause = "where the grid is too coarse for it"
    when = f"at t = {start:.4g}" if start == end else f"from t = {start:.4g} to {end:.4g}"
    return f"the potential is less certain {when} near {place_name(place)}, {cause}; the density is off by {error:.0e}"


def _cause_of_bars(data: Any, prefix: str) -> str:
    if column(data, prefix, "cut").any() or attribute(data, "particle_loss", 0):
        return "part of the density is missing"
    if "better_kinetic" in data.attrs:
        return "the kinetic form does not fit"
    if attribute(data, "counting_noise", 0):
        return "the counts are too few"
    if "filtered_ions" in data.attrs:
        return "the ions' potential is not the source's"
    if "basis" in data.attrs:
        return "the source's basis leaves its error in it"
    if "cutoff" in data.attrs and attribute(data, "relative_noise", 0) + attribute(data, "absolute_noise", 0) < 1e-4:
        return "plane waves do not feel its short waves" + ", which v_ext would supply" * ("v_ext" not in data)
    if attribute(data, "coarse_frames", 0) and column(data, prefix, "window").all():
        return "the frames are too far apart"
    # Rounding to a few digits leaves the bulk well resolved, unless it is differentiated in time.
    least = 1e-9 if len(data[f"{prefix}time"]) > 1 else 1e-4
    if attribute(data, "relative_noise", 0) + 1e3 * attribute(data, "absolute_noise", 0) > least:
        return "the frames are too far apart" if attribute(data, "coarse_frames") else "the density is too noisy"
    if column(data, prefix, "uncertain").any():
        return "the grid is too coarse for it in places"
    return "the density responds too weakly to it, in modes that `vkshpc spectrum` shows"


def _bar_warnings(data: Any, prefix: str) -> list[str]:
    time, shares, found = data[f"{prefix}time"][()], column(data, prefix, "unresolved"), []
    if (until := horizon(data, prefix)) is not None:
        text = DIVERGED if column(data, prefix, "diverged").any() else UNDETERMINED + _cause_of_bars(data, prefix)
        found.append(text.format(time=until))
    (steps,) = np.nonzero((shares > SOME) & (time < (np.inf if until is None else until)))
    if len(steps):
        when = f" at times from t = {time[steps[0]]:.4g} to {time[steps[-1]]:.4g}" * (len(time) > 1)
        found.append(
            f"the potential may be off by over {RESOLVED_ERROR} Hartree for up to {shares[steps].max():.0%} of the "
            f"electrons{when}, since {_cause_of_bars(data, prefix)}; see v_ks_error"
        )
    return found


def run_warnings(data: Any, prefix: str, intervals: Array) -> list[str]:
    time, errors, cuts = data[f"{prefix}time"][()], column(data, prefix, "density_error"), column(data, prefix, "cut")
    # A static density that the basis spoils has had its warning.
    if len(time) == 1 and "basis" in data.attrs:
        return [spin_label(prefix) + text for text in _bar_warnings(data, prefix)]
    found = [_episode(data, prefix, *row) for row in intervals[:MOST_EPISODES]]
    if len(intervals) > MOST_EPISODES:
        found.append(f"... and in {len(intervals) - MOST_EPISODES} more intervals, listed in {prefix}uncertain")
    noise = attribute(data, "relative_noise", 0) + 10 * attribute(data, "absolute_noise", 0)
    noise += attribute(data, "counting_noise", 0)
    if errors.max() > max(1e-5, 20 * noise) and column(data, prefix, "uncertain")[errors.argmax()]:
        when = time[errors.argmax()]
        found.append(f"the density is followed only to {errors.max():.1e} for each electron, at t = {when:.4g}")
    if cuts.any():
        found.insert(0, CUT.format(share=cuts.max()))
    return [spin_label(prefix) + text for text in found + _bar_warnings(data, prefix)]
