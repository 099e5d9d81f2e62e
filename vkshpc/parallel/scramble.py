"""Pseudo-random values on a grid, which do not depend on how it is spread over ranks."""

from math import prod

import numpy as np

from .backend import Array
from .layout import Layout


def scrambled(layout: Layout, seed: int) -> Array:
    """A pseudo-random 64-bit word for each grid point, the same on any number of ranks."""
    return mix_bits(layout.places.view(np.uint64) + np.uint64(seed * prod(layout.shape) + 1))


def mix_bits(words: Array) -> Array:
    """In place."""
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(multiplier)
    words ^= words >> np.uint64(31)
    return words


def random_field(layout: Layout, seed: int) -> Array:
    """Uniform on [-1/2, 1/2)."""
    return scrambled(layout, seed) / 2.0**64 - 0.5
