"""The prior of a static inversion: the potential less its prior mean, u, is smooth.

The penalty is u.R u / 2, with R = weight L s L. Here L is the Laplacian, and s the noise of each site's density. The
ground state then misses the density by R u, which is the equation that force balance has with K for the response.
This is Wu and Yang's method with a penalty (Heaton-Burgess, Bulat and Yang, Phys. Rev. Lett. 98, 256401).
Exact data have no noise, and so no penalty.
"""

import numpy as np

from ...parallel.backend import Array
from ...space.space import Space
from ..scales import BULK, TIGHT

# The weight starts at one. The penalty then causes a misfit as large as the noise if u changes by a Hartree within a
# bohr. Below this relative noise, s is reduced further in proportion, so that finer detail is kept.
FINE_NOISE = 1e-3


class StaticPrior:
    """`scatter` is the noise of `density` at each site, as a standard deviation.

    The penalty ends below the `least` density, where the potential is only continued.
    """

    def __init__(self, space: Space, mean: Array, density: Array, scatter: Array, least: float = 0.0) -> None:
        self._space, self.mean, spacings = space, mean, space.grid.spacings
        level, scatter = self._levels(density, scatter)
        level = level + BULK * space.layout.peak(level)
        self._level, self.weight = level / (1 + (least / (density + 1e-150)) ** 2), 1.0
        #: The noise, summed over the sites.
        self.noise = float(space.layout.total(scatter))
        self._laplacians = [space.steps_to(axis, -1, 1) / step**2 for axis, step in enumerate(spacings)]
        self._diagonal = sum(2 / step**2 for step in spacings) ** 2

    def _levels(self, density: Array, scatter: Array) -> tuple[Array, Array]:
        """s, and the noise that the fit allows for."""
        return scatter**2 / np.maximum(scatter + 1e-300, FINE_NOISE * density), scatter

    @property
    def diagonal(self) -> Array:
        """Roughly, as far as a preconditioner takes it site by site."""
        return self.weight * self._level * self._diagonal

    def on_waves(self, energies: Array) -> Array:
        """R for waves of these kinetic energies, summed over the sites. The grid's Laplacian levels off."""
        return self.weight * self.noise / (1 / (2 * energies + 1e-30) + self._diagonal**-0.5 / 4) ** 2

    def __call__(self, change: Array) -> Array:
        """R times a change of the potential."""
        if not self.noise:
            return np.zeros_like(change)
        curvature = self._space.sum_along(self._laplacians, change)
        return self._space.sum_along(self._laplacians, self.weight * self._level * curvature)

    def bias(self, potential: Array) -> Array:
        """The misfit of the density that holds this potential against the prior."""
        return self(potential - self.mean)

    def excess(self, potential: Array) -> float:
        """The bias over the noise. By Morozov's discrepancy principle, well above one means too high a weight."""
        return float(self._space.layout.total(abs(self.bias(potential)))) / self.noise if self.noise else 0.0


class FixedPrior(StaticPrior):
    """For an incomplete basis, which does not answer the shortest waves of the potential at all.

    Those need a prior on exact data too. Its weight stays, since a misfit is that of a source with another Hamiltonian.
    """

    def _levels(self, density: Array, scatter: Array) -> tuple[Array, Array]:
        return (level := np.hypot(scatter, TIGHT * density)), level

    @property
    def diagonal(self) -> Array:
        """What it is in the tails. The preconditioner has the rest by its spectrum."""
        return np.asarray(-self._space.layout.peak(-super().diagonal))

    def excess(self, potential: Array) -> float:
        return 0.0
