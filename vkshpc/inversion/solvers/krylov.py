"""The penalised solve by preconditioned MINRES on a PETSc shell matrix.

The residual r is measured as r.B r, where B stands for |K|^-1. That is the squared acceleration of
the flow that r lacks, weighted by the density. The least-squares equations are

    (K B K + floor S) dv = K B r - floor S u.

While K is negative wherever it outweighs the penalty, B = -K^-1 reduces them to

    (-K + floor S) dv = -r - floor S u,

which cost about a quarter. Otherwise B is the preconditioner, and the matrix is positive whatever
the signs of K.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import SolverError
from ...lattice.force_balance import ForceBalance
from ...lattice.lattice import Lattice
from ...parallel.backend import Array, PETSc, logged
from ...parallel.layout import Field
from ...parallel.shell import Shell, default_options, petsc_errors, user_options
from ..extension import Extension
from .multigrid import DEFAULT_OPTIONS, multigrid_type, weighted_laplacian
from .roughness import Stiffness, differences
from .solver import Correction, Floors

# The multigrid hierarchy is kept until log n has moved this far, on average over the sites above the floor.
STALE = 0.3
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
    # The penalty is linear in the density here, so it meets the round-off of the bulk sooner. A first floor
    # above the orbitals' usual ringing keeps K definite, and one beyond the last slows the iterations.
    floors = Floors(1e-15, 1e-13, 1e-8, 1e-5)
    strictness = 1.0
    least_corrections = 0

    def __init__(self, lattice: Lattice, multigrid: bool) -> None:
        self._lattice, own, layout = lattice, lattice.team.own, lattice.layout
        self.iterations = 0
        self._stiffness, self._extend = Stiffness(lattice), Extension(lattice)
        thirds = (differences(lattice, axis, 3) for axis in range(lattice.dimension))
        self._filters = [np.eye(third.shape[1]) - third.T @ third / 64 for third in thirds]
        chosen = user_options()
        pc_type = chosen.get("pc_type") or (multigrid_type() if multigrid else "jacobi")
        self._defaults = DEFAULT_OPTIONS.get(pc_type, {}) | {"pc_type": pc_type}
        if PETSc.Sys.getVersion() >= (3, 19, 0) and chosen.get("ksp_type", "minres") == "minres":
            self._defaults["ksp_minres_qlp"] = True
        self._fixed_tolerance, self._needs_entries = "ksp_rtol" in chosen, pc_type not in ("jacobi", "none")
        self._assembled_for: Array | None = None
        self._given, self._solution, self._before, self._after = (own(Field(layout)) for _ in range(4))
        self.matrix = own(Shell(layout, self._product, lambda: self._diagonal).matrix())
        self.matrix.setNullSpace(own(PETSc.NullSpace().create(constant=True, comm=lattice.team.comm)))
        self._create_ksp()
        lattice.team.cleanup.callback(self._destroy_ksp)
        qlp = "-qlp" if "ksp_minres_qlp" in self._defaults and "ksp_minres_qlp" not in chosen else ""
        self.name = f"{self._ksp.getType()}{qlp}+{pc_type}"

    def _create_ksp(self, entries: Any = None) -> None:
        self._ksp = ksp = PETSc.KSP().create(self._lattice.team.comm)
        self._pc = ksp.getPC()
        ksp.setType("minres")
        ksp.setTolerances(max_it=500 + 20 * max(self._lattice.grid.shape))
        ksp.setOperators(self.matrix, entries)
        with default_options(self._defaults):
            ksp.setFromOptions()
            if entries is not None:
                # Multigrid must smooth with its own definite matrix, not with K.
                self._pc.setUseAmat(False)
                ksp.setUp()

    def _destroy_ksp(self) -> None:
        self._pc.destroy()
        self._ksp.destroy()

    def _flow(self, acceleration: Array) -> Array:
        """-K B on an acceleration: about the identity where K is definite."""
        if self._definite:
            return acceleration
        if not self._needs_entries:
            return -self._operator(acceleration / self._diagonal)
        self._pc.apply(self._before.assign(acceleration), self._after.vec)
        return -self._operator(self._after.values)

    def _product(self, potential: Array) -> Array:
        return np.asarray(self._floor * self._stiffness(potential) - self._flow(self._operator(potential)))

    def prepare(self, operator: ForceBalance, floor: float, faint: float = 0.0, noise: Array | float = 0.0) -> None:
        lattice, layout = self._lattice, self._lattice.layout
        self._operator, self._floor, self._faint, self._last_size = operator, floor, faint, np.inf
        self._electrons = float(layout.total(operator.density))
        self._share, self._usual = operator.density / self._electrons, 2 * lattice.kinetic_diagonal * operator.density
        shortfall = layout.peak(operator.diagonal + DEFINITE * self._usual)
        self._choose(definite=shortfall < DEFINITE * floor * self._stiffness.diagonal)

    def _choose(self, definite: bool) -> None:
        """Set up one of the two systems."""
        lowest = self._floor + (0 if definite else FAINTER * self._faint)
        self._definite, self._level = definite, self._operator.density + lowest
        self._diagonal = np.maximum(abs(self._operator.diagonal), self._usual / 2) + lowest * self._stiffness.diagonal
        self.matrix.assemble()  # Tells the preconditioner that the shell has changed.
        if self._needs_entries:
            self._refresh_entries()

    def _refresh_entries(self) -> None:
        layout = self._lattice.layout
        if self._assembled_for is not None:
            drift = abs(np.log(self._level / self._assembled_for))
            moving = (self._operator.density > self._floor) | (drift > STALE)
            if layout.dot(drift, moving) <= STALE * layout.total(moving):
                return
        entries = weighted_laplacian(self._lattice, self._level)
        self._destroy_ksp()
        self._create_ksp(entries)
        self._assembled_for = self._level
        entries.destroy()

    @logged("VksSolve")
    def correct(self, residual: Array, departure: Array, tolerance: float, reduction: float) -> Correction:
        layout, pull = self._lattice.layout, self._floor * self._stiffness(departure)
        right = -self._flow(residual - self._share * layout.total(residual)) - pull
        size = float(np.sqrt(layout.dot(right, right / self._level) / self._electrons))
        size *= 1 if self._definite else HIDDEN
        if not tolerance < size < np.inf:
            return Correction(np.zeros_like(residual), size, -pull)
        if self._definite and size > STALL * self._last_size:
            self._choose(definite=False)
            return self.correct(residual, departure, tolerance, reduction)
        self._last_size = size
        if not self._fixed_tolerance:
            self._ksp.setTolerances(rtol=max(0.3 * tolerance / size, reduction))
        with petsc_errors(SolverError):
            self._ksp.solve(self._given.assign(right / size), self._solution.vec)
        self.iterations += self._ksp.getIterationNumber()
        # MINRES may stop on a least-squares solution, so callers go by the next true residual, not its reason.
        change = size * np.nan_to_num(self._solution.values, posinf=0, neginf=0)
        return Correction(change - layout.dot(self._share, change), size, -pull)

    def roughness(self, departure: Array) -> float:
        return float(np.sqrt(abs(self._lattice.layout.dot(departure, self._stiffness(departure)))))

    def steady(self, change: Array, density: Array, floor: float) -> Array:
        """Iterations leave the tails and the weak modes, which are short waves, partly as they were guessed.

        Extrapolating those beyond first order would be unstable.
        """
        trend = self._stiffness.trend(change)
        dense = self._extend(change - trend, density, min(100 * floor, 1e-3 * self._lattice.layout.peak(density)))
        return np.asarray(trend + self._lattice.product_along(self._filters, dense))
