"""Checks on the values of a density, its times and its occupations."""

import numpy as np

from ..errors import InputError
from ..inversion.data.quality import Quality
from ..inversion.scales import EXACT
from ..parallel.backend import Array
from ..space.grid import place_name
from ..space.space import Space

# Negative values down to this fraction of the peak, or six times the noise, count as round-off.
NEGATIVE_LIMIT = 1e-6
# So many steps between two frames take hours on the smallest grid.
MOST_TURNS = 1e7


def check_finite(space: Space, name: str, values: Array, when: str = "") -> None:
    bad = ~np.isfinite(values)
    if space.team.max(int(bad.any())):
        place = space.place_of_peak(bad.any(tuple(range(bad.ndim - space.dimension))).astype(float))
        raise InputError(f"{name}: holds NaN or infinity at {when}{place_name(place)}")


def check_particle_number(
    name: str, totals: Array, times: Array, electrons: float, limit: float, losing: bool = False
) -> float:
    """The largest relative deviation from `electrons`, if it is small enough to renormalise.

    A trace that is `losing` electrons passes. Its inversion ends where too many are missing.
    """
    deviations = abs(totals / electrons - 1)
    if losing and totals.max() < electrons * (1 + limit) and (len(totals) == 1 or deviations[0] <= limit):
        return float(min(deviations.max(), limit))
    if deviations[0] > limit:
        raise InputError(
            f"{name}: integrates to {totals[0]:.6g} electrons at t = {times[0]:g}, but the occupations sum to "
            f"{electrons:g}; the particle number must agree within {limit:.1%}"
        )
    if deviations.max() > limit:
        k = int(deviations.argmax())
        raise InputError(
            f"{name}: the particle number drifts from {totals[0]:.6g} at t = {times[0]:g} to {totals[k]:.6g} at "
            f"t = {times[k]:g}; only a drift within {limit:.1%} is renormalised"
        )
    return float(deviations.max())


def check_sign(space: Space, name: str, density: Array, time: float, quality: Quality) -> None:
    lowest, peak = -space.layout.peak(-density), space.layout.peak(density)
    if lowest < -max(NEGATIVE_LIMIT, 6 * quality.absolute_noise) * peak:
        raise InputError(
            f"{name}: is negative ({lowest / space.grid.cell:.3g}) at t = {time:g}, "
            f"{place_name(space.place_of_peak(-density))}; a density difference cannot be inverted"
        )


def checked_absorber(space: Space, values: Array) -> Array:
    check_finite(space, "absorber", values)
    if (lowest := -space.layout.peak(-values)) < 0:
        raise InputError(
            f"absorber: is negative ({lowest:.3g}) at {place_name(space.place_of_peak(-values))}; "
            "give W >= 0, for a term -i W in the Hamiltonian"
        )
    if (height := space.layout.peak(values)) > 1e2 * space.kinetic_diagonal:
        raise InputError(
            f"absorber: reaches {height:.1g} Hartree, far beyond this grid's kinetic energies, and so would reflect "
            "as a wall does; check its unit"
        )
    return values


def check_times(time: Array) -> None:
    if len(time) > 1 and (steps := np.diff(time)).min() <= 0:
        k = int(np.argmax(steps <= 0))
        raise InputError(
            f"time: does not increase from frame {k} (t = {time[k]:g}) to frame {k + 1} (t = {time[k + 1]:g})"
        )


def check_pace(name: str, time: Array, fastest: float) -> None:
    """Refuse frames that a wrong unit has put absurdly far apart or close. `fastest` is the grid's highest energy."""
    spacings = np.diff(time)
    if spacings.max(initial=0) > MOST_TURNS / fastest:
        raise InputError(
            f"{name}: frames are {spacings.max():.3g} apart, and would each take over {MOST_TURNS:.0e} steps on this "
            "grid; check the unit, which is 24.2 attoseconds"
        )
    if spacings.min(initial=np.inf) < EXACT / fastest:
        raise InputError(
            f"{name}: frames are {spacings.min():.3g} apart, in which time no density moves by more than its "
            "round-off; check the unit, which is 24.2 attoseconds"
        )


def frame_range(time: Array, start: float | None, stop: float | None) -> tuple[int, int]:
    """The first and last frame within the times asked for."""
    slack = 1e-6 * (np.diff(time).min() if len(time) > 1 else 1.0)
    low, high = -np.inf if start is None else start, np.inf if stop is None else stop
    (inside,) = np.nonzero((time >= low - slack) & (time <= high + slack))
    if not len(inside):
        raise InputError(
            f"time: no frame lies between start = {low:g} and stop = {high:g}; "
            f"the trace runs from {time[0]:g} to {time[-1]:g}"
        )
    return int(inside[0]), int(inside[-1])


def check_occupations(name: str, occupations: Array, points: int) -> None:
    if occupations.ndim != 1 or not len(occupations) or not (np.isfinite(occupations) & (occupations > 0)).all():
        raise InputError(f"{name}: must be a list of positive numbers, one an orbital")
    if len(occupations) > points:
        raise InputError(f"{name}: lists {len(occupations)} orbitals, but the grid has {points} points")
