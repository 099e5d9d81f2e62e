"""A model of a window's normal equations, which preconditions them and counts what the data determine.

A wave of the density with kinetic energy e answers the potential as an oscillator of frequency e, in proportion
to n. For each band of waves that is a small matrix in time. It is inverted at a few levels of the data's
strength, which are blended from site to site.
"""

from itertools import pairwise
from math import ceil, prod

import numpy as np

from ...basis.basis import GAP
from ...parallel.backend import Array, logged
from ...response.tangent import SINGLE
from .waves import FieldPrior, Waves

# The width of a band, and the step from one level to the next, in the logarithm.
BAND_WIDTH, LEVEL_STEP = 0.1, 2.0
# Each level costs two transforms.
MOST_STRENGTHS = 8


class Oscillators:
    """For each unknown, `shapes` is its potential at `times`, and `turn` and `scaling` change the first orbitals."""

    def __init__(self, waves: Waves, times: Array, frames: Array, shapes: Array, turn: Array, scaling: Array) -> None:
        self.waves, layout = waves, waves.space.layout
        bands = (np.log1p(waves.energies.ravel() / GAP) / BAND_WIDTH).astype(int)
        count = int(layout.peak(1.0 * bands)) + 1
        self.shares = layout.team.sum(np.bincount(bands, minlength=count)) / prod(layout.shape)
        self.order = np.argsort(bands, kind="stable")
        self.bounds = np.searchsorted(bands[self.order], np.arange(count + 1))
        # Each band is averaged over a few frequencies, since a flow shifts them.
        frequencies = GAP * np.exp(BAND_WIDTH * (np.arange(count)[:, None] + 0.5 + np.linspace(-1, 1, 5)))
        self.stiffness = waves.stiffness_at(frequencies[:, 2] - GAP)
        slopes = np.vstack([0 * shapes[:1], np.diff(shapes, axis=0) / np.diff(times)[:, None]])

        def normal(e: Array) -> Array:
            """u is taken as linear over each step, and the phases are integrated exactly."""
            phases = np.exp(-1j * e * (times - times[0])[:, None])
            ramps = np.cumsum(np.diff(phases, axis=-2, prepend=1) * slopes, -2)[..., frames, :]
            inner = 1j * (phases[..., frames, :] * shapes[frames] - shapes[0]) / e + ramps / e**2 + turn - 1j * scaling
            # By the sum rule, the amplitude times the frequency is the kinetic energy.
            answers = (inner * phases[..., frames, :].conj()).imag * (1 - GAP / e + BAND_WIDTH)
            return np.asarray((answers.swapaxes(-1, -2) @ answers).mean(1))

        batches = np.array_split(frequencies[..., None, None], min(ceil(frequencies.size * shapes.size / 2**17), count))
        gains, self.modes = layout.team.eigh(np.concatenate([*map(normal, batches)]))
        self.gains = gains.clip(0) / self.stiffness[:, None]


class OscillatorModel:
    """`strength` is each site's 4 n^2 over its variance, in the frames, times the prior's variance."""

    def __init__(self, oscillators: Oscillators, prior: FieldPrior, strength: Array) -> None:
        self._oscillators, self._prior, self._waves = oscillators, prior, oscillators.waves
        layout, gains, waves = self._waves.space.layout, oscillators.gains, self._waves
        weakest = 1 / gains.max()
        depth = waves.scaled(np.log(strength + weakest), np.exp(-(waves.length**2) * waves.energies))
        low, high = -layout.peak(-depth), layout.peak(depth) + LEVEL_STEP / 2
        levels, step = np.linspace(low, high, min(ceil((high - low) / LEVEL_STEP) + 1, MOST_STRENGTHS), retstep=True)
        parts = np.exp(-((np.subtract.outer(levels, depth) / step) ** 2))
        self._parts = (parts / parts.sum(0)).astype(SINGLE)[:, None]
        roots = ((1 + np.multiply.outer(np.exp(levels), gains)) * oscillators.stiffness[:, None]) ** -0.5
        self._roots = np.einsum("lbm,bum->bmlu", roots, oscillators.modes).astype(SINGLE, order="C")
        self._roots = self._roots.reshape(*gains.shape, -1)
        self._tails = self._coarse_space(np.exp(depth) * gains.max())
        ladder = np.log(weakest) + np.linspace(-10, 50, 61)
        counts = (1 - 1 / (1 + np.multiply.outer(np.exp(ladder), gains))).sum(2) @ oscillators.shares
        #: How many of each site's unknowns the data determine.
        self.determined = np.interp(np.log(strength + 1e-300), ladder, counts, left=0)
        logs = np.log1p(np.multiply.outer(np.exp(ladder), gains)).sum(2) @ oscillators.shares
        #: The sum of log(1 + signal / noise) over all unknowns.
        self.information = float(layout.total(np.interp(np.log(strength + 1e-300), ladder, logs, left=0)))
        #: The same two for the amplitudes of one quadratic.
        trend = layout.total(strength) * prior.spread**2 * oscillators.stiffness[0] * gains[0]
        self.determined_trend = float((trend / (1 + trend)).sum())
        self.trend_information = float(np.log1p(trend).sum())

    def _coarse_space(self, signal: Array) -> Array:
        """The quadratics in the tails, where neither the data nor the prior hold them. Each has a unit cost."""
        layout, tails = self._waves.space.layout, self._prior.polynomials / np.sqrt(signal)
        if not len(tails):
            return layout.flat(tails)
        images = self._prior(tails) + signal * tails * self._oscillators.stiffness[0]
        costs, mixing = layout.team.eigh(layout.team.sum(layout.flat(images) @ layout.flat(tails).T))
        return (mixing / np.sqrt(costs.clip(1e-12 * costs[-1]))).T @ layout.flat(tails)

    @logged("VksWindowPC")
    def inverse(self, residuals: Array) -> Array:
        layout, bounds, order = self._waves.space.layout, self._oscillators.bounds, self._oscillators.order
        spread = self._waves.forth(self._parts * residuals.astype(SINGLE))
        rows = spread.reshape(self._roots.shape[2], layout.local_size)
        bands = rows.take(order, 1)
        for root, (first, last) in zip(self._roots, pairwise(bounds), strict=True):
            bands[:, first:last] = root.T @ (root @ bands[:, first:last])
        rows[:, order] = bands
        tails = layout.team.sum(layout.flat(residuals) @ self._tails.T) @ self._tails
        return (self._parts * self._waves.back(spread)).sum(0) + tails.reshape(residuals.shape)
