"""Anderson acceleration: a multisecant Newton method for x = x + step(x)."""

import numpy as np

from ..parallel.backend import Array
from ..parallel.team import Team


class Anderson:
    """Mixes each new step with the last `depth` ones. `weight` multiplies each site in the inner products."""

    def __init__(self, depth: int, weight: Array, team: Team) -> None:
        self._depth, self._weight, self._team = depth, weight, team
        self._images: list[Array] = []
        self._steps: list[Array] = []

    def __call__(self, point: Array, step: Array) -> Array:
        image, weighted = point + step, (step * self._weight).ravel()
        better = image
        if self._steps:
            differences = np.array([weighted - earlier for earlier in self._steps])
            products = self._team.sum(np.column_stack([differences @ differences.T, differences @ weighted]))
            if not np.isfinite(products).all():
                return image
            scale = np.sqrt(products.diagonal()) + 1e-150
            gram, overlap = products[:, :-1] / np.outer(scale, scale), products[:, -1] / scale
            shares = self._team.agreed(np.linalg.lstsq, gram, overlap, 1e-13)[0] / scale
            for share, earlier in zip(shares, self._images, strict=True):
                better = better - share * (image - earlier)
        self._images = [*self._images, image][-self._depth :]
        self._steps = [*self._steps, weighted][-self._depth :]
        return better
