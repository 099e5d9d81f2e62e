"""The lowest eigenstates of a lattice Hamiltonian, from SLEPc."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from ..errors import InputError, SolverError
from ..parallel.backend import Array, PETSc, SLEPc, logged
from ..parallel.layout import Field, Layout
from ..parallel.shell import Linear, Shell, petsc_errors, temporaries
from .lattice import Lattice

# Up to this many points SLEPc's LAPACK interface beats its iterative solvers.
DIRECT_SIZE = 400


def scrambled(layout: Layout, seed: int) -> Array:
    """A pseudo-random 64-bit word for each grid point, the same on any number of ranks."""
    flat = np.ravel_multi_index(layout.indices(), layout.shape).astype(np.uint64)
    return mix_bits(flat + np.uint64(seed * prod(layout.shape) + 1))


def mix_bits(words: Array) -> Array:
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(multiplier)
    return np.asarray(words ^ (words >> np.uint64(31)))


def random_field(layout: Layout, seed: int) -> Array:
    """Uniform on [-1/2, 1/2)."""
    return np.asarray(scrambled(layout, seed) / 2.0**64 - 0.5)


def eigensolver(layout: Layout, product: Linear, which: Any, count: int, keep: Any) -> Any:
    """An EPS for a symmetric shell matrix. `keep` comes from `temporaries`."""
    solver = keep(SLEPc.EPS().create(layout.team.comm))
    solver.setOperators(keep(Shell(layout, product).matrix()))
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(which)
    solver.setDimensions(count)
    return solver


def precondition(solver: Any, preconditioner: Shell, keep: Any) -> None:
    transform = keep(solver.getST())
    transform.setType("precond")
    transform.setPreconditionerMat(keep(solver.getOperators()[0]))
    inner = keep(transform.getKSP())
    inner.setType("preonly")
    pc = keep(inner.getPC())
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(preconditioner)


def solved(layout: Layout, solver: Any, count: int) -> tuple[Array, Array]:
    """The first `count` eigenvalues and vectors, with the user's -eps_ options on top of the settings so far."""
    with petsc_errors(InputError):
        solver.setFromOptions()
        solver.setUp()
    with petsc_errors(SolverError):
        solver.solve()
    if solver.getConverged() < count:
        raise SolverError(f"SLEPc found {solver.getConverged()} of {count} eigenvalues; raise -eps_max_it")
    values, vectors = np.empty(count), np.empty((count, *layout.local_shape))
    with temporaries() as keep:
        field = keep(Field(layout))
        for k in range(count):
            values[k] = solver.getEigenpair(k, field.vec).real
            vectors[k] = field.values
    return values, vectors


def separable_inverse(lattice: Lattice, potential: Array) -> Linear:
    """An approximate inverse of H - E_0, by diagonalising a sum of one well an axis.

    Each well is the potential's minimum over the other axes, which is exact for a separable trap.
    """
    layout, levels, bases = lattice.layout, np.zeros(()), []
    for axis, (kinetic, index) in enumerate(zip(lattice.kinetic_matrices, layout.indices(), strict=True)):
        well = np.full(len(kinetic), np.inf)
        others = tuple(k for k in range(lattice.dimension) if k != axis)
        well[layout.block[axis]] = potential.min(axis=others, initial=np.inf)
        energies, vectors = np.linalg.eigh(kinetic + np.diag(-lattice.team.max(-well)))
        levels = levels + (energies - energies[0])[index] + (energies[:4][-1] - energies[0]) / lattice.dimension
        bases.append(vectors)
    transposed = [np.ascontiguousarray(basis.T) for basis in bases]
    return lambda field: lattice.product_along(bases, lattice.product_along(transposed, field) / levels)


@logged("VksEigenstates")
def lowest_states(
    lattice: Lattice,
    potential: Array,
    count: int,
    guess: Array | None = None,
    project: Linear | None = None,
    tolerance: float = 1e-11,
) -> tuple[Array, Array]:
    """Energies and real eigenstates (count, *block) of T + v, within the range of `project`.

    `tolerance` bounds |H c - E c|, but is never taken below the round-off of H.
    """
    layout, inverse = lattice.layout, separable_inverse(lattice, potential)
    ceiling = lattice.kinetic_limit + layout.peak(abs(potential))
    tolerance = max(tolerance, 1e-14 * ceiling)
    restrict = project or (lambda field: field)

    def hamiltonian(field: Array) -> Array:
        if project is None:
            return lattice.hamiltonian(potential, field)
        return project(lattice.hamiltonian(potential - ceiling, field)) + ceiling * field

    def smooth_noise(seed: int) -> Array:
        field = restrict(inverse(inverse(random_field(layout, seed))))
        return np.asarray(field / np.sqrt(layout.dot(field, field)))

    if guess is None:
        guess = np.array([smooth_noise(k) for k in range(count)])
    direct = prod(layout.shape) <= max(DIRECT_SIZE, 8 * count)
    # LOBPCG is by far the quickest, and finds whole degenerate shells. It can break down on a guess
    # that is partly converged already, so it gets a second, shaken one. Krylov-Schur never stalls.
    attempts = [("lapack", 0.0)] if direct else [("lobpcg", 0.0), ("lobpcg", 1e-2), ("krylovschur", 0.0)]
    for number, (kind, shake) in enumerate(attempts, 1):
        with temporaries() as keep:
            solver = eigensolver(layout, hamiltonian, SLEPc.EPS.Which.SMALLEST_REAL, count, keep)
            solver.setType(kind)
            solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
            solver.setTolerances(tolerance, 300 + 50 * count)
            if kind == "lobpcg":
                precondition(solver, Shell(layout, lambda field: restrict(inverse(field))), keep)
                starts = (field + shake * smooth_noise(count + k) if shake else field for k, field in enumerate(guess))
                solver.setInitialSpace([keep(Field(layout)).assign(field) for field in starts])
            try:
                energies, states = solved(layout, solver, count)
                break
            except SolverError:
                if number == len(attempts):
                    raise
    residual = max(
        np.sqrt(layout.dot(error, error))
        for error in (hamiltonian(state) - energy * state for energy, state in zip(energies, states, strict=True))
    )
    if not residual < max(100 * tolerance, 1e-8):
        raise SolverError(f"SLEPc's eigenstates have a residual of {residual:.1e}; lower -eps_tol")
    return energies, states
