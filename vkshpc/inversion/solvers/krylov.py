"""The penalised solve by preconditioned MINRES on a PETSc shell matrix.

The residual r is measured as r.B r, where B stands for |K|^-1. That is the squared acceleration of
the flow that r lacks, weighted by the density. The least-squares equations are

    (K B K + weight S) dv = K B r - weight S u.

While K is negative wherever it outweighs the penalty, B = -K^-1 reduces them to

    (-K + weight S) dv = -r - weight S u,

which cost about a quarter. Otherwise B is the preconditioner, and the matrix is positive whatever
the signs of K.
"""

from __future__ import annotations

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from ...parallel.backend import Array, logged
from ...response.balance import BalanceOperator
from ...space.space import Space
from ..extension import Extension
from ..scales import BULK, ROUGH, WEAK
from .minres import Minres
from .roughness import Stiffness, low_pass
from .solver import Correction, Preconditioners, Stalled, Weights

# Near a node, or a wave close to the grid's limit, -K_mm falls from its usual value through zero.
# K counts as indefinite from this share on, since an eigenvalue changes its sign before the diagonal does.
DEFINITE = 0.4
# A correction that leaves more than this share of the residual shows that K is indefinite after all.
STALL = 0.6
# The metric B levels off at this many times the faint density. Where the penalty takes over, it then
# does so with the square of the density, and disturbs the bulk less.
FAINTER = 10.0


class KrylovSolver:
    # The penalty is linear in the density here, so it meets the round-off of the bulk sooner. A first weight
    # above the orbitals' usual ringing keeps K definite, and one beyond `most` slows the iterations.
    weights = Weights(1e-15, 1e-13, 1e-8, 1e-5, 1e-3)
    strictness = 1.0
    least_corrections = 0

    def __init__(self, space: Space, kinds: tuple[str, str]) -> None:
        """`kinds` are the preconditioners while K is definite, and while it is not."""
        self.space, self.stiffness, self._extend = space, Stiffness(space), Extension(space)
        self._filters = low_pass(space)
        methods = {each: space.team.own(Minres(space, each, self.stiffness.quadratics)) for each in sorted(set(kinds))}
        self.methods = {True: methods[kinds[0]], False: methods[kinds[1]]}
        self.name = self.methods[True].name

    def system(self, *given: Any, **named: Any) -> KrylovSystem:
        return KrylovSystem(self, *given, **named)

    def roughness(self, departure: Array) -> float:
        return float(np.sqrt(abs(self.space.layout.dot(departure, self.stiffness(departure)))))

    def steady(self, change: Array, density: Array, weight: float) -> Array:
        """The part of an extrapolation that is safe to use: its quadratic, and its long waves where there is density.

        The iterations leave some of the guess's error in the tails and in short waves. Extrapolating that error beyond
        first order would make it grow.
        """
        trend = self.stiffness.trend(change)
        dense = self._extend(change - trend, density, min(weight, BULK * self.space.layout.peak(density)))
        return trend + self.space.product_along(self._filters, dense.astype(np.float32))


class KrylovSystem:
    def __init__(
        self,
        solver: KrylovSolver,
        operator: BalanceOperator,
        weight: float,
        faint: float = 0.0,
        noise: Array | float = 0.0,
        near: Preconditioners | None = None,
        most: float = np.inf,
    ) -> None:
        space, density, self._layout = solver.space, operator.density, solver.space.layout
        self._solver, self._operator, self._weight, self._faint = solver, operator, weight, faint
        self.preconditioners, self._most, self._left, self._last_size = {} if near is None else near, most, most, np.inf
        self._electrons, peak = float(space.layout.total(density)), space.layout.peak(density)
        self._share, usual = density / self._electrons, 2 * space.kinetic_diagonal * density
        # Against noise, a site's misfit counts as 1 / sqrt(n). Far down that would be this solver's own error,
        # and would press the weight down until the tails have nodes.
        noisy = bool(np.ndim(noise))
        self._felt = np.sqrt(density / (density + BULK * peak)) if noisy else 1.0
        self._may_give_up = noisy and most < np.inf and space.dimension > 1 and weight < solver.weights.last * peak / 2
        diagonal = operator.diagonal_in(np.float32)
        shortfall = space.layout.peak(diagonal + DEFINITE * usual) / (DEFINITE * solver.stiffness.diagonal)
        self._diagonal = np.maximum(abs(diagonal), usual / 2)
        self.node_level, self._definite = max(shortfall / peak, 0.0), shortfall < weight

    def afresh(self, near: Preconditioners) -> KrylovSystem:
        other = copy(self)
        other.preconditioners, other._left, other._last_size = near, self._most, np.inf
        return other

    @property
    def _lowest(self) -> float:
        """The density at which B levels off."""
        return self._weight + (0 if self._definite else FAINTER * self._faint)

    def _loaded(self, level: Array) -> Minres:
        """MINRES, with this matrix and a preconditioner that suits it. A step that needs no solve is spared that."""
        method, dense = self._solver.methods[self._definite], self._operator.density > self._weight
        near, rough = self.preconditioners.get(method.kind), partial(self._product, np.float32)
        suited = method.suited(near, level, dense, self._weight, rough)
        if suited is not near:
            self.preconditioners = {**self.preconditioners, method.kind: suited}
        return method.loaded(suited, partial(np.add, self._diagonal, self._lowest * self._solver.stiffness.diagonal))

    def _conserving(self, acceleration: Array) -> Array:
        """Less any change of the electron count. No potential makes one, so MINRES could not remove even round-off."""
        return acceleration - self._share * self._layout.team.sum(acceleration.sum(dtype=float))

    def _flow(self, acceleration: Array) -> Array:
        """-K B times an acceleration. Where K is definite, B is its inverse, and this is the identity."""
        if self._definite:
            return acceleration
        return -self._operator(self._solver.methods[False].precondition(acceleration))

    def _product(self, precision: Any, potential: Array) -> Array:
        if precision == np.float32:  # K ignores a constant, but its round-off would not.
            potential = (potential - self._layout.dot(self._share, potential)).astype(precision)
        pull = self._weight * self._solver.stiffness(potential)
        return self._conserving(pull - self._flow(self._operator(potential)))

    @logged("VksSolve")
    def correct(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Correction:
        layout, level = self._layout, self._operator.density + self._lowest
        pull, method = self._weight * self._solver.stiffness(departure), None if self._definite else self._loaded(level)
        right = -self._flow(self._conserving(residual)) - pull
        # The least-squares gradient understates the residual of a weak mode.
        size = float(np.sqrt(layout.dot(right, right / level) / self._electrons)) / (1 if self._definite else WEAK)
        if not tolerance < size < np.inf:
            return Correction(np.zeros_like(residual), size, -self._felt * pull)
        if self._definite and size > STALL * self._last_size:
            if self._may_give_up:
                raise Stalled
            self._definite = False
            return self.correct(residual, departure, tolerance, reduction)
        method, reduction = method or self._loaded(level), max(0.25 * tolerance / size, reduction)
        self._last_size = size
        if self._definite and method.cycles:
            # With the cycle, each iteration gains about as much, so little is lost when the caller starts again.
            reduction = max(reduction, ROUGH)
        precision = np.float32 if reduction >= ROUGH and self._definite else float
        product, right = partial(self._product, precision), self._conserving(right / size)
        change, iterations = method.solve(product, right, reduction, precision, self._left)
        self._left -= iterations
        # MINRES may stop on a least-squares solution, so callers go by the next true residual, not its reason.
        change = size * np.where(np.isfinite(change), change, 0)
        return Correction(change - layout.dot(self._share, change), size, -self._felt * pull)
