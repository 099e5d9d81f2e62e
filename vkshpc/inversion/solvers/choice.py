"""Which solver a run uses."""

from __future__ import annotations

from math import prod

from ...errors import InputError
from ...lattice.lattice import Lattice
from ...parallel.shell import user_options
from .cycle import suits_cycle
from .dense import DenseSolver
from .krylov import KrylovSolver
from .solver import Solver

# Multigrid repays its cycles from this many points on.
LEAST_POINTS = 1000


def choose_solver(lattice: Lattice, choice: str) -> Solver:
    """With "auto", a PETSc solver option asks for KSP, in 1D too."""
    if choice == "dense" and lattice.dimension > 1:
        raise InputError("solver: 'dense' is for 1D grids only")
    asked = any(name.startswith(("ksp_", "pc_")) for name in user_options())
    if choice == "dense" or (choice == "auto" and lattice.dimension == 1 and not asked):
        return DenseSolver(lattice)
    cycle = "cycle" if suits_cycle(lattice.layout) else "multigrid"
    usual = {"auto": cycle if prod(lattice.grid.shape) > LEAST_POINTS else "jacobi", "cycle": cycle}.get(choice, choice)
    # An indefinite K squares the condition number, which Jacobi cannot afford on any grid.
    return KrylovSolver(lattice, (usual, "jacobi" if choice == "jacobi" else "multigrid"))
