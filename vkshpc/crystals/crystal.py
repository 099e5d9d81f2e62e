"""What a crystal's Hamiltonian has beyond its grid and its local potential."""

from typing import NamedTuple

import numpy as np

from ..hamiltonian.wave_projectors import WaveProjectors
from ..parallel.backend import Array

SMEARINGS = ("fermi-dirac", "gaussian", "methfessel-paxton", "marzari-vanderbilt")


class Operations(NamedTuple):
    """A space group. Each takes x to R x + t, in shares of the cell's vectors from the grid's origin."""

    rotations: Array
    translations: Array


class KPoints(NamedTuple):
    """In shares of the reciprocal vectors. The weights sum to one."""

    points: Array
    weights: Array


class Smearing(NamedTuple):
    """The `width` is in Hartree. Without one, the lowest bands are full at every k-point."""

    width: float = 0.0
    kind: str = SMEARINGS[0]

    def shares(self, depths: Array) -> Array:
        """The occupations, from 0 to 1, of levels that lie so far below the Fermi level. The forms are pw.x's."""
        from scipy.special import erfc, expit

        x = (depths / self.width).clip(-200, 200)
        if self.kind == "fermi-dirac":
            return np.asarray(expit(x))
        if self.kind == "marzari-vanderbilt":
            return np.asarray(erfc(0.5**0.5 - x) / 2 + np.exp(-((x - 0.5**0.5) ** 2)) / np.sqrt(2 * np.pi))
        return np.asarray(erfc(-x) / 2 + (self.kind == "methfessel-paxton") * x * np.exp(-(x**2)) / np.sqrt(4 * np.pi))

    def slopes(self, depths: Array) -> Array:
        """The rate at which those shares grow with the depth."""
        step = 1e-4 * self.width
        return (self.shares(depths + step) - self.shares(depths - step)) / (2 * step)


class Crystal(NamedTuple):
    """`core` is the density of a core correction, per bohr^3."""

    operations: Operations
    k: KPoints
    smearing: Smearing
    projectors: WaveProjectors | None = None
    core: Array | None = None
