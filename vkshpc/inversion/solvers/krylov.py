"""K v = s by preconditioned MINRES on a PETSc shell matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import SolverError
from ...lattice.force_balance import ForceBalance
from ...lattice.lattice import Lattice
from ...parallel.backend import Array, PETSc, logged
from ...parallel.layout import Field
from ...parallel.shell import Shell, default_options, petsc_errors, user_options
from .multigrid import DEFAULT_OPTIONS, multigrid_type, weighted_laplacian
from .systems import system_for

# The multigrid hierarchy is kept until log n has moved this far, on average over the active sites.
STALE = 0.3
# A correction that leaves more than this share of the residual shows that K is rough after all.
STALL = 0.6
# The least density, over its peak, at which a rough K is damped. Leaving multigrid for that costs far more.
MATTERS, MATTERS_WITH_MULTIGRID = 1e-14, 1e-11


class KrylovSolver:
    """One KSP solves the cut system. Another solves the damped one, always with Jacobi: multigrid does worse there."""

    lowest_floor = 1e-16
    strictness = 1.0
    least_corrections = 0

    def __init__(self, lattice: Lattice, multigrid: bool) -> None:
        self._lattice, own, layout = lattice, lattice.team.own, lattice.layout
        self.iterations = 0
        chosen = user_options()
        pc_type = chosen.get("pc_type") or (multigrid_type() if multigrid else "jacobi")
        self._defaults = DEFAULT_OPTIONS.get(pc_type, {}) | {"pc_type": pc_type}
        if PETSc.Sys.getVersion() >= (3, 19, 0) and chosen.get("ksp_type", "minres") == "minres":
            self._defaults["ksp_minres_qlp"] = True
        self._fixed_tolerance, self._needs_entries = "ksp_rtol" in chosen, pc_type not in ("jacobi", "none")
        self._assembled_for: Array | None = None
        self._vectors = {count: (own(Field(layout, (count,))), own(Field(layout, (count,)))) for count in (1, 2)}
        self.matrix = own(Shell(layout, self._product, lambda: self._system.jacobi_diagonal, stack=1).matrix())
        self.matrix.setNullSpace(own(PETSc.NullSpace().create(constant=True, comm=lattice.team.comm)))
        self._ksps = {
            1: self._new_ksp(self.matrix),
            2: self._new_ksp(own(Shell(layout, self._product, stack=2).matrix())),
        }
        lattice.team.cleanup.callback(lambda: [ksp.destroy() for ksp in self._ksps.values()])
        jacobi = own(self._ksps[2].getPC())
        jacobi.setType("python")
        jacobi.setPythonContext(Shell(layout, lambda fields: fields / self._system.jacobi_diagonal, stack=2))
        qlp = "-qlp" if "ksp_minres_qlp" in self._defaults and "ksp_minres_qlp" not in chosen else ""
        self.name = f"{self._ksps[1].getType()}{qlp}+{pc_type}"

    def _new_ksp(self, matrix: Any, entries: Any = None) -> Any:
        ksp = PETSc.KSP().create(self._lattice.team.comm)
        ksp.setType("minres")
        ksp.setTolerances(max_it=500 + 20 * max(self._lattice.grid.shape))
        ksp.setOperators(matrix, entries)
        with default_options(self._defaults):
            ksp.setFromOptions()
            if entries is not None:
                # Multigrid must smooth with its own definite matrix, not with K.
                (pc := ksp.getPC()).setUseAmat(False)
                pc.destroy()
                ksp.setUp()
        return ksp

    def _product(self, unknowns: Array) -> Array:
        return self._system.product(unknowns)

    def prepare(self, operator: ForceBalance, floor: Array, course: tuple[ForceBalance, Array] | None = None) -> None:
        self._problem, self._last_size = (operator, floor, course), np.inf
        self._system = system_for(*self._problem, matters=MATTERS_WITH_MULTIGRID if self._needs_entries else MATTERS)
        self.matrix.assemble()  # Tells the preconditioner that the shell has changed.
        if self._needs_entries and self._system.fields == 1:
            self._refresh_entries(self._system.level, self._system.active)

    def _refresh_entries(self, density: Array, active: Array) -> None:
        layout = self._lattice.layout
        if self._assembled_for is not None:
            drift = layout.dot(abs(np.log(density / self._assembled_for)), active)
            if drift < STALE * layout.total(active):
                return
        entries = weighted_laplacian(self._lattice, density, active)
        self._ksps[1].destroy()
        self._ksps[1], self._assembled_for = self._new_ksp(self.matrix, entries), density
        entries.destroy()

    @logged("VksSolve")
    def correct(self, residual: Array, offset: Array, tolerance: float, reduction: float) -> tuple[Array, float]:
        system = self._system
        right = system.right_side(residual, offset)
        size = float(np.sqrt(self._lattice.layout.dot(right, right / system.level) / system.electrons))
        if not tolerance < size < np.inf:
            return np.zeros_like(residual), size
        if system.fields == 1 and size > STALL * self._last_size:
            self._system = system_for(*self._problem, matters=None)
            return self.correct(residual, offset, tolerance, reduction)
        self._last_size = size
        ksp, (given, solution) = self._ksps[system.fields], self._vectors[system.fields]
        if not self._fixed_tolerance:
            ksp.setTolerances(rtol=max(0.3 * tolerance / size, reduction))
        with petsc_errors(SolverError):
            ksp.solve(given.assign(right / size), solution.vec)
        self.iterations += ksp.getIterationNumber()
        # MINRES may stop on a least-squares solution, so callers go by the next true residual, not its reason.
        return system.change(size * np.nan_to_num(solution.values, posinf=0, neginf=0)), size
