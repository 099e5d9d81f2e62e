"""The uniform grid on which a molecule's fields are stored as pictures. It takes no part in finding them."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..basis.gaussians import Gaussians
from ..errors import VkshpcError
from ..parallel.backend import Array
from ..potentials.formula import SpaceTime, values_at
from ..space.grid import Grid
from ..space.space import Space
from .auxiliary import Auxiliary
from .fields import Expansion, Fields
from .points import KEPT_BYTES, Points, batches

# It reaches so many bohr beyond the atoms.
MARGIN = 6.0
# Its spacing in bohr, and the most points before that is widened: for one frame, and for a run in time.
STILL_PICTURE, MOVING_PICTURE = (0.25, 2**18), (0.55, 2**15)
# The mean of 1 / r over a cube around a nucleus is that at this share of its side.
NEAREST = 0.42


def picture_grid(gaussians: Gaussians, moves: bool) -> Grid:
    spacing, most = MOVING_PICTURE if moves else STILL_PICTURE
    low, high = gaussians.positions.min(0) - MARGIN, gaussians.positions.max(0) + MARGIN
    spacing = max(spacing, (np.prod(high - low) / most) ** (1 / 3))
    halves = np.ceil((high - low) / (2 * spacing) - 1e-9)
    return Grid(tuple(mid + spacing * np.arange(-n, n + 1) for mid, n in zip((low + high) / 2, halves, strict=True)))


class Pictures:
    """This rank's blocks of a molecule's fields. `external` is the field beside the nuclei."""

    def __init__(
        self, space: Space, gaussians: Gaussians, auxiliary: Auxiliary, external: SpaceTime, moving: bool
    ) -> None:
        self._space, self._external, self._gaussians = space, external, gaussians
        places = np.stack([axis.ravel() for axis in np.broadcast_arrays(*space.coordinates())], -1)
        self._batches = partial(batches, gaussians, auxiliary, places, moving)
        fits = moving and len(places) * Points(gaussians, auxiliary, places[:0]).bytes_each < KEPT_BYTES
        self._kept = list(self._batches()) if fits else []

    def _v_ext(self, points: Points, time: float) -> Array:
        """It stays finite at a point that lies on a nucleus."""
        nuclei = self._gaussians.attraction_at(points.places, NEAREST * min(self._space.grid.spacings))
        return nuclei + values_at(self._external, points.places, time)

    def __call__(
        self, expansion: Expansion, electrons: float, time: float, readers: Mapping[str, Callable[[Fields], Array]]
    ) -> dict[str, Array]:
        """Real fields are in single precision, which is finer than any error bar."""
        parts, found = [], {}
        with self._space.team.together(lambda error: VkshpcError(f"the pictures have failed: {error!r}")):
            for points in self._kept or self._batches():
                fields = Fields(points, expansion, electrons, partial(self._v_ext, points, time))
                parts.append([read(fields) for read in readers.values()])
        for name, pieces in zip(readers, zip(*parts, strict=True), strict=True):
            values = np.concatenate(pieces, -1).reshape(*pieces[0].shape[:-1], *self._space.layout.local_shape)
            found[name] = values.astype(np.float32) if values.dtype == float else values
        return found
