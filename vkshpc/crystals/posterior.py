"""The linear problem of a fit, y = X u + noise, with the sizes of its priors chosen by the marginal likelihood.

That is MacKay's evidence (Neural Computation 4, 415). Here the noise is white, with a variance of at least one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import svd

from ..parallel.backend import Array

# The variances that are tried lie this many to a decade.
STEPS_A_DECADE = 4


class Variances(NamedTuple):
    """That of the noise, and over that, those of the random field and of each shape's amplitude."""

    noise: float
    field: float
    shapes: float


class Linearised:
    """u is a random field with this `spectrum`, plus a mixture of `shapes`, which are rows. `matrix` is X."""

    def __init__(self, matrix: Array, spectrum: Array, shapes: Array) -> None:
        self._left, self._sizes, right = svd(matrix * np.sqrt(spectrum))
        self._modes, self._shapes, self._power = (
            right * np.sqrt(spectrum),
            shapes @ matrix.T @ self._left,
            spectrum.sum(),
        )

    def _costs(self, data: Array, field: float, shapes: Array, least: float) -> tuple[Array, Array]:
        """Minus twice the logarithm of the likelihood, and the likeliest noise, for each variance of the `shapes`."""
        spreads = 1 + field * self._sizes**2
        strengths, mixtures = np.linalg.eigh(self._shapes / spreads @ self._shapes.T)
        strengths, seen = np.outer(shapes, strengths.clip(0)), mixtures.T @ (self._shapes @ (data / spreads))
        squares = abs(data**2 @ (1 / spreads) - shapes * (seen**2 / (1 + strengths)).sum(1))
        noises = (squares / len(data)).clip(least)
        return squares / noises + len(data) * np.log(noises) + np.log(spreads).sum() + np.log1p(strengths).sum(
            1
        ), noises

    def likeliest(self, data: Array, least: float, largest: float, before: Variances | None = None) -> Variances:
        """The noise has at least the variance `least`, and the field at most the size `largest`.

        The variances from `before` stay, unless others are clearly likelier.
        """
        data, tried = data @ self._left, []
        shapes = 10.0 ** np.arange(0, -16, -1)
        for field in largest**2 / self._power / least * 10.0 ** -np.arange(0, 20, 1 / STEPS_A_DECADE):
            costs, noises = self._costs(data, field, shapes, least)
            costs[field * noises * self._power > (1 + 1e-9) * largest**2] = np.inf
            tried.append((costs[best := costs.argmin()], Variances(noises[best], field, shapes[best])))
        cost, found = min(tried)
        if before is not None:
            (own,), (noise,) = self._costs(data, before.field, np.array([before.shapes]), least)
            found = before._replace(noise=noise) if own < cost + 2 else found
        return found

    def _conditional(self, variances: Variances) -> tuple[Array, Array, Array]:
        """The data's spreads, the precision of the shapes' amplitudes, and the field's gain from the data."""
        spreads = 1 + variances.field * self._sizes**2
        precision = self._shapes / spreads @ self._shapes.T + np.eye(len(self._shapes)) / variances.shapes
        return spreads, precision, variances.field * self._sizes / spreads

    def mean(self, data: Array, variances: Variances) -> Array:
        """The field's amplitudes, and then those of the shapes."""
        data, (spreads, precision, gains) = data @ self._left, self._conditional(variances)
        mixture = np.linalg.solve(precision, self._shapes @ (data / spreads))
        return np.append((data - mixture @ self._shapes) * gains @ self._modes, mixture)

    def deviations(self, variances: Variances) -> tuple[Array, Array]:
        """Independent errors of one standard deviation, as rows: of the field alone, and with the shapes."""
        spreads, precision, gains = self._conditional(variances)
        sizes, mixtures = np.linalg.eigh(precision)
        mixtures = (mixtures * np.sqrt(variances.noise / abs(sizes))).T
        field = np.sqrt(variances.noise * variances.field / spreads)[:, None] * self._modes
        return field, np.hstack([-mixtures @ self._shapes * gains @ self._modes, mixtures])
