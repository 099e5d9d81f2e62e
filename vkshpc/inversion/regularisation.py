"""Where the density is too low to determine the potential, and what the potential does there.

Both K solvers take a field `floor`: a site whose density is below it keeps its prior potential.
The floor has a uniform part, set by the data's noise, and a local part that rises only where
and while the potential would otherwise turn singular, as it does at a near-node.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import toeplitz

from ..lattice.lattice import Lattice
from ..parallel.backend import Array
from .target.quality import Quality

# A site is trusted, so that its potential may be extrapolated in time, this far above the floor,
# and above this fraction of the peak.
TRUSTED, LEAST_TRUSTED = 1e3, 1e-8
# The lowest resolved density, relative to the peak.
RESOLVED = 1e-8
# The local floor rises where the potential leaves its smooth course by this much (Hartree) in a step.
STRAIN = 3e-2
# ... and falls by this factor in each step of the nominal length.
RELEASE = 0.9
# The bulk is where the density exceeds this fraction of its peak. The floor stays below it.
BULK = 1e-3


def _decay(lattice: Lattice, rate: float) -> list[Array]:
    """exp(-rate |m - m'|) for each axis, levelled off before a product of them could underflow."""
    deepest = 600 / lattice.dimension
    return [toeplitz(np.exp(-min(rate, deepest / length) * np.arange(length))) for length in lattice.grid.shape]


class Extension:
    """Continues a field from the sites where it is known, with about the nearest known value."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._kernel = lattice, _decay(lattice, 2.0)

    def __call__(self, field: Array, density: Array, threshold: Array | float) -> Array:
        """`field` where the density is well above `threshold`, blending into its continuation below."""
        trust = density**2 / (density**2 + np.square(threshold))
        weight = np.maximum(2 * trust - 1, 0)
        sums, weights = self._lattice.product_along(self._kernel, np.array([weight * field, weight]))
        return np.asarray(trust * field + (1 - trust) * sums / (weights + 1e-300))


class Regulariser:
    def __init__(self, lattice: Lattice, quality: Quality, lowest_floor: float) -> None:
        self._lattice = lattice
        self.extend = Extension(lattice)
        self._spread = [0.5 * kernel for kernel in _decay(lattice, 0.5)]
        # Noise of relative size b in the bulk reaches the tails as an orbital error of about b.
        noise_floor = max((3 * quality.relative_noise) ** 2, 3 * quality.absolute_noise)
        self.level = min(max(lowest_floor, noise_floor), BULK)
        self.resolved_level = min(max(RESOLVED, 30 * quality.relative_noise, 1e3 * quality.absolute_noise), 0.1)
        self.local = np.zeros(lattice.layout.local_shape)

    def floor(self, peak: float) -> Array:
        return self.level * peak + self.local

    def trusted(self, peak: float) -> Array:
        return np.asarray(np.clip(TRUSTED * self.floor(peak), LEAST_TRUSTED * peak, 0.03 * peak))

    def resolved(self, density: Array, peak: float) -> Array:
        return np.asarray(density > np.maximum(self.resolved_level * peak, 30 * self.floor(peak)))

    def respond(self, haste: float, surprise: Array, density: Array, peak: float) -> tuple[float, bool]:
        """Raise the local floor where the potential is strained. `surprise` is K times its fourth difference.

        Strain is the local part of that difference, in units of STRAIN. It counts `haste` times over
        at resolved sites. In the tails it is discounted, since a rough potential does less harm there
        than a higher floor. Returns the largest strain, and whether it points to a near-node, which a
        shorter step would only chase into its singularity.
        """
        level, resolved = density + self.floor(peak), self.resolved_level * peak
        weight = (1 + (haste - 1) * level / (level + resolved)) / np.sqrt(level * (level + 0.1 * resolved))
        # A potential that changes fast everywhere needs shorter steps, not a floor.
        layout, bulk = self._lattice.layout, density > BULK * peak
        force, electrons = layout.total(np.array([abs(surprise) * bulk, density]))
        unit = max(STRAIN, 30 * haste * force / electrons)
        strain = abs(surprise) * weight / (2 * self._lattice.kinetic_diagonal * unit)
        zones = (density >= 0, density > resolved, bulk)
        worst, worst_resolved, worst_in_bulk = self._lattice.team.max(
            [strain.max(initial=0, where=zone) for zone in zones]
        )
        if worst > 1:
            demand = np.where(strain > 1, np.minimum(0.3 * strain, 1) * level, 0.0)
            spread = self._lattice.product_along(self._spread, demand)
            self.local = np.maximum(self.local, np.minimum(spread, BULK * peak))
        return float(worst), bool(worst_resolved > max(0.1, 10 * worst_in_bulk))

    def release(self, steps: float) -> None:
        self.local = np.where(self.local > 1e-100, self.local * RELEASE**steps, 0.0)

    def uncertain_place(self, density: Array, peak: float) -> tuple[float, ...] | None:
        """Where the local floor holds back the potential most, among sites dense enough to matter."""
        held = (self.local > density / 30) & (density > self.resolved_level * peak)
        if not self._lattice.team.max(int(held.any())):
            return None
        return self._lattice.place_of_peak(np.where(held, self.local, 0.0))
