"""SLEPc's eigensolvers, on symmetric functions of local arrays."""

from typing import Any

import numpy as np

from ..errors import InputError, SolverError
from .backend import Array, PETSc, SLEPc
from .layout import Layout
from .shell import Linear, Shell, petsc_errors, temporaries
from .vectors import Field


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

    def verdict(solver: Any, iteration: int, most: int, converged: int, wanted: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        if layout.team.must_stop("") or (iteration >= most and converged < wanted):
            return int(reasons.DIVERGED_ITS)
        return int(reasons.CONVERGED_TOL if converged >= wanted else reasons.CONVERGED_ITERATING)

    solver.setStoppingTest(verdict)
    with petsc_errors(SolverError):
        solver.solve()
    layout.team.pulse()
    if solver.getConverged() < count:
        raise SolverError(f"SLEPc found {solver.getConverged()} of {count} eigenvalues; raise -eps_max_it")
    values, vectors = np.empty(count), np.empty((count, *layout.local_shape))
    with temporaries() as keep:
        field = keep(Field(layout))
        for k in range(count):
            values[k] = solver.getEigenpair(k, field.vec).real
            vectors[k] = field.values
    return values, vectors


def explicit(layout: Layout, product: Linear, sites: Array) -> Array:
    """The operator's matrix among some sites, numbered in C order, on every rank."""
    numbers, indices = layout.places, np.unravel_index(sites, layout.shape)
    matrix = np.array([layout.pick(product(1.0 * (numbers == site)), indices) for site in sites])
    return np.asarray(matrix + matrix.T) / 2


def all_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Descending eigenvalues, and their vectors as rows, on this rank alone.

    SLEPc takes a shell matrix to LAPACK's solver for unsymmetric matrices, whose vectors of a
    degenerate level are not orthogonal. A dense matrix goes to the symmetric one.
    """
    with temporaries() as keep, petsc_errors(SolverError):
        dense = keep(PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF))
        dense.assemble()
        solver, vector = keep(SLEPc.EPS().create(PETSc.COMM_SELF)), keep(dense.createVecRight())
        solver.setOperators(dense)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setType("lapack")
        solver.solve()
        pairs = [(solver.getEigenpair(k, vector).real, vector.array_r.copy()) for k in range(len(matrix))]
    values, vectors = (np.array(each) for each in zip(*pairs, strict=True))
    if not abs(vectors @ vectors.T - np.eye(len(matrix))).max() < 1e-9:
        raise SolverError("SLEPc's eigenvectors are not orthonormal")
    return values, vectors
