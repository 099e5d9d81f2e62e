"""K v = s by preconditioned MINRES on a PETSc shell matrix, with the paper's low-density cut."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import SolverError
from ..lattice.force_balance import ForceBalance
from ..lattice.lattice import Lattice
from ..parallel.backend import Array, PETSc, logged
from ..parallel.layout import Field
from ..parallel.shell import Shell, default_options, petsc_errors, user_options
from .multigrid import multigrid_options, weighted_laplacian

# The multigrid hierarchy is kept until log n has moved this far, on average over the active sites.
STALE = 0.3


class KrylovSolver:
    """Solves on the sites above the floor; the others keep their potential.

    The shell matrix is -Q K Q^T, where Q^T takes out the density-weighted mean and applies the
    cut. It is symmetric, usually positive, and has the constant as an exact null vector.
    """

    lowest_floor = 1e-15
    strictness = 1.0
    least_corrections = 0

    def __init__(self, lattice: Lattice, multigrid: bool) -> None:
        self._lattice, own, layout = lattice, lattice.team.own, lattice.layout
        self.iterations = 0
        self._right, self._solution = own(Field(layout)), own(Field(layout))
        self.matrix = own(Shell(layout, self._product, self._jacobi_diagonal).matrix())
        self.matrix.setNullSpace(own(PETSc.NullSpace().create(constant=True, comm=lattice.team.comm)))
        chosen = user_options()
        self._fixed_tolerance = "ksp_rtol" in chosen
        multigrid_type, self._defaults = multigrid_options()
        pc_type = chosen.get("pc_type") or (multigrid_type if multigrid else "jacobi")
        if pc_type != multigrid_type:
            self._defaults = {}
        if PETSc.Sys.getVersion() >= (3, 19, 0) and chosen.get("ksp_type", "minres") == "minres":
            self._defaults["ksp_minres_qlp"] = True
        self._needs_entries = pc_type not in ("jacobi", "none")
        self._assembled_for: Array | None = None
        self._defaults["pc_type"] = pc_type
        self.ksp = self._new_ksp(self.matrix)
        lattice.team.cleanup.callback(lambda: self.ksp.destroy())
        qlp = "-qlp" if "ksp_minres_qlp" in self._defaults and "ksp_minres_qlp" not in chosen else ""
        self.name = f"{self.ksp.getType()}{qlp}+{pc_type}"

    def _new_ksp(self, preconditioning: Any) -> Any:
        ksp = PETSc.KSP().create(self._lattice.team.comm)
        ksp.setType("minres")
        ksp.setTolerances(max_it=200 + 20 * max(self._lattice.grid.shape))
        ksp.setOperators(self.matrix, preconditioning)
        with default_options(self._defaults):
            ksp.setFromOptions()
            if preconditioning is not self.matrix:
                ksp.setUp()
        return ksp

    def prepare(self, operator: ForceBalance, floor: Array, course: tuple[ForceBalance, Array] | None = None) -> None:
        layout = self._lattice.layout
        self._operator, self._floor = operator, floor
        self._active = (operator.density > floor).astype(float)
        self._electrons = float(layout.total(operator.density * self._active))
        self._share = operator.density * self._active / self._electrons
        self.matrix.assemble()  # Tells the preconditioner that the shell has changed.
        if self._needs_entries:
            self._refresh_entries(operator.density + floor)

    def _refresh_entries(self, density: Array) -> None:
        layout = self._lattice.layout
        if self._assembled_for is not None:
            drift = layout.dot(abs(np.log(density / self._assembled_for)), self._active)
            if drift < STALE * layout.total(self._active):
                return
        entries: Any = weighted_laplacian(self._lattice, density, self._active)
        self.ksp.destroy()
        self.ksp = self._new_ksp(entries)
        entries.destroy()
        self._assembled_for = density

    def _gauged(self, potential: Array) -> Array:
        return np.asarray(self._active * (potential - self._lattice.layout.dot(self._share, potential)))

    def _balanced(self, acceleration: Array) -> Array:
        return np.asarray(
            self._active * acceleration - self._share * self._lattice.layout.dot(self._active, acceleration)
        )

    def _product(self, potential: Array) -> Array:
        return -self._balanced(self._operator(self._gauged(potential)))

    def _jacobi_diagonal(self) -> Array:
        """|K_mm|, kept away from the zeros that it has where K turns indefinite."""
        usual = self._lattice.kinetic_diagonal * (self._operator.density + self._floor)
        return np.asarray(np.maximum(abs(self._operator.diagonal), usual))

    @logged("VksSolve")
    def correct(self, residual: Array, offset: Array, tolerance: float, reduction: float) -> tuple[Array, float]:
        residual = self._balanced(residual)
        weighted = residual / (self._operator.density + self._floor)
        size = float(np.sqrt(self._lattice.layout.dot(residual, weighted) / self._electrons))
        if not tolerance < size < np.inf:
            return np.zeros_like(residual), size
        if not self._fixed_tolerance:
            self.ksp.setTolerances(rtol=max(0.3 * tolerance / size, reduction))
        with petsc_errors(SolverError):
            self.ksp.solve(self._right.assign(-residual / size), self._solution.vec)
        self.iterations += self.ksp.getIterationNumber()
        # MINRES may stop on a least-squares solution, so callers go by the next true residual, not its reason.
        return self._gauged(size * np.nan_to_num(self._solution.values, posinf=0, neginf=0)), size
