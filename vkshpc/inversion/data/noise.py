"""How the data's noise is spread over the grid, and so how much each site counts."""

import numpy as np

from ...parallel.backend import Array
from ...parallel.layout import Layout
from ..scales import BULK, FAINTEST, HARMLESS
from .quality import Quality

# A fit is taken to be right when it leaves this share of the noise, and follows the rest.
LEFT = 0.7
# A fit in time also has a bias, which is largest at the ends of the trace, and there a few times the noise.
EXPLAINED = 5.0


def faintest_density(quality: Quality) -> float:
    """The share of the peak below which the potential is unknown. Noise in the bulk disturbs the tails as well."""
    noise = 1e3 * quality.absolute_noise + BULK * np.sqrt(quality.relative_noise) + (10 * quality.counting) ** 2
    return float(FAINTEST + noise + quality.reliable_from)


def variance_of(layout: Layout, quality: Quality, density: Array, frame: int | None = None) -> Array:
    """The variance of a frame's noise at each site. With counts it is not zero where the density is.

    Without a `frame`, it is that of the noisiest one.
    """
    peak = layout.peak(density)
    variance = (quality.relative_noise * density) ** 2 + (quality.absolute_noise * peak) ** 2
    if quality.shots:
        count = layout.total(density) / (
            quality.frame_shots[frame] if quality.frame_shots and frame is not None else quality.shots
        )
        variance = variance + count * (density + min(count, BULK * peak))
    return np.asarray(variance)


class Noise:
    """The noise of one density. In least squares, each site has the weight 1 / (n + variance).

    `scatter` is a frame's standard deviation at each site. `gains` say how much larger the noise of n, n' and n'' is
    than that of a frame. `levels` are the misfits of those three that a good fit leaves, as `size` measures them.
    """

    def __init__(self, layout: Layout, quality: Quality, density: Array, gains: Array) -> None:
        self._layout, self.variance, self.levels = layout, np.zeros(()), np.zeros(3)
        self.density, self._totals, self.scatter = density, np.zeros(3), np.zeros_like(density)
        #: Whether noise may have been clipped at zero, which biases the tails. Counts have no such bias.
        self.clipped = bool(quality.absolute_noise)
        self._importance: Array = np.ones(()) / layout.total(density)
        if quality.noise:
            peak = layout.peak(density)
            self.scatter = spread = np.sqrt(variance_of(layout, quality, density))
            self._unit = (quality.noise**2 + HARMLESS**2) * BULK * peak
            self.variance = spread**2 / self._unit
            importance = density / (density + 1e3 * quality.absolute_noise * peak + 1e-300)
            importance /= np.sqrt(density + self.variance + 1e-300)
            self._importance = importance / layout.dot(importance, density)
            self._totals = layout.total(spread) * gains
            self.levels = LEFT * np.sqrt(2 / np.pi) * self.size(spread) * gains

    def explains(self, misfit: Array, order: int) -> bool:
        """Whether a misfit to n or a derivative is too small to be worth fitting, since a fit would add noise."""
        return bool(self._layout.total(abs(misfit)) <= EXPLAINED * self._totals[order])

    def size(self, misfit: Array) -> float:
        """The sum of a misfit's modulus, for each electron. Noisy sites count for less."""
        return float(self._layout.total(self._importance * abs(misfit)))
