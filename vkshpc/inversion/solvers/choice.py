"""Which solver a run uses."""

from __future__ import annotations

from math import prod

from ...errors import InputError
from ...lattice.lattice import Lattice
from ...parallel.shell import user_options
from .dense import DenseSolver
from .krylov import KrylovSolver
from .solver import Solver

# On fewer points, multigrid does not repay its set-up.
MULTIGRID_FROM = 1000


def choose_solver(lattice: Lattice, choice: str) -> Solver:
    """With "auto", a PETSc solver option asks for KSP, in 1D too."""
    if choice == "dense" and lattice.dimension > 1:
        raise InputError("solver: 'dense' is for 1D grids only")
    asked = any(name.startswith(("ksp_", "pc_")) for name in user_options())
    if choice == "dense" or (choice == "auto" and lattice.dimension == 1 and not asked):
        return DenseSolver(lattice)
    large = prod(lattice.grid.shape) > MULTIGRID_FROM
    # An indefinite K squares the condition number, which Jacobi cannot afford on any grid.
    return KrylovSolver(lattice, (choice == "multigrid" or (choice == "auto" and large), choice != "jacobi"))
