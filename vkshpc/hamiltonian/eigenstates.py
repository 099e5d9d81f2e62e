"""The lowest eigenstates of a Hamiltonian: orthonormal, and with no level left out."""

from contextlib import suppress
from functools import cached_property
from math import prod

import numpy as np
from scipy.linalg import eigh

from ..basis.algebra import squared
from ..basis.basis import Preconditioner
from ..errors import SolverError
from ..parallel.backend import Array, SLEPc, logged
from ..parallel.eigensolver import eigensolver, precondition, solved
from ..parallel.scramble import random_field
from ..parallel.shell import Linear, Shell, temporaries, user_options
from ..parallel.vectors import Field
from ..space.banded import as_dense
from ..space.polynomials import combine
from .hamiltonian import Hamiltonian
from .lobpcg import Refined, lobpcg

# Up to this many points LAPACK beats SLEPc's iterative solvers. On a dense line their preconditioner costs as much.
DIRECT_SIZE = 400
# Those of SLEPc's solvers that take a preconditioner.
PRECONDITIONED = ("lobpcg", "gd", "jd", "rqcg")
# The residual of the search for a level that was left out. Its energy is right to about the square of this.
SEARCH = 1e-4
# The number of empty levels that a direct solve keeps at hand.
SPARE = 16
MOST_REFINEMENTS = 400
NONE: Array = np.empty(0)


