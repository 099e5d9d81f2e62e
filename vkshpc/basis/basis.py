"""What a basis provides. Every algorithm is written against this, and never asks which basis it has.

An orbital has two forms. As a field it is its amplitudes at this rank's points, which are its values times the roots of
the points' weights. So sums over points are integrals, and a density counts the electrons at each point. As a row it is
this rank's share of its coefficients in the basis, which is orthonormal. The two are both real or both complex.
"""

from abc import ABC, abstractmethod
from math import prod
from typing import Protocol

import numpy as np

from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.banded import Matrix
from ..space.space import Space
from .algebra import from_complex, to_complex
from .term import KineticTerm

# The lowest excitation of a molecule or a solid, roughly, in Hartree. It keeps a preconditioner positive.
GAP = 0.5


class Preconditioner(Protocol):
    """A simple stand-in, A, for a Hamiltonian less its lowest levels."""

    def __call__(self, rows: Array) -> Array:
        """A^-1 times the rows."""

    def stiffness(self, states: Array, occupations: Array, regulariser: Linear) -> Linear:
        """A, as these states show it to a potential: their density changes by about -2 n A^-1 v.

        For waves of v that the states do not answer, it is one over the `regulariser` of their kinetic energies.
        """


class Basis(ABC):
    """`size` counts its functions, and `kinetic_limit` is their largest kinetic energy.

    `weights` are the volumes that the points of its `space` stand for.
    """

    #: Whether it holds every field. Only then do a factor and a phase keep an orbital within it, so that the density's
    #: acceleration is q + K v, and every wave of the potential shows in the density.
    complete = False
    space: Space
    size: int
    kinetic_limit: float
    weights: Array | float
    #: T on fields. The Hamiltonian projects its result on the basis.
    kinetic: KineticTerm

    @abstractmethod
    def to_points(self, rows: Array) -> Array: ...

    @abstractmethod
    def from_points(self, fields: Array) -> Array:
        """The adjoint of `to_points`, for a stack of fields."""

    @abstractmethod
    def product(self, potential: Array, rows: Array, fields: Array, add: Linear) -> Array:
        """(T + v) times orbitals that are given in both forms, as rows. `add` adds the other terms to a field."""

    @abstractmethod
    def preconditioner(self, potential: Array, density: Array | None) -> Preconditioner:
        """For T + v. `density` is roughly that of the states that are sought."""

    def flight(self, duration: float) -> Linear:
        """exp(-i T duration) within the basis, for orbitals in single precision."""
        return self.kinetic.flight(duration)

    def confined(self, matrix: Matrix) -> Matrix:
        """A matrix among the points of a line, as it acts within a complete basis."""
        return matrix

    def project(self, fields: Array) -> Array:
        """The part of any fields that the basis holds."""
        shape = self.space.layout.local_shape
        stacked = fields.reshape(prod(fields.shape[: -len(shape)]), *shape)
        return self.to_points(self.from_points(stacked)).reshape(fields.shape)

    def amplitudes(self, values: Array) -> Array:
        """Orbitals (N, 2, *block), from the complex values that files hold."""
        return from_complex(values) * np.sqrt(self.weights)

    def values(self, amplitudes: Array) -> Array:
        return to_complex(amplitudes) / np.sqrt(self.weights)
