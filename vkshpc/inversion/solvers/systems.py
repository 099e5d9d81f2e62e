"""The two linear systems by which a Krylov method inverts K. Both are real and symmetric.

Each takes out the density-weighted mean of the potential, so that a constant is an exact null vector.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...lattice.force_balance import ForceBalance
from ...parallel.backend import Array


class CutSystem:
    """-K on the sites above the floor, as in the paper. The other sites keep their potential."""

    fields = 1

    def __init__(self, operator: ForceBalance, floor: Array, active: Array) -> None:
        self.operator, self.active, self.level = operator, active, operator.density + floor
        self._layout = operator.lattice.layout
        self.electrons = self._layout.dot(operator.density, active)
        self._share = operator.density * active / self.electrons

    def gauged(self, potential: Array) -> Array:
        return np.asarray(self.active * (potential - self._layout.dot(self._share, potential)))

    def balanced(self, acceleration: Array) -> Array:
        """The transpose of `gauged`: the part of an acceleration that keeps the particle number."""
        return np.asarray(self.active * acceleration - self._share * self._layout.dot(self.active, acceleration))

    @cached_property
    def jacobi_diagonal(self) -> Array:
        """|K_mm|, kept away from the zeros that it has where K turns indefinite."""
        return np.asarray(np.maximum(abs(self.operator.diagonal), self.operator.lattice.kinetic_diagonal * self.level))

    def product(self, unknowns: Array) -> Array:
        return -self.balanced(self.operator(self.gauged(unknowns[0])))[None]

    def right_side(self, residual: Array, offset: Array) -> Array:
        return -self.balanced(residual)[None]

    def change(self, unknowns: Array) -> Array:
        return self.gauged(unknowns[0])


class DampedSystem(CutSystem):
    """(K + i D)(x + i y) = r, whose x is Tikhonov's solution, as the matrix [[-K, D], [D, K]].

    It costs several times the cut system, and is for a K that is indefinite where it matters: there
    a cut makes the potential jump, and a real shift can make K singular. `floor` draws a site to
    its prior, and `extra`, in the units of K, draws it to its prior plus `lead`.
    """

    fields = 2

    def __init__(self, operator: ForceBalance, floor: Array, extra: Array, lead: Array | float) -> None:
        unit = 2 * operator.lattice.kinetic_diagonal
        super().__init__(operator, floor + extra / unit, np.ones_like(floor))
        self._damping, self._pull = unit * floor + extra, extra * lead
        self._imaginary: Array | None = None

    def product(self, unknowns: Array) -> Array:
        x, y = map(self.gauged, unknowns)
        return np.array(
            [self.balanced(self._damping * y - self.operator(x)), self.balanced(self._damping * x + self.operator(y))]
        )

    def right_side(self, residual: Array, offset: Array) -> Array:
        real, imaginary = -residual, self._pull - self._damping * offset
        if self._imaginary is not None:
            real, imaginary = real - self._damping * self._imaginary, imaginary - self.operator(self._imaginary)
        return np.array([self.balanced(real), self.balanced(imaginary)])

    def change(self, unknowns: Array) -> Array:
        x, y = map(self.gauged, unknowns)
        self._imaginary = y if self._imaginary is None else self._imaginary + y
        return x


# The damping of a site, for each change of its K_mm in a step.
DETOUR = 1.5


def system_for(
    operator: ForceBalance, floor: Array, course: tuple[ForceBalance, Array] | None, matters: float | None
) -> CutSystem:
    """The cut system, unless K is rough where the density exceeds `matters` of its peak, or that is None.

    It is rough at a site that has a wave near the lattice's limit, a K_mm that changes markedly
    within a step, or a raised floor: all signs of a node, or of an orbital's ringing on a coarse grid.
    """
    layout, density = operator.lattice.layout, operator.density
    peak, unit = layout.peak(density), 2 * operator.lattice.kinetic_diagonal
    extra, lead = np.zeros_like(density), np.zeros_like(density)
    if course is not None:
        extra, lead = DETOUR * abs(operator.diagonal - course[0].diagonal), course[1]
        # Damping the smooth bulk would stiffen the long waves and the weak modes, to no purpose.
        extra *= np.maximum(
            1 / (1 + density / (1e-4 * peak)), np.minimum(10 * extra / (unit * (density + floor)), 1) ** 2
        )
    rough = (operator.diagonal > -0.5 * unit * density) | (extra > 0.1 * unit * density) | (floor > 0.01 * density)
    if matters is None or layout.team.max(
        int((rough & (density > max(matters * peak, -100 * layout.peak(-floor)))).any())
    ):
        return DampedSystem(operator, floor, extra, lead)
    return CutSystem(operator, floor, 1.0 * (density > floor))
