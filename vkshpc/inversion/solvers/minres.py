"""A KSP with a Jacobi or multigrid preconditioner, under the user's PETSc options."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...errors import SolverError
from ...parallel.backend import Array, PETSc
from ...parallel.shell import Linear, Shell, default_options, petsc_errors, user_options
from ...parallel.vectors import Field
from ...space.quadratics import Quadratics
from ...space.space import Space
from .cycle import Cycle
from .deflation import SlowModes
from .multigrid import DEFAULT_OPTIONS, multigrid_type, weighted_laplacian

# The multigrid hierarchy is kept until log n has moved this far, on average over the sites above the weight.
STALE = 0.3
# The ranks ask each other for signals once in this many iterations.
PULSE = 16


class Hierarchy(NamedTuple):
    """A preconditioner for div(`level` grad). Algebraic multigrid's own is built from that when it is loaded."""

    level: Array
    cycle: Cycle | None = None
    slow: SlowModes | None = None
    lift: float = 1.0  # the share of the slow modes' correction that is applied
    drift: float = 0.0  # of log n, since the slow modes were found


class Minres:
    """PETSc's objects, which carry nothing from one solve to the next. Each is given its matrix and its hierarchy."""

    def __init__(self, space: Space, kind: str, free: Quadratics) -> None:
        """`kind` is "jacobi", "cycle" or "multigrid". `free` are the potentials that the penalty ignores."""
        self._space, self.kind, self._free, chosen = space, kind, free, user_options()
        pc_type = chosen.get("pc_type") or {"multigrid": multigrid_type(), "cycle": "python"}.get(kind, kind)
        self._shell, self._hierarchy = Shell(space.layout, np.positive), Hierarchy(np.empty(0))
        self._precision = np.dtype(float)
        self.matrix = space.team.own(self._shell.matrix())
        self.cycles = pc_type == "python" and "pc_type" not in chosen
        self._defaults = DEFAULT_OPTIONS.get(pc_type, {}) | {"pc_type": pc_type}
        if PETSc.Sys.getVersion() >= (3, 19, 0) and chosen.get("ksp_type", "minres") == "minres":
            self._defaults["ksp_minres_qlp"] = True
        self._fixed_tolerance = bool({"ksp_rtol", "ksp_atol", "ksp_norm_type", "ksp_convergence_test"} & set(chosen))
        self._needs_entries = pc_type not in ("jacobi", "none")
        self._before, self._after, self._right, self._solution = (space.team.own(Field(space.layout)) for _ in range(4))
        self._reduction = self._goal = self._most = 0.0
        self._create()
        qlp = "-qlp" if "ksp_minres_qlp" in self._defaults and "ksp_minres_qlp" not in chosen else ""
        self.name = f"{self._ksp.getType()}{qlp}+{kind if self.cycles else pc_type}"

    def _create(self, entries: Any = None) -> None:
        self._ksp = ksp = PETSc.KSP().create(self._space.team.comm)
        self._pc = ksp.getPC()
        ksp.setType("minres")
        ksp.setTolerances(max_it=500 + 20 * max(self._space.grid.shape))
        ksp.setOperators(self.matrix, entries)
        if not self._fixed_tolerance:
            # With a relative tolerance, QLP also stops at |r| <= rtol |A| |x| and at |A r| <= rtol |A| |r|.
            # On a matrix with weak modes that is far too early, and the caller would take it for a stall.
            ksp.setTolerances(rtol=0.0)
            ksp.setConvergenceTest(self._verdict)
        with default_options(self._defaults):
            ksp.setFromOptions()
            if self.cycles:
                self._pc.setPythonContext(Shell(self._space.layout, self._cycled))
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
        if iteration >= self._most or (iteration % PULSE == PULSE - 1 and self._space.team.must_stop("")):
            return int(reasons.DIVERGED_MAX_IT)
        return int(reasons.CONVERGED_RTOL if norm <= self._goal else reasons.ITERATING)

    def destroy(self) -> None:
        self._pc.destroy()
        self._ksp.destroy()

    def suited(self, near: Hierarchy | None, level: Array, dense: Array, weight: float, product: Linear) -> Hierarchy:
        """`near`, unless it is stale. `dense` marks the sites above the `weight`, and `product` is the matrix."""
        layout, drift = self._space.layout, np.inf
        if near is not None and self._needs_entries:
            change = abs(np.log(level / near.level))
            moving = dense | (change > STALE)
            if (drift := layout.dot(change, moving) / max(layout.total(moving), 1)) <= STALE:
                return near
        if not self.cycles:
            return Hierarchy(level)
        cycle = Cycle(self._space, level)
        # Finding the slow modes costs as much as a solve, and rough ones will do. Their cost grows at most as the
        # weight does, and lifting them too far would be worse than too little.
        if near is not None and near.slow is not None and near.drift + drift <= 10 * STALE:
            return Hierarchy(level, cycle, near.slow, min(near.slow.weight / weight, 1), near.drift + drift)
        return Hierarchy(level, cycle, SlowModes(layout, product, partial(cycle, dtype=np.float32), self._free, weight))

    def loaded(self, hierarchy: Hierarchy, diagonal: Callable[[], Array]) -> Minres:
        self._shell.diagonal, self._hierarchy, before = diagonal, hierarchy, self._hierarchy
        self.matrix.assemble()  # Tells Jacobi's preconditioner that the shell has changed.
        if self._needs_entries and not self.cycles and hierarchy is not before:
            entries = weighted_laplacian(self._space, hierarchy.level)
            self.destroy()
            self._create(entries)
            entries.destroy()
        return self

    def _cycled(self, field: Array) -> Array:
        _, cycle, slow, lift, _ = self._hierarchy
        assert cycle is not None and slow is not None
        field = field.astype(self._precision, copy=False)
        return cycle(field, self._precision) + lift * slow(field)

    def precondition(self, field: Array) -> Array:
        """The result is valid until the next call."""
        self._pc.apply(self._before.assign(field), self._after.vec)
        return self._after.values

    def solve(self, product: Linear, right: Array, reduction: float, precision: Any, most: float) -> tuple[Array, int]:
        """The solution, until the next call, and the iterations, which `most` bounds. `precision` is the cycle's.

        PETSc is not told that the constant is a null vector. It would remove that on one side of the preconditioner
        only, and after an exact step the round-off that is left could then have a negative norm.
        """
        self._shell.product, self._precision, self._reduction, self._most = product, precision, reduction, most
        with petsc_errors(SolverError):
            self._ksp.solve(self._right.assign(right), self._solution.vec)
        self._shell.product = np.positive  # Or it would keep the orbitals of K.
        self._space.team.work.iterations += (iterations := int(self._ksp.getIterationNumber()))
        self._space.team.pulse()
        return self._solution.values, iterations
