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

import numpy as np

from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.lattice import Lattice
from ...parallel.backend import Array, PETSc, logged
from ...parallel.layout import Field
from ...parallel.shell import Shell
from ..extension import Extension
from ..scales import BULK, ROUGH
from .minres import Minres
from .roughness import Stiffness, low_pass
from .solver import Correction, Stalled, Weights

# Near a node, or a wave close to the lattice's limit, -K_mm falls from its usual value through zero.
# K counts as indefinite from this share on, since an eigenvalue changes its sign before the diagonal does.
DEFINITE = 0.4
# A correction that leaves more than this share of the residual shows that K is indefinite after all.
STALL = 0.6
# The least-squares gradient understates the residual of a weak mode by that mode's eigenvalue.
HIDDEN = 100.0
# The metric B levels off at this many times the faint density. Where the penalty takes over, it then
# does so with the square of the density, and disturbs the bulk less.
FAINTER = 10.0


class KrylovSolver:
    # The penalty is linear in the density here, so it meets the round-off of the bulk sooner. A first weight
    # above the orbitals' usual ringing keeps K definite, and one beyond `most` slows the iterations.
    weights = Weights(1e-15, 1e-13, 1e-8, 1e-5, 1e-3)
    strictness = 1.0
    least_corrections = 0
    node_level = 0.0

    def __init__(self, lattice: Lattice, kinds: tuple[str, str]) -> None:
        """`kinds` are the preconditioners while K is definite, and while it is not."""
        self._lattice, own, layout = lattice, lattice.team.own, lattice.layout
        self.iterations = 0
        self._precision: type = float
        self._stiffness, self._extend = Stiffness(lattice), Extension(lattice)
        self._filters = low_pass(lattice)
        self._given, self._solution = own(Field(layout)), own(Field(layout))
        self.matrix = own(Shell(layout, self._product, lambda: self._diagonal).matrix())
        self.matrix.setNullSpace(own(PETSc.NullSpace().create(constant=True, comm=lattice.team.comm)))
        free = self._stiffness.quadratics
        methods = {each: own(Minres(lattice, self.matrix, each, free)) for each in sorted(set(kinds))}
        self._methods = {True: methods[kinds[0]], False: methods[kinds[1]]}
        self.name = self._methods[True].name

    def _flow(self, acceleration: Array) -> Array:
        """-K B times an acceleration. Where K is definite, B is its inverse, and this is the identity."""
        if self._definite:
            return acceleration
        return -self._operator(self._methods[False].precondition(acceleration))

    def _product(self, potential: Array) -> Array:
        if np.float32 in (self._precision, potential.dtype.type):
            # K ignores a constant, but its round-off would not.
            potential = (potential - self._lattice.layout.dot(self._share, potential)).astype(np.float32)
        return np.asarray(self._weight * self._stiffness(potential) - self._flow(self._operator(potential)))

    def prepare(
        self,
        operator: ForceBalance,
        weight: float,
        faint: float = 0.0,
        noise: Array | float = 0.0,
        most: int | None = None,
    ) -> None:
        lattice, layout = self._lattice, self._lattice.layout
        self._operator, self._weight, self._faint, self._last_size = operator, weight, faint, np.inf
        self._most = np.inf if most is None else most
        self._last_iteration = self.iterations + self._most
        self._electrons = float(layout.total(operator.density))
        self._share, self._usual = operator.density / self._electrons, 2 * lattice.kinetic.diagonal * operator.density
        # Against noise, a site's misfit counts as 1 / sqrt(n). Far down that would be this solver's own error,
        # and would press the weight down until the tails have nodes.
        disturbed = BULK * (peak := layout.peak(operator.density)) * bool(np.ndim(noise))
        self._felt = np.sqrt(operator.density / (operator.density + disturbed)) if disturbed else 1.0
        self._may_give_up = (
            bool(disturbed) and most is not None and lattice.dimension > 1 and weight < self.weights.last * peak / 2
        )
        self._own_diagonal = operator.diagonal_in(np.float32)
        shortfall = layout.peak(self._own_diagonal + DEFINITE * self._usual) / (DEFINITE * self._stiffness.diagonal)
        self.node_level = max(shortfall / peak, 0.0)
        self._choose(definite=shortfall < weight)

    def _choose(self, definite: bool) -> None:
        """Set up one of the two systems."""
        lowest = self._weight + (0 if definite else FAINTER * self._faint)
        self._definite, self._level = definite, self._operator.density + lowest
        self._diagonal = np.maximum(abs(self._own_diagonal), self._usual / 2) + lowest * self._stiffness.diagonal
        self.matrix.assemble()  # Tells the preconditioner that the shell has changed.
        if not definite:
            self._refreshed()

    def _refreshed(self) -> Minres:
        """The method for the present system. A step that needs no solve is spared the set-up."""
        method = self._methods[self._definite]
        method.refresh(self._level, self._operator.density > self._weight, self._weight)
        return method

    @logged("VksSolve")
    def correct(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Correction:
        layout, pull = self._lattice.layout, self._weight * self._stiffness(departure)
        right = -self._flow(residual - self._share * layout.total(residual)) - pull
        size = float(np.sqrt(layout.dot(right, right / self._level) / self._electrons))
        size *= 1 if self._definite else HIDDEN
        if not tolerance < size < np.inf:
            return Correction(np.zeros_like(residual), size, -self._felt * pull)
        if self._definite and size > STALL * self._last_size:
            if self._may_give_up:
                raise Stalled
            self._choose(definite=False)
            return self.correct(residual, departure, tolerance, reduction)
        self._last_size = size
        method, reduction = self._refreshed(), max(0.25 * tolerance / size, reduction)
        if self._definite and method.cycles:
            # With the cycle, each iteration gains about as much, so little is lost when the caller starts again.
            reduction = max(reduction, ROUGH)
        self._precision = np.float32 if reduction >= ROUGH and self._definite else float
        self.iterations += method.solve(
            self._given.assign(right / size),
            self._solution.vec,
            reduction,
            self._precision,
            self._last_iteration - self.iterations,
        )
        # MINRES may stop on a least-squares solution, so callers go by the next true residual, not its reason.
        change = size * np.where(np.isfinite(self._solution.values), self._solution.values, 0)
        return Correction(change - layout.dot(self._share, change), size, -self._felt * pull)

    def estimate(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Array:
        counted, self._last_size = self.iterations, np.inf
        self._last_iteration = counted + self._most
        change, self.iterations = self.correct(residual, departure, tolerance, reduction).change, counted
        return change

    def roughness(self, departure: Array) -> float:
        return float(np.sqrt(abs(self._lattice.layout.dot(departure, self._stiffness(departure)))))

    def steady(self, change: Array, density: Array, weight: float) -> Array:
        """The part of an extrapolation that is safe to use: its quadratic, and its long waves where there is density.

        The iterations leave some of the guess's error in the tails and in short waves. Extrapolating that error beyond
        first order would make it grow.
        """
        trend = self._stiffness.trend(change)
        dense = self._extend(change - trend, density, min(weight, BULK * self._lattice.layout.peak(density)))
        return np.asarray(trend + self._lattice.product_along(self._filters, dense.astype(np.float32)))
