"""The real spherical harmonics."""

from collections.abc import Iterator
from math import factorial

import numpy as np

from ..parallel.backend import Array


def real_harmonics(momentum: int, vectors: Array, lengths: Array) -> Iterator[Array]:
    """`vectors` has a row for each axis."""
    from scipy.special import lpmv

    cosine, turn = vectors[2] / np.maximum(lengths, 1e-30), np.arctan2(vectors[1], vectors[0])
    for m in range(momentum + 1):
        norm = np.sqrt((2 * momentum + 1) / (4 * np.pi) * factorial(momentum - m) / factorial(momentum + m))
        polar = norm * lpmv(m, momentum, cosine.clip(-1, 1))
        yield from [np.sqrt(2) * polar * wave(m * turn) for wave in (np.cos, np.sin)] if m else [polar]
