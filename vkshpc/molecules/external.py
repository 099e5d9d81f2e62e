"""A field that acts on a molecule beside its nuclei, as a matrix among the Gaussians."""

import numpy as np

from ..errors import InputError
from ..inversion.scales import TIGHT
from ..parallel.backend import Array
from ..potentials.formula import SpaceTime, values_at
from .auxiliary import COLUMNS, ROWS
from .quadrature import Quadrature
from .shapes import Remembering


class FieldMatrix:
    """Quadratics have exact integrals. That matters for diffuse functions, which reach beyond most of the points."""

    def __init__(self, points: Quadrature, field: SpaceTime) -> None:
        self._points, self._field, molecule = points, field, points.gaussians.molecule
        places, size = points.places.T, points.gaussians.size
        shapes = np.concatenate([np.ones((1, places.shape[1])), places, places[ROWS] * places[COLUMNS]])
        second = molecule.intor("int1e_rr").reshape(3, 3, size, size)[ROWS, COLUMNS]
        matrices = np.concatenate([points.gaussians.overlap[None], molecule.intor("int1e_r"), second])
        self._matrix = Remembering(points.team, points.matrix, TIGHT)
        for shape, matrix in zip(shapes, matrices, strict=True):
            self._matrix.learn(shape, matrix)

    def values(self, time: float) -> Array:
        with self._points.team.together(lambda error: InputError(f"{self._field.name}: failed with {error!r}")):
            values = values_at(self._field, self._points.places, time)
        return values

    def __call__(self, time: float) -> Array:
        return self._matrix(self.values(time))
