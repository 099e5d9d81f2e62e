"""The oscillators' model, inverted at a few levels of the data's strength, which are blended from site to site."""

from itertools import pairwise
from math import ceil

import numpy as np

from ...basis.basis import GAP
from ...parallel.backend import Array, logged
from ...response.tangent import SINGLE
from .oscillators import Oscillators, Shapes
from .waves import FieldPrior

# Levels are a factor of e apart, unless that takes more than this many. Each costs two transforms.
MOST_STRENGTHS = 6
# The strength is smoothed over this share of the squared correlation length. More would lower its peaks too far.
SMOOTHING = 0.1


class Blended:
    """`strength` is as for `Counts`."""

    def __init__(self, shapes: Shapes, prior: FieldPrior, strength: Array) -> None:
        # A true mode has many frequencies. With too few, the model would take some stiff modes for free ones.
        oscillators = Oscillators(prior.waves, shapes, GAP / 4, 1.0)
        self._waves, layout, gains = oscillators.waves, oscillators.waves.space.layout, oscillators.gains
        self._order = np.argsort(oscillators.bands, kind="stable")
        self._bounds = np.searchsorted(oscillators.bands[self._order], np.arange(len(gains) + 1))
        self._places = np.argsort(self._order)
        smoothing = np.exp(-(self._waves.length**2) * SMOOTHING * self._waves.energies)
        depth = self._waves.scaled(np.log(strength + 1 / gains.max()), smoothing)
        low, high = -layout.peak(-depth), layout.peak(depth) + 1
        levels, step = np.linspace(low, high, min(ceil(high - low) + 1, MOST_STRENGTHS), retstep=True)
        parts = np.exp(-((np.subtract.outer(levels, depth) / step) ** 2))
        self._parts = (parts / parts.sum(0)).astype(SINGLE)[:, None]
        roots = ((1 + np.multiply.outer(np.exp(levels), gains)) * oscillators.stiffness[:, None]) ** -0.5
        self._roots = np.einsum("lbm,bum->bmlu", roots, oscillators.modes).astype(SINGLE, order="C")
        self._roots = self._roots.reshape(*gains.shape, -1)
        self._tails = self._coarse_space(prior, np.exp(depth) * gains.max(), oscillators.stiffness[0])

    def _coarse_space(self, prior: FieldPrior, signal: Array, stiffness: float) -> Array:
        """The quadratics in the tails, where neither the data nor the prior hold them. Each has a unit cost."""
        layout, tails = self._waves.space.layout, prior.polynomials / np.sqrt(signal)
        if not len(tails):
            return layout.flat(tails)
        images = prior(tails) + signal * tails * stiffness
        costs, mixing = layout.team.eigh(layout.team.sum(layout.flat(images) @ layout.flat(tails).T))
        return (mixing / np.sqrt(costs.clip(1e-12 * costs[-1]))).T @ layout.flat(tails)

    @logged("VksWindowPC")
    def inverse(self, residuals: Array) -> Array:
        layout = self._waves.space.layout
        spread = self._waves.forth(self._parts * residuals.astype(SINGLE))
        bands = spread.reshape(self._roots.shape[2], layout.local_size).take(self._order, 1)
        for root, (first, last) in zip(self._roots, pairwise(self._bounds), strict=True):
            bands[:, first:last] = root.T @ (root @ bands[:, first:last])
        spread = self._waves.back(bands.take(self._places, 1).reshape(spread.shape))
        tails = layout.team.sum(layout.flat(residuals) @ self._tails.T) @ self._tails
        return np.einsum("l...,l...->...", self._parts, spread) + tails.reshape(residuals.shape)
