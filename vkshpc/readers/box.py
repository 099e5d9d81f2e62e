"""A box that is smaller than its grid, as the spheres of real-space codes are. Its files have zeros beyond it."""

from typing import Any

import numpy as np

from ..inversion.data.rounding import rounding_of
from ..inversion.scales import EPSILON
from ..parallel.backend import Array
from ..space.grid import Grid
from ..storage.hdf5 import attribute
from ..storage.schema import channel_prefixes

# The frames that are compared.
PROBED = 5


def found_box(data: Any, grid: Grid) -> Array | None:
    """The points inside, if the density is zero at the same others at all times, and they include a corner.

    Rounding, a threshold and counts leave zeros too, but those come and go as the density moves, and the values beside
    them are the smallest that can be written. A single frame cannot show that, so its walls must have been stated.
    """
    densities, walls = [data[f"{prefix}density"] for prefix in channel_prefixes(data)], attribute(data, "hard_walls", 0)
    count, corners = (
        len(densities[0]),
        [np.multiply(each, np.subtract(grid.shape, 1)) for each in np.ndindex(*[2] * len(grid.shape))],
    )
    if grid.periodic or grid.hopping or "shots" in data.attrs or not (count > 1 or walls):
        return None
    if all(densities[0][(0, *corner)] for corner in corners):
        return None
    frames = [each[k] for each in densities for k in np.unique(np.linspace(0, count - 1, PROBED).astype(int))]
    first, inside = frames[0], frames[0] != 0
    if not (inside.any() and np.isfinite(frames).all()) or any(((each != 0) != inside).any() for each in frames):
        return None
    beside = np.any([np.roll(~inside, shift, axis) for axis in range(inside.ndim) for shift in (-1, 1)], 0) & inside
    quantum = rounding_of(first[inside][:: inside.sum() // 4096 + 1])[1] * np.sqrt(12)
    return inside if first[beside].max() > max(EPSILON, 100 * quantum) * first.max() else None
