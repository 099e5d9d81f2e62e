"""How a field of any dimension is spread over a Cartesian grid of ranks."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from .backend import Array, PETSc
from .halo import Halo
from .pencil import Pencil, even_split
from .team import Team

Block = tuple[slice, ...]

# Stacked fields are worked on in batches of about this many values, which stay in the cache.
BATCH_VALUES = 2**17
# That of the usual nine-point stencil.
USUAL_REACH = 4


def process_grid(shape: Sequence[int], ranks: int) -> tuple[int, ...]:
    """Ranks along each axis. At most the first two are split, and beyond 1D never the last."""
    if len(shape) < 3:
        return (ranks, 1)[: len(shape)]

    def cost(first: int) -> tuple[float, int]:
        second = ranks // first
        largest_block = -(-shape[0] // first) * -(-shape[1] // second)
        transposes = (first > 1) + (second > 1)
        return largest_block * (1 + 0.15 * transposes), first + second

    first = min((count for count in range(ranks, 0, -1) if ranks % count == 0), key=cost)
    return (first, ranks // first) + (1,) * (len(shape) - 2)


def padded_block(shape: Sequence[int], grid: Sequence[int]) -> int:
    """The points of the largest block and its halo."""
    return prod(-(-size // count) + USUAL_REACH * min(count - 1, 2) for size, count in zip(shape, grid, strict=True))


def compact_grid(shape: Sequence[int], ranks: int) -> tuple[int, ...]:
    """Ranks along any of the axes, such that a block and its halo are least. For work that needs no whole lines."""
    divisors = [count for count in range(ranks, 0, -1) if ranks % count == 0]
    grids = (each for each in product(divisors, repeat=len(shape)) if prod(each) == ranks)
    return min(grids, key=partial(padded_block, shape))


class Layout:
    """Each rank holds one block of every field, as a C-ordered array that may be empty.

    Leading array axes stack fields. PETSc vectors number the points block by block in rank order.
    """

    def __init__(self, team: Team, shape: Sequence[int], compact: bool = False) -> None:
        self.team, self.shape, self._halos = team, tuple(shape), dict[tuple[int, int], Halo]()
        self.process_grid = (compact_grid if compact else process_grid)(shape, team.size)
        self.bounds = [even_split(*pair) for pair in zip(shape, self.process_grid, strict=True)]
        self.block = self.block_of(team.rank)
        self.local_shape = tuple(part.stop - part.start for part in self.block)
        self.local_size = prod(self.local_shape)
        self.largest_block = prod(int(bounds[1]) for bounds in self.bounds)
        self.pencils = {axis: self._pencil(axis) for axis, count in enumerate(self.process_grid) if count > 1}

    def block_of(self, rank: int) -> Block:
        place = np.unravel_index(rank, self.process_grid)
        return tuple(slice(int(b[k]), int(b[k + 1])) for b, k in zip(self.bounds, place, strict=True))

    def _pencil(self, axis: int) -> Pencil:
        place = list(np.unravel_index(self.team.rank, self.process_grid))
        position, place[axis] = int(place[axis]), np.intp(0)
        comm = self.team.comm.Split(int(np.ravel_multi_index(place, self.process_grid)), position)
        self.team.cleanup.callback(comm.Free)
        return Pencil(self.team, comm, self.bounds[axis], prod(self.local_shape[axis + 1 :]))

    def halo(self, axis: int, reach: int) -> Halo:
        """Along a split axis."""
        if (axis, reach) not in self._halos:
            self._halos[axis, reach] = Halo(self.team, self.pencils[axis].comm, self.bounds[axis], reach)
        return self._halos[axis, reach]

    def parts(self, axis: int, fields: Array) -> Array:
        """Stacked fields as this rank's parts of the lines along `axis`, shaped (before, part, after)."""
        before = prod(fields.shape[: fields.ndim - len(self.shape) + axis])
        return fields.reshape(before, self.local_shape[axis], prod(self.local_shape[axis + 1 :]))

    @cached_property
    def places(self) -> Array:
        """The number of each of this rank's sites in the whole grid, in C order."""
        return np.asarray(np.ravel_multi_index(self.indices(), self.shape), np.int64)

    def lines(self, axis: int, fields: Array) -> Array:
        """Stacked fields as whole lines along `axis`, shaped (before, length, after)."""
        parts = self.parts(axis, fields)
        return self.pencils[axis].to_lines(fields, len(parts)) if axis in self.pencils else parts

    def blocks(self, axis: int, lines: Array, shape: tuple[int, ...]) -> Array:
        """The inverse of `lines`."""
        return self.pencils[axis].to_blocks(lines, shape) if axis in self.pencils else lines.reshape(shape)

    def batches(self, count: int, fields_each: int = 1) -> Iterator[slice]:
        """Cache-sized ranges of `count` items, the same on all ranks."""
        step = max(1, BATCH_VALUES // (self.largest_block * fields_each))
        return (slice(first, min(first + step, count)) for first in range(0, count, step))

    def flat(self, fields: Array) -> Array:
        """Stacked fields with the grid's axes as one; unlike reshape(-1), safe for empty blocks."""
        return fields.reshape(*fields.shape[: fields.ndim - len(self.shape)], self.local_size)

    def total(self, fields: Array) -> Any:
        """The sum of each field over the whole grid."""
        return self.team.sum(self.flat(fields).sum(-1))

    def dot(self, first: Array, second: Array) -> float:
        return float(self.team.sum(np.vdot(first, second).real))

    def peak(self, field: Array) -> float:
        return float(self.team.max(field.max(initial=-np.inf)))

    def peak_index(self, field: Array) -> tuple[int, ...]:
        """The grid index of the largest value; the first in C order, if several tie."""
        best: tuple[float, tuple[int, ...]] = (np.inf, ())
        if field.size:
            local = np.unravel_index(field.argmax(), field.shape)
            best = -float(field[local]), tuple(int(k) + part.start for k, part in zip(local, self.block, strict=True))
        return min(self.team.collect(best), key=lambda found: (not found[1], found))[1]

    def indices(self) -> tuple[Array, ...]:
        """The grid indices of this block, one broadcastable array an axis."""
        return np.ix_(*(np.arange(part.start, part.stop) for part in self.block))

    def pick(self, fields: Array, indices: Sequence[Any]) -> Array:
        """The values of stacked fields at a few grid points, on every rank."""
        local = np.array([np.atleast_1d(k) - part.start for k, part in zip(indices, self.block, strict=True)])
        mine = ((local >= 0) & (local < np.array(self.local_shape)[:, None])).all(0)
        values = np.zeros(fields.shape[: fields.ndim - len(self.shape)] + mine.shape)
        where: Any = (..., *local[:, mine])
        values[..., mine] = fields[where]
        return self.team.sum(values)

    def gather(self, fields: Array) -> Array:
        """Whole fields on every rank: for 1D, and for results that a caller wants as arrays."""
        if self.team.size == 1:
            return fields
        whole: Any = np.empty(fields.shape[: fields.ndim - len(self.shape)] + self.shape, fields.dtype)
        for rank, block in enumerate(self.team.collect(fields)):
            whole[(..., *self.block_of(rank))] = block
        return whole

    def numbering(self, indices: Sequence[Array]) -> Array:
        """The positions of grid points in a PETSc vector."""
        number: Any = 0
        within: Any = 0
        slab: Any = 1
        for axis, (bounds, index) in enumerate(zip(self.bounds, indices, strict=True)):
            owner = np.searchsorted(bounds, index, side="right") - 1
            width = bounds[owner + 1] - bounds[owner]
            number = number + slab * bounds[owner] * prod(self.shape[axis + 1 :])
            within, slab = within * width + index - bounds[owner], slab * width
        return np.asarray(number + within, dtype=PETSc.IntType)

    def sizes(self, fields: int = 1) -> tuple[int, int]:
        """The local and global length of a PETSc vector of stacked fields."""
        return fields * self.local_size, fields * prod(self.shape)