class Eigenproblem:
    """H within the range of `project`. States are fields, stacked as (count, *block). `density` is roughly theirs.

    A tolerance bounds |H c - E c|, but is never taken below the round-off of H. Small problems go to LAPACK, and those
    with a `project` to SLEPc. Others go to LOBPCG, and on to SLEPc if that stalls.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, potential: Array, project: Linear | None = None, density: Array | None = None
    ) -> None:
        self._hamiltonian, self._basis, self._layout = hamiltonian, hamiltonian.basis, hamiltonian.layout
        self._potential, self._project, self._density = potential, project, density
        self._ceiling = hamiltonian.kinetic_limit + self._layout.peak(abs(potential))
        self._restrict, self._asked = project or self._basis.project, user_options().get("eps_type")
        self._dense: tuple[Array, Array] = NONE, NONE

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return self._basis.preconditioner(self._potential, self._density)

    def _on_rows(self, rows: Array) -> Array:
        if self._project is None:
            return self._hamiltonian.on_rows(self._potential, rows)
        return self._basis.from_points(np.array([self._product(field) for field in self._basis.to_points(rows)]))

    def _product(self, field: Array) -> Array:
        """What is outside the basis or the range of `project` lies above all levels."""
        image = self._hamiltonian(self._potential - self._ceiling, self._basis.project(field))
        return (image if self._project is None else self._project(image)) + self._ceiling * field

    def _preconditioned(self, field: Array) -> Array:
        return self._basis.to_points(self.preconditioner(self._basis.from_points(field[None])))[0]

    def _direct(self, count: int) -> bool:
        if self._basis.size <= 8 * count or self._asked:
            return self._basis.size <= 8 * count or self._asked == "lapack"
        return prod(self._layout.shape) <= DIRECT_SIZE or self._hamiltonian.has_dense_line

    def _by_lapack(self, count: int) -> tuple[Array, Array]:
        team, size, line = self._layout.team, self._basis.size, self._hamiltonian.line
        if len(self._dense[0]) < count:
            own = self._basis.from_points(self._potential[None])
            first = sum(team.collect(own.size)[: team.rank])
            if line is not None:
                matrix = as_dense(line.matrix) + np.diag(self._layout.gather(self._potential))
            else:
                matrix = np.hstack(team.collect(self._on_rows(np.eye(size, own.size, -first, own.dtype)))).T
            energies, vectors = team.on_root(
                lambda: eigh(matrix, subset_by_index=(0, min(count + SPARE, size) - 1)),
                lambda error: SolverError(f"the eigenstates were not found: {error}"),
            )
            self._dense = energies, vectors.T[:, first : first + own.size]
        return self._dense[0][:count], self._basis.to_points(self._dense[1][:count].copy())

    def _smooth_noise(self, seed: int) -> Array:
        field = self._restrict(self._preconditioned(self._preconditioned(random_field(self._layout, seed))))
        return field / np.sqrt(self._layout.dot(field, field))

    def starts(self, count: int, guess: Array | None, first_seed: int = 0) -> Array:
        given = [] if guess is None else list(self._basis.project(guess[:count]))
        return np.array(given + [self._smooth_noise(first_seed + k) for k in range(len(given), count)])

    def refined(self, starts: Array, tolerance: float, most: int, known: Array = NONE) -> Refined:
        rows = self._basis.from_points(starts)
        fixed = self._basis.from_points(known) if len(known) else rows[:0]
        found = lobpcg(self._layout.team, self._on_rows, self.preconditioner, rows, fixed, tolerance, most)
        return found._replace(states=self._basis.to_points(found.states))

    def _iteratively(self, count: int, guess: Array | None, tolerance: float, known: Array) -> Array:
        """States orthogonal to the `known` ones."""
        starts = self.starts(count, guess, len(known))
        if self._project is None and (not self._asked or np.iscomplexobj(starts)):
            _, starts, converged = self.refined(starts, tolerance, MOST_REFINEMENTS, known)
            if converged or np.iscomplexobj(starts):  # SLEPc's scalars are real.
                return starts
        if self._project is not None and not self._asked:
            # Davidson's method takes a preconditioner, and so is far quicker. Krylov-Schur never stalls.
            with suppress(SolverError):
                return self._by_slepc("gd", starts, tolerance, known)
        return self._by_slepc(self._asked or "krylovschur", starts, tolerance, known)

    def _by_slepc(self, kind: str, starts: Array, tolerance: float, known: Array) -> Array:
        layout, count = self._layout, len(starts)
        with temporaries() as keep:
            solver = eigensolver(layout, self._product, SLEPc.EPS.Which.SMALLEST_REAL, count, keep)
            solver.setType("krylovschur" if self._asked else kind)
            solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
            solver.setTolerances(tolerance, 3000 + 500 * count)
            if solver.getType() == "gd":  # It would add random starts from outside the range, and then stall.
                solver.setGDInitialSize(count)
            if kind in PRECONDITIONED:
                precondition(solver, Shell(layout, lambda field: self._restrict(self._preconditioned(field))), keep)
            else:
                starts = np.array([sum(starts, 1e-3 * self._smooth_noise(999 + len(known)))])
            solver.setInitialSpace([keep(Field(layout)).assign(field) for field in starts])
            if len(known):
                solver.setDeflationSpace([keep(Field(layout)).assign(state) for state in known])
            return solved(layout, solver, count)[1]

    def _images(self, states: Array) -> Array:
        """H times states within the basis."""
        return self._basis.to_points(self._on_rows(self._basis.from_points(states)))

    def _checked(self, states: Array, tolerance: float) -> tuple[Array, Array]:
        """The orthonormal Ritz pairs of the states' span, if they are eigenstates."""
        layout, images = self._layout, self._images(states)
        rows = layout.flat(np.array([states, images])).conj()
        overlap, projected = layout.team.sum(rows @ layout.flat(states).T)
        if not np.isfinite(projected).all() or layout.team.agreed(np.linalg.eigvalsh, overlap)[0] < 1e-6:
            raise SolverError("the eigenstates are not independent; choose another -eps_type")
        energies, mixing = layout.team.agreed(eigh, projected, overlap)
        states = combine(mixing.T, states)
        misses = combine(mixing.T, images) - combine(np.diag(energies), states)
        if not (residual := np.sqrt(layout.total(squared(misses)).max())) < max(100 * tolerance, 1e-8):
            raise SolverError(
                f"the eigenstates have a residual of {residual:.1e}; choose an -eps_type, or lower -eps_tol"
            )
        return energies, states

    @logged("VksEigenstates")
    def some(self, count: int, guess: Array | None, tolerance: float) -> tuple[Array, Array]:
        """Low energies and their states. An iterative solver may have passed a level over; `following` tells."""
        tolerance = max(tolerance, 1e-14 * self._ceiling)
        if self._direct(count):
            return self._by_lapack(count)
        return self._checked(self._iteratively(count, guess, tolerance, NONE), tolerance)

    @logged("VksEigenstates")
    def following(self, states: Array, guess: Array | None = None, tolerance: float = SEARCH) -> tuple[float, Array]:
        """The lowest level besides `states`, roughly."""
        if len(states) == self._basis.size:
            return np.inf, 0 * states[0]
        if self._direct(len(states)):
            energies, found = self._by_lapack(len(states) + 1)
            return float(energies[-1]), found[-1]
        # A guess alone could have the wrong symmetry.
        start = None if guess is None else (guess + 0.1 * self._smooth_noise(len(states)))[None]
        (state,) = self._iteratively(1, start, tolerance, states)
        return self._layout.dot(state, self._images(state[None])), state

    def lowest(self, count: int, guess: Array | None = None, tolerance: float = 1e-11) -> tuple[Array, Array]:
        """One Krylov space holds one state of each level, so the search goes on until nothing lower is left."""
        tolerance = max(tolerance, 1e-14 * self._ceiling)
        energies, states = self.some(count, guess, tolerance)
        for _ in range(count + 1):
            energy, state = self.following(states)
            if energy > energies[count - 1] - max(100 * tolerance, 1e-9):
                return energies[:count], states[:count]
            more = self._iteratively(1, state[None], tolerance, states)
            energies, states = self._checked(np.concatenate([states, more]), tolerance)
        raise SolverError("the search keeps finding lower levels; choose another -eps_type")


def lowest_states(
    hamiltonian: Hamiltonian, potential: Array, count: int, project: Linear | None = None
) -> tuple[Array, Array]:
    return Eigenproblem(hamiltonian, potential, project).lowest(count)
