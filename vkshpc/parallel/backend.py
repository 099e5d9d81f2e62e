"""MPI, PETSc and SLEPc, started on first use so that importing vkshpc has no side effect."""

import os
import sys
from collections.abc import Callable, Sequence
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[Any]
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
INSTALL_HELP = (
    "Run `make setup` in a vkshpc checkout. By hand, on Debian: `apt-get install python3-petsc4py "
    "python3-slepc4py python3-mpi4py libslepc-real-dev openmpi-bin`, then a venv from "
    "`/usr/bin/python3 -m venv --system-site-packages`. Elsewhere: `conda install -c conda-forge "
    "petsc4py slepc4py`, your cluster's modules, or `pip install petsc4py slepc4py` (builds from source)."
)


class _OnFirstUse:
    """Stands for a module whose import starts MPI."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        try:
            module = import_module(self._name)
        except (ImportError, RuntimeError) as error:
            raise InputError(f"{self._name} cannot be imported ({error}). {INSTALL_HELP}") from None
        value = getattr(module, attribute)
        setattr(self, attribute, value)
        return value


MPI: Any = _OnFirstUse("mpi4py.MPI")
PETSc: Any = _OnFirstUse("petsc4py.PETSc")
SLEPc: Any = _OnFirstUse("slepc4py.SLEPc")


def start(options: Sequence[str] = (), comm: Any = None) -> None:
    """Initialise PETSc with `options`, unless the program has done so already."""
    world = MPI.COMM_WORLD
    if "petsc4py.PETSc" not in sys.modules:
        # Initialisation is collective, and ranks outside `comm` may never get here.
        partial = comm is not None and comm.size < world.size
        try:
            import_module("petsc4py").init(
                ["vkshpc", "-no_signal_handler", *options], comm=MPI.COMM_SELF if partial else world
            )
        except ImportError as error:
            raise InputError(f"petsc4py cannot be imported ({error}). {INSTALL_HELP}") from None
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"this PETSc has {np.dtype(PETSc.ScalarType)} scalars, and vkshpc needs real double precision. "
            "Point PETSC_DIR and SLEPC_DIR at a build configured with --with-scalar-type=real."
        )


def _typed_in_slurm_shell() -> bool:
    """`srun --pty bash` gives its first task a terminal, whose variables each command typed there inherits."""
    variables = os.environ
    first = "SLURM_PTY_PORT" in variables and variables.get("SLURM_PROCID", "0") == "0"
    return first and variables.get("SLURM_TASK_PID") != str(os.getpid())


def _launcher_variables() -> tuple[str, str] | None:
    found = next(((size, rank) for size, rank in LAUNCHERS if os.environ.get(size, "").isdigit()), None)
    # Slurm's PMI plugin sets PMI_SIZE too. An mpiexec started from that shell leaves a mark of its own.
    relaunched = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"))
    return None if _typed_in_slurm_shell() and not relaunched else found


def launcher_size() -> int | None:
    """The number of processes that mpiexec or srun started, known without starting MPI."""
    return None if (names := _launcher_variables()) is None else int(os.environ[names[0]])


def launcher_rank() -> int:
    if (names := _launcher_variables()) is not None:
        return int(os.environ.get(names[1], 0))
    return int(os.environ.get("PMIX_RANK", 0))


def check_launcher() -> None:
    """Refuse to be one of several copies that MPI cannot join, since all would write the same file."""
    if (size := launcher_size() or 1) > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {size} processes, but MPI sees only one, so they would run as separate copies. "
            f"Use the mpiexec of {mpi_version()}, which mpi4py was built with."
        )


def mpi_version() -> str:
    return " ".join(MPI.Get_library_version().replace("\0", "").splitlines()[0].split(",")[0].split())


@cache
def _event(name: str) -> Any:
    return PETSc.Log.Event(name)


def logged(name: str) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """Show a function's calls as the event `name` in PETSc's -log_view."""

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        @wraps(function)
        def timed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
            with _event(name):
                return function(*arguments, **keywords)

        return timed

    return decorate
