"""A density as a measurement gives it."""

import numpy as np

from ..parallel.backend import Array
from ..parallel.layout import Layout


def histogram(layout: Layout, density: Array, shots: int, seed: list[int]) -> Array:
    """Of this many electron positions, scaled to the same total. Each rank draws it whole, for any layout."""
    whole = layout.gather(density).clip(0)
    counts = np.random.default_rng(seed).multinomial(shots, whole.ravel() / whole.sum()).reshape(whole.shape)
    return counts[layout.block] * (whole.sum() / shots)
