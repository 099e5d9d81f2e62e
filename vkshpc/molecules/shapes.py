"""A costly linear function of a field, which remembers its values for the shapes that it has seen."""

from collections.abc import Callable

import numpy as np

from ..parallel.backend import Array
from ..parallel.team import Team

# The remembered values may take so many bytes, and there are at most so many of them.
REMEMBERED_BYTES, MOST_SHAPES = 2**27, 100


class Remembering:
    """A field that changes in time is mostly a mixture of a few shapes, so `function` is seldom needed.

    Fields are this rank's values, and the function's value is the same on all ranks. A mixture may miss a field by the
    share `tolerance`.
    """

    def __init__(self, team: Team, function: Callable[[Array], Array], tolerance: float) -> None:
        self._team, self._function, self._tolerance, self._count = team, function, tolerance, 0
        self._shapes: Array = np.empty((0, 0))
        self._values: Array = np.empty(0)

    def _split(self, field: Array) -> tuple[Array, Array, float]:
        """Its shares of the orthonormal shapes, the rest, and the norm of that. A second pass removes round-off."""
        shapes = self._shapes[: self._count].reshape(self._count, len(field))
        shares = self._team.sum(shapes @ field)
        more = self._team.sum(shapes @ (rest := field - shares @ shapes))
        rest -= more @ shapes
        return shares + more, rest, float(np.sqrt(self._team.sum(rest @ rest)))

    def _mixed(self, shares: Array) -> Array:
        return np.tensordot(shares, self._values[: self._count], 1)

    def _keep(self, shape: Array, value: Array) -> None:
        if not self._count:
            most = int(np.clip(REMEMBERED_BYTES // value.nbytes, 1, MOST_SHAPES))
            self._shapes, self._values = np.empty((most, len(shape))), np.empty((most, *value.shape))
        if self._count < len(self._shapes):
            self._shapes[self._count], self._values[self._count], self._count = shape, value, self._count + 1

    def learn(self, field: Array, value: Array) -> None:
        """A value that is known better than the function knows it. The field must be unlike those before."""
        shares, rest, norm = self._split(field)
        self._keep(rest / norm, (value - self._mixed(shares)) / norm)

    def __call__(self, field: Array) -> Array:
        shares, rest, norm = self._split(field)
        if self._count and norm <= self._tolerance * np.linalg.norm(shares):
            return self._mixed(shares)
        # The function takes the rest itself. A difference of its values would amplify round-off from shape to shape.
        known, value = self._mixed(shares), self._function(rest / norm)
        self._keep(rest / norm, value)
        return np.asarray(known + norm * value)
