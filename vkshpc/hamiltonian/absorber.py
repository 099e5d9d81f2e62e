"""An absorber -i W, with W >= 0. It removes electrons at the rate 2 W."""

import numpy as np

from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.space import Space


class Absorber:
    """It is not Hermitian, so it acts on orbitals (N, 2, *block) only, and eigenstates leave it out."""

    def __init__(self, space: Space, values: Array) -> None:
        """`values` is this rank's block of W."""
        self.values, self.width = values, space.layout.peak(values)
        self._signed = {"d": np.array([values, -values]), "f": np.array([values, -values], np.float32)}

    def add(self, fields: Array, total: Array) -> Array:
        total += self._signed[fields.dtype.char] * fields[:, ::-1]
        return total

    def flight(self, duration: float) -> Linear:
        left = np.exp(-duration * self.values).astype(np.float32)
        return lambda orbitals: np.multiply(orbitals, left, out=orbitals)
