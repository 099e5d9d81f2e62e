"""What a term of the Hamiltonian provides. It acts on orbitals at the points of a space."""

from collections.abc import Callable
from typing import Protocol

from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.banded import Matrix

# Takes a potential, and adds to the field that is its second argument.
Hopping = Callable[[Array, Array], None]


class Flying(Protocol):
    """Any term X that does not change in time, Hermitian or not."""

    @property
    def width(self) -> float:
        """The range of its spectrum, zero included."""

    def add(self, fields: Array, total: Array) -> Array:
        """Add X times the stacked fields to the contiguous `total`, and return that."""

    def flight(self, duration: float) -> Linear:
        """exp(-i X duration) for orbitals in single precision. It may overwrite them."""


class Term(Flying, Protocol):
    """A real, symmetric term."""

    @property
    def diagonal(self) -> Array | float: ...

    def matrix(self) -> Matrix:
        """Whole, on a 1D grid."""

    def hopping(self, parts: Array, weights: Array) -> Hopping:
        """sum_j weight_j part_j X (part_j v), which is its share in the force-balance operator."""


class RowTerm(Protocol):
    """A Hermitian term that is at home among the basis's coefficients. Only eigenstates are found with such terms."""

    @property
    def width(self) -> float: ...

    @property
    def diagonal(self) -> Array:
        """In the basis."""

    def on_rows(self, rows: Array) -> Array: ...


class KineticTerm(Term, Protocol):
    def __call__(self, fields: Array, potential: Array | None = None) -> Array:
        """T c, or (T + v) c in the same pass."""
