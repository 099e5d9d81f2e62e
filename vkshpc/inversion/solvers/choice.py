"""Which solver a run uses."""

from math import prod

from ...errors import InputError
from ...parallel.shell import user_options
from ...space.space import Space
from .banded import BandedSolver
from .cycle import suits_cycle
from .dense import DenseSolver
from .krylov import KrylovSolver
from .solver import Solver

# Multigrid repays its cycles from this many points on.
LEAST_POINTS = 1000


def solves_directly(dimension: int, choice: str) -> bool:
    """With "auto", a PETSc solver option asks for KSP, in 1D too."""
    asked = any(name.startswith(("ksp_", "pc_")) for name in user_options())
    return dimension == 1 and (choice == "dense" or (choice == "auto" and not asked))


def choose_solver(space: Space, choice: str) -> Solver:
    if solves_directly(space.dimension, choice):
        return BandedSolver(space) if space.banded else DenseSolver(space)
    if choice == "dense":
        raise InputError("solver: 'dense' is for 1D grids only")
    cycle = "cycle" if suits_cycle(space.layout) else "multigrid"
    usual = {"auto": cycle if prod(space.grid.shape) > LEAST_POINTS else "jacobi", "cycle": cycle}.get(choice, choice)
    # An indefinite K squares the condition number, which Jacobi cannot afford on any grid.
    return KrylovSolver(space, (usual, "jacobi" if choice == "jacobi" else "multigrid"))
