"""Which solver a run uses."""

from __future__ import annotations

from ...errors import InputError
from ...lattice.lattice import Lattice
from ...parallel.shell import user_options
from .dense import DenseSolver
from .krylov import KrylovSolver
from .solver import Solver


def solver_kind(lattice: Lattice, choice: str) -> str:
    """Settle "auto". A PETSc solver option asks for KSP, in 1D too."""
    if choice == "dense" and lattice.dimension > 1:
        raise InputError("solver: 'dense' is for 1D grids only")
    if choice != "auto":
        return choice
    if lattice.dimension == 1:
        return "jacobi" if any(name.startswith(("ksp_", "pc_")) for name in user_options()) else "dense"
    return "multigrid"


def choose_solver(lattice: Lattice, choice: str) -> Solver:
    kind = solver_kind(lattice, choice)
    return DenseSolver(lattice) if kind == "dense" else KrylovSolver(lattice, kind == "multigrid")
