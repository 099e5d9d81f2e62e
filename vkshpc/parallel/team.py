"""The ranks that work on one job: their reductions, shared failures and resources."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before threads are limited)
from threadpoolctl import threadpool_limits

from ..errors import Cancelled, InputError, VkshpcError
from .backend import MPI, PETSc, check_launcher, launcher_size, start
from .memory import node_memory, process_memory

Value = TypeVar("Value")


@dataclass
class Work:
    """What this rank has computed and sent. Of PETSc's own solvers, only the iterations count."""

    flops: int = 0
    messages: int = 0
    bytes: int = 0
    reductions: int = 0
    iterations: int = 0  # of linear solves


class Halt(BaseException):
    """Ends long work early, on all ranks. Whoever set `Team.must_stop` catches it."""


class Team:
    """A context for collective work. Leaving it frees every MPI and PETSc object that it owns.

    A VkshpcError is known to all ranks and leaves as an exception. Any other exception may be
    this rank's alone, and the rest would wait for ever, so on several ranks it aborts the job.
    """

    def __init__(self, comm: Any = None, within: Team | None = None) -> None:
        """A team `within` another shares its accounts."""
        check_launcher()
        start(comm=comm)
        self.comm = (MPI.COMM_WORLD if comm is None else comm).Dup()
        self.rank: int = self.comm.rank
        self.size: int = self.comm.size
        #: The ranks that were started for the job, where this team is a part of them.
        self.started: int = self.size if within is None else within.started
        self.work: Work = Work() if within is None else within.work
        #: Collective. It takes news of the work in hand, and once it is true it stays so.
        self.must_stop: Callable[[str], bool] = lambda news: False
        self.cleanup = ExitStack()
        self.cleanup.callback(self.comm.Free)
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node: int = node.size
        node.Free()
        if within is None:
            self.cleanup.enter_context(threadpool_limits(self._blas_threads()))

    def __enter__(self) -> Team:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.abort_if_unshared(kind, error, trace)
        self.cleanup.close()

    def abort_if_unshared(self, kind: object, error: BaseException | None, trace: object) -> None:
        """An exit callback. It must run before any collective clean-up, such as closing a file."""
        shared = isinstance(error, VkshpcError | Cancelled)
        if self.size > 1 and isinstance(error, Exception | KeyboardInterrupt) and not shared:
            traceback.print_exception(error)
            sys.stderr.flush()
            self.comm.Abort(1)

    def _blas_threads(self) -> int:
        """One thread, or as many as the user asks for and this rank has cores for."""
        asked = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
        share = (os.cpu_count() or 1) // self.ranks_on_node
        if hasattr(os, "sched_getaffinity"):
            share = min(share, len(os.sched_getaffinity(0)))
        return max(1, min(int(asked) if asked.isdigit() else 1, share))

    def own(self, petsc_object: Value) -> Value:
        """Destroy a PETSc object with the team; garbage collection would only queue it."""
        self.cleanup.callback(petsc_object.destroy)  # type: ignore[attr-defined]
        return petsc_object

    def pulse(self, news: str = "") -> None:
        """Long loops call this on all ranks, so that they show progress and can be stopped."""
        if self.must_stop(news):
            raise Halt

    @contextmanager
    def unstoppable(self) -> Iterator[None]:
        """For work that must not be left half done."""
        self.must_stop, before = (lambda news: False), self.must_stop
        try:
            yield
        finally:
            self.must_stop = before

    def count_flops(self, flops: int) -> None:
        self.work.flops += flops
        PETSc.Log.logFlops(flops)

    def _reduce(self, values: Any, operation: Any) -> Any:
        total = np.array(values, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total, op=operation)
        self.work.reductions += 1
        return total[()]

    def sum(self, values: Any) -> Any:
        """The element-wise sum over ranks of a number or a small array."""
        return values if self.size == 1 else self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Any:
        return values if self.size == 1 else self._reduce(values, MPI.MAX)

    def agreed(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """Rank 0's value of a function of arguments that all ranks share.

        Unlike processors round differently, and so may pick other signs or bases for eigenvectors.
        """
        value: Any = function(*arguments) if self.rank == 0 else None
        shared: Value = value if self.size == 1 else self.comm.bcast(value)
        return shared

    def eigh(self, matrix: Any) -> tuple[Any, Any]:
        """Of a small Hermitian matrix that all ranks share. All get the same."""
        values, vectors = self.agreed(np.linalg.eigh, matrix)
        return values, vectors

    def collect(self, value: Value) -> list[Value]:
        """Every rank's small Python value, on every rank."""
        return list(self.comm.allgather(value))

    @contextmanager
    def together(self, failure: Callable[[Exception], VkshpcError]) -> Iterator[None]:
        """Run a step that may fail on some ranks only, and raise its first error on all of them.

        `failure` words an exception that is not a VkshpcError yet.
        """
        problem: VkshpcError | None = None
        try:
            yield
        except VkshpcError as error:
            problem = error
        except Exception as error:
            problem = failure(error)
        if self.max(int(problem is not None)):
            raise next(found for found in self.collect(problem) if found is not None)

    def on_root(self, action: Callable[[], Value], failure: Callable[[Exception], VkshpcError]) -> Value:
        """Run `action` on rank 0, and give all ranks its value or its error."""
        value = None
        with self.together(failure):
            if self.rank == 0:
                value = action()
        shared: Value = self.comm.bcast(value)
        return shared

    def alone(self, work: Callable[[Team], Value]) -> Value:
        """Give rank 0 long work with a team of its own, and all ranks its value or its error. The others sleep."""
        outcome: Any = None
        if self.rank == 0:
            try:
                with Team(MPI.COMM_SELF, within=self) as solo:
                    outcome = work(solo)
            except (VkshpcError, Cancelled) as error:
                outcome = error
        finished = self.comm.Ibarrier()
        while not finished.Test():
            with suppress(KeyboardInterrupt):  # Ctrl-C reaches rank 0 too, which decides.
                time.sleep(0.01)
        if isinstance(outcome := self.comm.bcast(outcome), BaseException):
            raise outcome
        shared: Value = outcome
        return shared

    def has_memory(self, bytes_per_rank: float) -> bool:
        """Whether all ranks can have so much."""
        return not self.max(int(bytes_per_rank > min(node_memory() / self.ranks_on_node, process_memory())))

    def require_memory(self, bytes_per_rank: float, purpose: str, advice: str = "Use fewer grid points") -> None:
        """Refuse work that cannot fit in the memory of the nodes."""
        needed, available = bytes_per_rank * self.ranks_on_node, -self.max(-node_memory())
        if self.max(float(needed)) > available:
            raise InputError(
                f"{purpose} needs about {bytes_per_rank * self.size / 1e9:.3g} GB of memory "
                f"({needed / 1e9:.3g} GB on this node, which has {available / 1e9:.3g} GB). "
                f"{advice} or more nodes."
            )
        if self.max(float(bytes_per_rank)) > (allowed := -self.max(-process_memory())):
            raise InputError(
                f"{purpose} needs about {bytes_per_rank / 1e9:.3g} GB of memory a rank, and a process is limited to "
                f"{allowed / 1e9:.3g} GB here (see ulimit). {advice}, or raise that limit."
            )


def on_one_rank(action: Callable[[], Value]) -> Value:
    """Run serial work once, also under a launcher. Without a launcher, MPI and PETSc are not needed."""
    if launcher_size() is None and "PMIX_RANK" not in os.environ:
        return action()
    with Team() as team:
        return team.on_root(action, lambda error: VkshpcError("".join(traceback.format_exception(error))))
