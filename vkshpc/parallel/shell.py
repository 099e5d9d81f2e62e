"""Functions of local arrays, dressed as PETSc matrices, preconditioners and solvers."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..errors import InputError, SolverError, VkshpcError
from .backend import Array, PETSc
from .layout import Layout
from .team import Team
from .vectors import require_indices

Linear = Callable[[Array], Array]


class OnArrays:
    """The context of a PETSc Python matrix or preconditioner, for local arrays of a shape. PETSc fixes the names."""

    def __init__(self, shape: tuple[int, ...], product: Linear) -> None:
        self._input_shape, self.product = shape, product

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self.product(x.array_r.reshape(self._input_shape)).ravel()

    apply = mult


class Shell(OnArrays):
    """For one field, or a `stack` of them. With `transposed` it is rectangular, and takes the stack to one field."""

    def __init__(
        self,
        layout: Layout,
        product: Linear,
        diagonal: Callable[[], Array] | None = None,
        transposed: Linear | None = None,
        stack: int | None = None,
    ) -> None:
        super().__init__(layout.local_shape if stack is None else (stack, *layout.local_shape), product)
        self._layout, self.diagonal = layout, diagonal
        self._transposed, self._stack = transposed, stack or 1

    def matrix(self) -> Any:
        sizes = self._layout.sizes(1 if self._transposed else self._stack), self._layout.sizes(self._stack)
        matrix = PETSc.Mat().createPython(sizes, self, comm=self._layout.team.comm)
        matrix.setUp()
        if self._transposed is None:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def multTranspose(self, matrix: Any, x: Any, y: Any) -> None:
        if self._transposed is None:
            self.mult(matrix, x, y)
        else:
            y.array_w[:] = self._transposed(x.array_r.reshape(self._layout.local_shape)).ravel()

    def getDiagonal(self, matrix: Any, diagonal: Any) -> None:
        if self.diagonal is None:
            raise NotImplementedError("this operator has no diagonal")
        diagonal.array_w[:] = self.diagonal().ravel()


@contextmanager
def temporaries() -> Iterator[Callable[[Any], Any]]:
    """Yields a function that marks a PETSc object for destruction at the end of the block."""
    with ExitStack() as stack:

        def keep(petsc_object: Any) -> Any:
            stack.callback(petsc_object.destroy)
            return petsc_object

        yield keep


def stoppable_solve(team: Team, ksp: Any, right: Any, solution: Any) -> None:
    """A solve by a KSP that is used once. An exception must not cross PETSc, so its iterations are cut short first."""
    ksp.setMonitor(lambda solver, *_: solver.setTolerances(max_it=1) if team.must_stop("") else None)
    with petsc_errors(SolverError):
        ksp.solve(right, solution)
    team.work.iterations += ksp.getIterationNumber()
    team.pulse()


def solve_once(
    team: Team, product: Linear, precondition: Linear, right: Array, configure: Callable[[Any], None]
) -> tuple[Array, int]:
    """Solve with a KSP that `configure` sets up. `right` is this rank's part, of any shape. Also gives the iterations.

    The solve may end early, so the caller must judge the solution. Entries that are not finite become zero.
    """
    solution, sizes = np.zeros(right.shape), (right.size, int(team.sum(right.size)))
    require_indices(sizes[1], "a solver's vector")
    with temporaries() as keep:
        source, unknown = (
            keep(PETSc.Vec().createWithArray(each, sizes, comm=team.comm))
            for each in (np.array(right, float, order="C"), solution)
        )
        matrix = keep(PETSc.Mat().createPython((sizes, sizes), OnArrays(right.shape, product), comm=team.comm))
        matrix.setUp()
        ksp = keep(PETSc.KSP().create(team.comm))
        ksp.setOperators(matrix)
        configure(ksp)
        pc = keep(ksp.getPC())
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(OnArrays(right.shape, precondition))
        with default_options({}):
            ksp.setFromOptions()
        stoppable_solve(team, ksp, source, unknown)
        return np.nan_to_num(solution, copy=False, posinf=0, neginf=0), int(ksp.getIterationNumber())


def user_options() -> dict[str, str]:
    return {name: value for name, value in PETSc.Options().getAll().items() if name != "no_signal_handler"}


@contextmanager
def default_options(defaults: dict[str, Any]) -> Iterator[None]:
    """Fill in PETSc options that have no Python setter, where the user has not set them."""
    options = PETSc.Options()
    added = [name for name in defaults if name not in options]
    for name in added:
        options[name] = defaults[name]
    try:
        with petsc_errors(InputError):
            yield
    finally:
        for name in added:
            del options[name]


@contextmanager
def petsc_errors(kind: type[VkshpcError]) -> Iterator[None]:
    """PETSc refuses an option, or a solver breaks down, on all ranks alike. Raise that as `kind`."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    except (PETSc.Error, SystemError) as raised:
        error = raised.__cause__ if isinstance(raised, SystemError) else raised  # slepc4py 3.26 wraps it.
        if getattr(error, "ierr", -1) < 0:
            raise  # An exception in one of our callbacks, perhaps on this rank alone.
        lines = (line.partition("] ")[2] for line in str(error).splitlines())
        reason = " ".join(line for line in lines if line and "() at " not in line and "http" not in line)
        raise kind(f"PETSc: {reason or error}") from None
    finally:
        PETSc.Sys.popErrorHandler()
