"""Which solver a run uses."""

from __future__ import annotations

from math import prod

from ...errors import InputError
from ...lattice.lattice import Lattice
from ...parallel.shell import user_options
from .dense import DenseSolver
from .krylov import KrylovSolver
from .solver import Solver

# Multigrid repays its set-up from this many points on, and its cycles from this value of
# orbitals * (longest axis)^2, which stands for the cost of the products that it saves.
LEAST_POINTS, LEAST_WORK = 1000, 2500


def choose_solver(lattice: Lattice, orbitals: int, choice: str) -> Solver:
    """With "auto", a PETSc solver option asks for KSP, in 1D too."""
    if choice == "dense" and lattice.dimension > 1:
        raise InputError("solver: 'dense' is for 1D grids only")
    asked = any(name.startswith(("ksp_", "pc_")) for name in user_options())
    if choice == "dense" or (choice == "auto" and lattice.dimension == 1 and not asked):
        return DenseSolver(lattice)
    large = prod(lattice.grid.shape) > LEAST_POINTS and orbitals * max(lattice.grid.shape) ** 2 >= LEAST_WORK
    # An indefinite K squares the condition number, which Jacobi cannot afford on any grid.
    return KrylovSolver(lattice, (choice == "multigrid" or (choice == "auto" and large), choice != "jacobi"))
