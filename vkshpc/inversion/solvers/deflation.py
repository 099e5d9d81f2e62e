"""The modes that the multigrid cycle leaves slow, as a coarse space that is added to it.

The roughness lets a quadratic go free, and the cycle does not know that. So a potential that is a quadratic in the
tails and zero in the bulk costs far less than the cycle assumes. These few modes would take half of all iterations.
"""

import numpy as np

from ...parallel.backend import Array
from ...parallel.layout import Layout
from ...parallel.shell import Linear
from ...space.quadratics import Quadratics

# The cycle alone has eigenvalues down to about this.
SLOW = 0.5


class SlowModes:
    """The `cycle` finds the modes that are made by the forces which hold the `free` quadratics at this `weight`."""

    def __init__(self, layout: Layout, product: Linear, cycle: Linear, free: Quadratics, weight: float) -> None:
        self.weight, sources = weight, free.images() * np.float32(weight)
        self._team, modes, images = layout.team, np.empty_like(sources), np.empty_like(sources)
        for mode, image, source in zip(modes, images, sources, strict=True):
            mode[...] = cycle(source)
            image[...] = product(mode)
        modes = layout.flat(modes)
        pairs = [[[np.vdot(force, mode) for mode in modes] for force in forces] for forces in (sources, images)]
        assumed, true = self._team.sum(np.array(pairs, float).reshape(2, len(modes), len(modes)))
        sizes, basis = self._team.eigh(assumed)
        basis = basis[:, sizes > 0] / np.sqrt(sizes[sizes > 0])
        values, mixing = self._team.eigh(basis.T @ true @ basis)
        slow = (values > 0) & (values < SLOW)
        self._modes = ((basis @ mixing)[:, slow] * np.sqrt(1 / values[slow] - 1)).T.astype(np.float32) @ modes

    def __call__(self, field: Array) -> Array:
        """What lifts their eigenvalues to one."""
        shares = self._team.sum(self._modes @ field.ravel().astype(np.float32, copy=False))
        return np.asarray(shares.astype(np.float32) @ self._modes).reshape(field.shape)
