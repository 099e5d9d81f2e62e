"""What a K solver does, and which one a run uses."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...errors import InputError
from ...lattice.force_balance import ForceBalance
from ...lattice.lattice import Lattice
from ...parallel.backend import Array
from ...parallel.shell import user_options
from .dense import DenseSolver
from .krylov import KrylovSolver

# In 3D, multigrid is the faster from this value of orbitals * (longest axis)^2 on: see docs/benchmarks.md.
MULTIGRID_FROM = 2500


class Solver(Protocol):
    name: str
    lowest_floor: float
    strictness: float  # a factor on the user's tolerance
    least_corrections: int
    iterations: int

    def prepare(self, operator: ForceBalance, floor: Array, course: tuple[ForceBalance, Array] | None = None) -> None:
        """Take a new K, and the density below which it determines nothing.

        Within a time step, `course` is the K of the step before, and the extrapolated v less its prior.
        """

    def correct(self, residual: Array, offset: Array, tolerance: float, reduction: float) -> tuple[Array, float]:
        """The change of v that removes `residual` = s - K v, and the size of what there is to remove.

        The size is sqrt(sum r^2 / n) for each electron. `offset` is v less its prior, which the
        unresolved modes keep. An iterative solver stops at `tolerance`, or after `reduction`.
        """


def solver_kind(lattice: Lattice, orbitals: int, choice: str) -> str:
    """Settle "auto". A PETSc solver option asks for KSP, in 1D too."""
    if choice == "dense" and lattice.dimension > 1:
        raise InputError("solver: 'dense' is for 1D grids only")
    if choice != "auto":
        return choice
    if lattice.dimension == 1:
        return "jacobi" if any(name.startswith(("ksp_", "pc_")) for name in user_options()) else "dense"
    return (
        "multigrid"
        if lattice.dimension == 3 and orbitals * max(lattice.grid.shape) ** 2 >= MULTIGRID_FROM
        else "jacobi"
    )


def choose_solver(lattice: Lattice, orbitals: int, choice: str) -> Solver:
    kind = solver_kind(lattice, orbitals, choice)
    return DenseSolver(lattice) if kind == "dense" else KrylovSolver(lattice, kind == "multigrid")


def solve(solver: Solver, operator: ForceBalance, floor: Array, right: Array, tolerance: float) -> tuple[Array, float]:
    """K^-1 `right` from a zero prior, refined until its true residual is small, and that residual."""
    solver.prepare(operator, floor)
    solution, residual, least = np.zeros_like(right), right, np.inf
    for attempt in range(6):
        change, size = solver.correct(residual, solution, tolerance, 1e-10)
        if attempt >= solver.least_corrections and not tolerance < size < least / 2:
            break
        solution, least = solution + change, size
        residual = right - operator(solution)
    return solution, size
