"""Fields and orbitals in distributed PETSc vectors."""

import weakref
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.library import empty
from .backend import Array, PETSc
from .layout import Layout


def largest_index() -> int:
    """PETSc's, which bounds the length of a vector. The usual builds have 32 bits."""
    return int(np.iinfo(PETSc.IntType).max)


def require_indices(entries: int, purpose: str) -> None:
    """Refuse a vector whose entries PETSc cannot number."""
    if entries > largest_index():
        raise InputError(
            f"{purpose} needs {entries:.3g} entries in one vector, and this PETSc can number {largest_index():.3g}. "
            "Use fewer grid points, or a PETSc configured with --with-64-bit-indices"
        )


class Field:
    """Stacked fields in one distributed PETSc vector, `vec`, whose local part is the array `values`."""

    def __init__(self, layout: Layout, stack: tuple[int, ...] = (), values: Array | None = None) -> None:
        require_indices(prod(stack + layout.shape), "a solver's vector")
        self.values: Array = np.zeros(stack + layout.local_shape) if values is None else values
        self.vec = PETSc.Vec().createWithArray(self.values, layout.sizes(prod(stack)), comm=layout.team.comm)

    def assign(self, values: Array | float) -> Any:
        """Set the values through PETSc, which then drops the norms it has cached, and return `vec`."""
        with self.vec as flat:
            flat.reshape(self.values.shape)[...] = values
        return self.vec

    def destroy(self) -> None:
        self.vec.destroy()


class OrbitalVectors:
    """The storage of all orbitals on a layout, which the kernels write into.

    A set of orbitals (N, 2, *block) takes as few vectors as PETSc's indices allow. It is lent as an array, and is used
    again once nothing refers to that array. So a step makes no vectors, and overwrites none that a state still holds.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        #: For each number of orbitals: the sets, each with its storage, its vectors and a reference to its last loan.
        self.sets: dict[int, list[tuple[Array, list[Field], Callable[[], Array | None]]]] = {}

    def _made(self, count: int) -> tuple[Array, list[Field]]:
        layout, step = self._layout, max(largest_index() // (2 * prod(self._layout.shape)), 1)
        storage = empty((count, 2, *layout.local_shape))
        parts = (storage[first : first + step] for first in range(0, count, step))
        return storage, [layout.team.own(Field(layout, part.shape[:2], part)) for part in parts]

    def lend(self, count: int) -> Array:
        """Collective, since ranks need not drop their references at the same time."""
        sets = self.sets.setdefault(count, [])
        free = int(np.argmin(self._layout.team.max([int(loan() is not None) for *_, loan in sets] + [0])))
        storage, fields = sets[free][:2] if free < len(sets) else self._made(count)
        for field in fields:
            field.vec.stateIncrease()
        # Views of an array that was made from a buffer refer to that array, and not to the buffer's owner.
        loan = np.frombuffer(storage.ravel().data)
        sets[free : free + 1] = [(storage, fields, weakref.ref(loan))]
        return loan.reshape(storage.shape)


class Permutation:
    """Reorders the axes of a field, as numpy.transpose does. Swapped axes must be equally long."""

    def __init__(self, layout: Layout, order: Sequence[int]) -> None:
        own, indices = layout.team.own, layout.indices()
        self._source, self._target = own(Field(layout)), own(Field(layout))
        numbers = layout.numbering([indices[k] for k in np.argsort(order)])
        origins = PETSc.IS().createGeneral(numbers.ravel(), comm=layout.team.comm)
        self._scatter = own(PETSc.Scatter().create(self._source.vec, origins, self._target.vec, None))
        origins.destroy()

    def __call__(self, field: Array) -> Array:
        """The reordered field, valid until the next call."""
        self._scatter.scatter(self._source.assign(field), self._target.vec)
        return self._target.values
