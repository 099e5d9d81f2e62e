"""The prior in space: a smooth random field, plus a quadratic, since that is how a laser or a trap acts.

The field is a Matern one. Its waves are independent, with a variance that falls as a power of their energy.
"""

from __future__ import annotations

from copy import copy
from itertools import combinations_with_replacement, pairwise
from math import prod

import numpy as np

from ...parallel.backend import Array
from ...space.derivatives import hartley
from ...space.polynomials import combine
from ...space.space import Space
from ..data.quality import MEASURED_FROM
from ..scales import VOID
from .spline import Matern

# The length over which a potential is expected to be smooth: the bohr. The sites of a Hubbard chain are independent.
CORRELATION_LENGTH = 1.0
# Its variance falls as the energy to this power. That is the roughness of third differences, as in force balance.
POWER = 3


def _axis_waves(size: int, periodic: bool) -> Array:
    """Orthonormal rows: cosines, or on a ring Hartley's sums of a cosine and a sine."""
    if periodic:
        return hartley(size)
    waves = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


class Waves:
    """`energies` are kinetic, and `stiffness` is one over each wave's variance in a field of unit variance.

    `in_time` is the prior in time. Its correlation time is at first the `natural` one, in which a packet as wide as the
    correlation length spreads. On a chain, v_xc follows the fastest hops, whose frequency is the band's width.
    """

    def __init__(self, space: Space) -> None:
        self.space, layout = space, space.layout
        rows = [_axis_waves(size, space.grid.periodic) for size in layout.shape]
        lines = [(each * (matrix @ each.T).T).sum(1) for each, matrix in zip(rows, space.kinetic_matrices, strict=True)]
        self.energies: Array = np.asarray(sum(line[k] for line, k in zip(lines, layout.indices(), strict=True)))
        self._scale, self.length = 1.0, CORRELATION_LENGTH * (space.grid.hopping is None)
        self.natural = self.length**2 if space.grid.hopping is None else 1 / (4 * space.grid.hopping)
        self.in_time = Matern(self.natural)
        self._scale = float(layout.total(1 / self.stiffness_at(self.energies))) / prod(layout.shape)
        self.stiffness = self.stiffness_at(self.energies)
        self._forth = {key: [each.astype(key) for each in rows] for key in "df"}
        self._back = {key: [each.T.astype(key, order="C") for each in rows] for key in "df"}

    def timed(self, tau: float) -> Waves:
        """The same with another correlation time."""
        (other := copy(self)).in_time = Matern(tau)
        return other

    def stiffness_at(self, energies: Array) -> Array:
        return self._scale * (1 + 2 * self.length**2 * energies) ** POWER

    def forth(self, fields: Array) -> Array:
        return self.space.product_along(self._forth[fields.dtype.char], fields)

    def back(self, amplitudes: Array) -> Array:
        return self.space.product_along(self._back[amplitudes.dtype.char], amplitudes)

    def scaled(self, fields: Array, factors: Array) -> Array:
        return self.back(factors * self.forth(fields))


def quadratics(space: Space, density: Array) -> Array:
    """Polynomials of degree one and two, orthonormal over the electrons and with a mean of zero. A ring has none."""
    layout, share = space.layout, density / space.layout.total(density)
    if space.grid.periodic:
        return np.zeros((0, *layout.local_shape))
    places = [(x - layout.total(x * share)) * np.ones(layout.local_shape) for x in space.coordinates()]
    fields = np.array([prod(each) for degree in (1, 2) for each in combinations_with_replacement(places, degree)])
    fields -= np.multiply.outer(layout.total(fields * share), np.ones(layout.local_shape))
    sizes, mixing = space.team.eigh(space.team.sum(layout.flat(fields * share) @ layout.flat(fields).T))
    kept = sizes > 1e-10 * sizes[-1]  # An axis of two sites has no square of its own.
    return combine((mixing[:, kept] / np.sqrt(sizes[kept])).T, fields)


def neck_steps(space: Space, density: Array) -> Array:
    """A unit step across each plane at which the density has a neck. One that is hardly a neck gets a lower step.

    A step's slope goes as one over the electrons on each plane. That is the shape which pushes them least.
    """
    layout, steps = space.layout, []
    for axis, (size, index) in enumerate(zip(layout.shape, layout.indices(), strict=True)):
        planes = np.zeros(size)
        planes[layout.block[axis]] = density.sum(tuple(k for k in range(space.dimension) if k != axis))
        planes = space.team.sum(planes)
        turn = int(planes.argmin()) if space.grid.periodic else 0
        planes = np.roll(planes, -turn) / planes.max() + VOID
        walled = np.pad(planes, 1)
        (peaks,) = np.nonzero((planes > walled[:-2]) & (planes >= walled[2:]) & (planes > MEASURED_FROM))
        for left, right in pairwise(peaks):
            slope = np.where((np.arange(size) > left) & (np.arange(size) <= right), 1 / (planes + walled[:-2]), 0)
            height = 1 - planes[left:right].min() / min(planes[left], planes[right])
            if height > 1 / 2:
                step = np.roll(np.cumsum(slope) / slope.sum(), turn)[index] * np.ones(layout.local_shape)
                steps.append((2 * height - 1) ** 2 * (step - layout.dot(step, density) / layout.total(density)))
    return np.reshape(steps, (len(steps), *layout.local_shape))


class FieldPrior:
    """Q, the inverse covariance of a field of unit variance plus some shapes, whose amplitudes have the `spread`."""

    def __init__(self, waves: Waves, polynomials: Array, spread: float) -> None:
        self.waves, self.polynomials, self.spread = waves, polynomials, spread
        self._layout = layout = waves.space.layout
        self._images = layout.flat(waves.scaled(polynomials, waves.stiffness) if len(polynomials) else polynomials)
        gram = layout.team.sum(self._images @ layout.flat(polynomials).T)
        self._inverse = layout.team.agreed(np.linalg.inv, gram + np.eye(len(gram)) / spread**2)

    def amplitudes(self, fields: Array) -> Array:
        """The most probable amplitudes of the quadratics in each of the stacked fields."""
        return self._layout.team.sum(self._layout.flat(fields) @ self._images.T) @ self._inverse

    def __call__(self, fields: Array) -> Array:
        """Q times the fields, by Woodbury's identity."""
        trend = (self.amplitudes(fields) @ self._images).reshape(fields.shape)
        return self.waves.scaled(fields, self.waves.stiffness) - trend
