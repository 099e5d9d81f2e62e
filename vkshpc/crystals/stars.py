"""Fields with a crystal's symmetry. A star is a set of waves that its operations turn into each other."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from ..parallel.backend import Array
from ..space.waves import Waves
from .crystal import Operations

# Stacked fields are transformed about so many values at a time.
TRANSFORMED_VALUES = 2**21


class Stars:
    """Real functions, one or two for each star of the density's sphere, from the longest waves on.

    Their means are zero, and the mean of a product of two is one or zero. `matrix` has their amplitudes on the grid's
    flattened waves, and `squares` their squared wave numbers.
    """

    def __init__(self, waves: Waves, operations: Operations) -> None:
        self.waves, (rotations, translations) = waves, operations
        miller = waves.miller[waves.sphere & (waves.squares > 0)]
        leads = np.ones(len(miller), bool)
        for images in (sign * miller @ rotation for rotation in np.unique(rotations, axis=0) for sign in (1, -1)):
            leads &= waves.holds(images) & (waves.places(images) >= waves.places(miller))
        squares = waves.squares.ravel()[waves.places(miller[leads])]
        miller, squares = miller[leads][order := np.argsort(squares, kind="stable")], squares[order]
        images, phases = np.swapaxes(miller @ rotations, 0, 1), np.exp(2j * np.pi * miller @ translations.T)
        where = np.arange(len(miller)).repeat(len(rotations)), waves.places(images).ravel()
        shape = len(miller), waves.squares.size
        half = csr_matrix((phases.ravel(), where), shape)
        other = csr_matrix((phases.conj().ravel(), (where[0], waves.places(-images).ravel())), shape)
        self.matrix, kept = self._independent(half + other, 1j * (half - other), len(rotations))
        self.squares = squares[kept]

    @staticmethod
    def _independent(cosines: csr_matrix, sines: csr_matrix, order: int) -> tuple[csr_matrix, Array]:
        """If a star has its own opposite, the two are multiples of one function. If its phases cancel, they vanish."""
        from scipy.sparse import diags, vstack

        sizes = np.array([abs(each).power(2).sum(1).A1 for each in (cosines, sines)]).T
        parallel = abs(cosines.multiply(sines.conj()).sum(1).A1) ** 2 >= sizes.prod(1) / 2
        stars, kinds = np.nonzero((sizes > order / 2) & (~parallel[:, None] | (sizes.argmax(1)[:, None] == [0, 1])))
        return diags(sizes[stars, kinds] ** -0.5) @ vstack([cosines, sines]).tocsr()[stars + kinds * len(sizes)], stars

    def amplitudes(self, fields: Array, count: int | None = None) -> Array:
        """The means of a field, or of a stack of them, times the first `count` functions."""
        flat = self.waves.amplitudes(fields).reshape(*fields.shape[:-3], self.waves.squares.size)
        return np.asarray((self.matrix @ flat.conj().T).real[:count].T)

    def fields(self, amplitudes: Array) -> Array:
        """Sums of the first functions."""
        padded = np.zeros((len(self.squares), *amplitudes.shape[:-1]))
        padded[: amplitudes.shape[-1]] = amplitudes.T
        return self.waves.fields((self.matrix.T @ padded).T.reshape(*amplitudes.shape[:-1], *self.waves.grid.shape))

    def batches(self, rows: Array) -> Iterator[Array]:
        """The fields of many rows of amplitudes, a few at a time."""
        step = max(TRANSFORMED_VALUES // self.waves.squares.size, 1)
        return (self.fields(rows[first : first + step]) for first in range(0, len(rows), step))

    def symmetrised(self, field: Array) -> Array:
        """It keeps only the waves within the sphere."""
        return field.mean() + self.fields(self.amplitudes(field))

    def members(self, count: int) -> tuple[Array, Array]:
        """For each flattened wave, those of the first `count` functions that have it, and its amplitudes in them.

        There are one or two. The number `count` stands for none.
        """
        columns = self.matrix[:count].tocsc()
        sizes = np.diff(columns.indptr)
        held = np.arange(sizes.max()) < sizes[:, None]
        numbers, amplitudes = np.full(held.shape, count, np.int32), np.zeros(held.shape, np.complex64)
        numbers[held], amplitudes[held] = columns.indices, columns.data
        return numbers, amplitudes
