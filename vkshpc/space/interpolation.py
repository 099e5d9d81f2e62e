"""Whole fields of a grid between its points."""

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from .grid import Grid, place_name

# The degree of the splines. So many points are done at a time.
DEGREE, BATCH = 5, 256


def _weights(grid: Grid, axis: int, places: Array) -> Array:
    """Of the grid's points along an axis, for each place. A periodic box has the polynomial of its own waves."""
    from scipy.interpolate import make_interp_spline

    x = grid.labels[axis]
    if grid.periodic:
        waves = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
        return np.asarray((np.exp(1j * np.outer(places, waves)) @ np.exp(-1j * np.outer(waves, x))).real / len(x))
    return np.asarray(make_interp_spline(x, np.eye(len(x)), min(DEGREE, len(x) - 1))(places))


def interpolated(grid: Grid, fields: Array, places: Array) -> Array:
    """Stacked fields at places that are shaped (points, D). A mask takes the value of the nearest point."""
    if grid.directions is not None:
        places = grid.origin + (places - grid.origin) @ np.linalg.inv(grid.directions)
    low, high = (np.array([x[end] + sign * (x[1] - x[0]) / 2 for x in grid.labels]) for end, sign in ((0, -1), (-1, 1)))
    if not grid.periodic and (outside := ((places < low) | (places > high)).any(1)).any():
        raise InputError(f"points: {place_name(places[outside][0])} lies outside the grid")
    if fields.dtype == bool:
        nearest = ((places - low) / (high - low) * grid.shape // 1).astype(int)
        return fields[
            (..., *(nearest % grid.shape if grid.periodic else np.minimum(nearest, np.subtract(grid.shape, 1))).T)
        ]
    weights, found = [_weights(grid, axis, each) for axis, each in enumerate(places.T)], []
    for first in range(0, max(len(places), 1), BATCH):
        values = fields @ weights[-1][first : first + BATCH].T
        for each in reversed(weights[:-1]):
            values = np.einsum("...kp,pk->...p", values, each[first : first + BATCH])
        found.append(values)
    return np.concatenate(found, -1)
