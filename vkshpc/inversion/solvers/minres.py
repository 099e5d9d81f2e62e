"""A KSP with a Jacobi or multigrid preconditioner, under the user's PETSc options."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...errors import SolverError
from ...lattice.lattice import Lattice
from ...lattice.space.quadratics import Quadratics
from ...parallel.backend import Array, PETSc
from ...parallel.layout import Field
from ...parallel.shell import Shell, default_options, petsc_errors, temporaries, user_options
from .cycle import Cycle
from .deflation import SlowModes
from .multigrid import DEFAULT_OPTIONS, multigrid_type, weighted_laplacian

# The multigrid hierarchy is kept until log n has moved this far, on average over the sites above the weight.
STALE = 0.3
# The ranks ask each other for signals once in this many iterations.
PULSE = 16


class Minres:
    def __init__(self, lattice: Lattice, matrix: Any, kind: str, free: Quadratics) -> None:
        """`kind` is "jacobi", "cycle" or "multigrid". `free` are the potentials that the penalty ignores."""
        self._lattice, self._matrix, self._free, chosen = lattice, matrix, free, user_options()
        pc_type = chosen.get("pc_type") or {"multigrid": multigrid_type(), "cycle": "python"}.get(kind, kind)
        self._cycle: Cycle | None = None
        self._slow: SlowModes | None = None
        self._precision: Any = float
        self._drift = self._weight = self._slow_weight = 0.0
        self.cycles = pc_type == "python" and "pc_type" not in chosen
        self._defaults = DEFAULT_OPTIONS.get(pc_type, {}) | {"pc_type": pc_type}
        if PETSc.Sys.getVersion() >= (3, 19, 0) and chosen.get("ksp_type", "minres") == "minres":
            self._defaults["ksp_minres_qlp"] = True
        self._fixed_tolerance = bool({"ksp_rtol", "ksp_atol", "ksp_norm_type", "ksp_convergence_test"} & set(chosen))
        self._needs_entries = pc_type not in ("jacobi", "none")
        self._assembled_for: Array | None = None
        self._before, self._after = (lattice.team.own(Field(lattice.layout)) for _ in range(2))
        self._reduction = self._goal = self._most = 0.0
        self._create()
        qlp = "-qlp" if "ksp_minres_qlp" in self._defaults and "ksp_minres_qlp" not in chosen else ""
        self.name = f"{self._ksp.getType()}{qlp}+{kind if self.cycles else pc_type}"

    def _create(self, entries: Any = None) -> None:
        self._ksp = ksp = PETSc.KSP().create(self._lattice.team.comm)
        self._pc = ksp.getPC()
        ksp.setType("minres")
        ksp.setTolerances(max_it=500 + 20 * max(self._lattice.grid.shape))
        ksp.setOperators(self._matrix, entries)
        if not self._fixed_tolerance:
            # With a relative tolerance, QLP also stops at |r| <= rtol |A| |x| and at |A r| <= rtol |A| |r|.
            # On a matrix with weak modes that is far too early, and the caller would take it for a stall.
            ksp.setTolerances(rtol=0.0)
            ksp.setConvergenceTest(self._verdict)
        with default_options(self._defaults):
            ksp.setFromOptions()
            if self.cycles:
                self._pc.setPythonContext(Shell(self._lattice.layout, self._cycled))
            if entries is not None:
                # Multigrid must smooth with its own definite matrix, not with K.
                self._pc.setUseAmat(False)
                ksp.setUp()

    def _verdict(self, ksp: Any, iteration: int, norm: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if not iteration:
            self._goal = self._reduction * norm
        if not np.isfinite(norm):
            return int(reasons.DIVERGED_NANORINF)
        if iteration >= self._most or (iteration % PULSE == PULSE - 1 and self._lattice.team.must_stop("")):
            return int(reasons.DIVERGED_MAX_IT)
        return int(reasons.CONVERGED_RTOL if norm <= self._goal else reasons.ITERATING)

    def destroy(self) -> None:
        self._pc.destroy()
        self._ksp.destroy()

    def refresh(self, level: Array, dense: Array, weight: float) -> None:
        """Suit the preconditioner to div(`level` grad). `dense` marks the sites above the `weight`."""
        if not self._needs_entries:
            return
        if self._assembled_for is not None:
            layout, drift = self._lattice.layout, abs(np.log(level / self._assembled_for))
            moving = dense | (drift > STALE)
            if (mean := layout.dot(drift, moving) / max(layout.total(moving), 1)) <= STALE:
                return
            self._drift += mean
        self._assembled_for, self._weight = level, weight
        if self.cycles:
            self._cycle = Cycle(self._lattice, level)
            # Finding the slow modes costs as much as a solve, and rough ones will do.
            if self._slow is None or self._drift > 10 * STALE:
                product, cycle = self._matrix.getPythonContext().product, partial(self._cycle, dtype=np.float32)
                self._slow = SlowModes(self._lattice.layout, product, cycle, self._free.images() * np.float32(weight))
                self._drift, self._slow_weight = 0.0, weight
            return
        entries = weighted_laplacian(self._lattice, level)
        self.destroy()
        self._create(entries)
        entries.destroy()

    def _cycled(self, field: Array) -> Array:
        assert self._cycle is not None and self._slow is not None
        field = field.astype(self._precision, copy=False)
        # The modes' cost grows at most as the weight does. Lifting them too far would be worse than too little.
        return self._cycle(field, self._precision) + min(self._slow_weight / self._weight, 1) * self._slow(field)

    def precondition(self, field: Array) -> Array:
        """The result is valid until the next call."""
        self._pc.apply(self._before.assign(field), self._after.vec)
        return self._after.values

    def _first_step(self, right: Any, solution: Any) -> None:
        """Take MINRES's first step, if PETSc has dropped it.

        Where that step is exact, as on two sites, the next Lanczos vector is round-off. Its squared norm may then be
        negative, which PETSc takes for an indefinite preconditioner.
        """
        if solution.norm():
            return
        with temporaries() as keep:
            self._pc.apply(right, solution)
            self._matrix.mult(solution, image := keep(solution.duplicate()))
            curvature = solution.dot(image)
            solution.scale(solution.dot(right) / curvature if curvature > 0 else 0.0)

    def solve(self, right: Any, solution: Any, reduction: float, precision: Any, most: float) -> int:
        """Returns the number of iterations, which `most` bounds. `precision` is that of the cycle."""
        self._precision, self._reduction, self._most = precision, reduction, most
        with petsc_errors(SolverError):
            self._ksp.solve(right, solution)
            if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC:
                self._first_step(right, solution)
        self._lattice.team.pulse()
        return int(self._ksp.getIterationNumber())
