"""A multigrid cycle for -div(n grad), whose coarser grids merge the sites in pairs along each axis.

It needs about as many iterations as algebraic multigrid, but a cycle costs a fraction, and setting it up next to
nothing. The grids are distributed as the finest is, until one is small enough for every rank to hold it whole.
"""

from __future__ import annotations

from functools import cache
from math import prod
from typing import Any

import numpy as np

from ...kernels.multigrid import WholeCycle, add_prolonged, relax, restricted
from ...kernels.pointwise import compiled
from ...parallel.backend import Array, logged
from ...parallel.layout import Layout
from ...parallel.margins import fill_margins
from ...space.space import Space

COARSEST = 150
# A constant over merged sites is stiffer than the smooth function that it stands for.
SOFTER = 0.6
# The smoother's steps, before and after each coarser grid.
SWEEPS = 3


@cache
def _chebyshev_steps(dimension: int) -> Array:
    """They damp the waves that a coarser grid cannot hold. Their scaled eigenvalues are from 1 / dimension to 2."""
    low = 1 / dimension
    return 2 / (2 + low + (2 - low) * np.cos(np.pi * (np.arange(SWEEPS) + 0.5) / SWEEPS))


def suits_cycle(layout: Layout) -> bool:
    return all(np.greater_equal(layout.shape, layout.process_grid))


class _Grid:
    """One grid and all coarser ones. `shift` and `faces` have margins, as in `relax`.

    `sizes` has, for each axis, the lengths of the blocks along it. Without a `layout` there is one block.
    """

    def __init__(self, sizes: list[Array], shift: Array, faces: Array, periodic: bool, layout: Layout | None) -> None:
        shape = tuple(int(each.sum()) for each in sizes)
        self._periodic, self._layout, self._inside = periodic, layout, (slice(1, -1),) * len(shape)
        for each in faces:
            fill_margins(each, periodic, layout)
        diagonal = shift + sum(each + np.roll(each, 1, axis) for axis, each in enumerate(faces))
        self._arrays = {"d": (shift, faces, np.pad(1 / diagonal[self._inside], 1))}
        self._arrays["f"] = tuple(each.astype(np.float32) for each in self._arrays["d"])  # type: ignore[assignment]
        self._coarser: _Grid | None = None
        self._wholes: dict[str, WholeCycle] = {}
        if layout is None and prod(shape) <= COARSEST:
            self._inverse = self._dense_inverse(shape, shift, faces)
            self._parents = np.arange(shift.size, dtype=np.intc).reshape(shift.shape)[self._inside].ravel()
            return
        # The coarser grid is gathered once it is less work than a block of the finest, or the blocks cannot shrink.
        halves, coarse = [(each + 1) // 2 for each in sizes], [(size + 1) // 2 for size in shape]
        self._gathers = layout is not None and (
            prod(coarse) <= max(layout.largest_block // 2, COARSEST) or max(each.max() for each in sizes) == 1
        )
        # Sites are merged in pairs within this block, or within the whole grid if that is gathered.
        own = extent = shift[self._inside].shape
        starts = [0] * len(shape)
        if layout is not None and self._gathers:
            place = np.unravel_index(layout.team.rank, layout.process_grid)
            starts = [each[:k].sum() for each, k in zip(sizes, place, strict=True)]
            halves, extent = [np.array([size]) for size in coarse], shape
        indices = np.ix_(*(start + np.arange(size) for start, size in zip(starts, own, strict=True)))
        self._coarse_shape = tuple((size + 1) // 2 + 2 for size in extent)
        # The margin maps to a corner, which nothing reads.
        parents = np.ravel_multi_index([k // 2 + 1 for k in indices], self._coarse_shape)
        self._parents = np.pad(parents.astype(np.intc), 1).ravel()
        merged = []
        for each, k, size, whole, half in zip(faces, indices, extent, shape, map(sum, halves), strict=True):
            between = np.pad(np.broadcast_to((k % 2 == 1) | (k == size - 1), own), 1) & (half > 1)
            merged.append((SOFTER if half < whole else 1) * self._restricted(each * between))
        self._coarser = _Grid(
            halves, self._restricted(shift), np.array(merged), periodic, None if self._gathers else layout
        )

    def _dense_inverse(self, shape: tuple[int, ...], shift: Array, faces: Array) -> Array:
        numbers, matrix = np.arange(prod(shape)).reshape(shape), np.zeros((prod(shape),) * 2)
        for axis, each in enumerate(faces):
            matrix[numbers, np.roll(numbers, -1, axis)] -= each[self._inside]
        matrix = matrix + matrix.T
        np.fill_diagonal(matrix, matrix.diagonal() - matrix.sum(1) + shift[self._inside].ravel())
        scale = np.outer(root := matrix.diagonal() ** -0.5, root)
        return np.linalg.inv(matrix * scale) * scale

    def _restricted(self, padded: Array) -> Array:
        sums = restricted(padded, self._parents, prod(self._coarse_shape))
        sums[0] = 0
        sums = sums.reshape(self._coarse_shape)
        return np.asarray(self._layout.team.sum(sums)) if self._layout is not None and self._gathers else sums

    def _relaxed(self, x: Array, right: Array, steps: Any) -> Array:
        for step in steps:
            x = relax(fill_margins(x, self._periodic, self._layout), right, *self._arrays[x.dtype.char], step)
        return x

    def _whole(self, kind: str) -> WholeCycle:
        if kind not in self._wholes:
            grids = [self]
            while (coarser := grids[-1]._coarser) is not None:
                grids.append(coarser)
            arrays, steps = (
                [(*each._arrays[kind], each._parents) for each in grids],
                _chebyshev_steps(len(self._inside)),
            )
            self._wholes[kind] = WholeCycle(arrays, grids[-1]._inverse, steps, self._periodic)
        return self._wholes[kind]

    def solve(self, right: Array) -> Array:
        if (self._layout is None or self._layout.team.size == 1) and compiled(right):
            return self._whole(right.dtype.char)(right)
        if self._coarser is None:
            x = np.zeros_like(right)
            x[self._inside].flat[:] = self._inverse @ right[self._inside].ravel()
            return x
        steps = _chebyshev_steps(right.ndim)
        x = self._relaxed(right.dtype.type(steps[0]) * self._arrays[right.dtype.char][2] * right, right, steps[1:])
        add_prolonged(x, self._parents, self._coarser.solve(self._restricted(self._relaxed(x, right, [0.0]))))
        return self._relaxed(x, right, steps)


class Cycle:
    """About the inverse of -div(`level` grad), with the geometric mean of `level` on each face. It is symmetric."""

    @logged("VksAssemble")
    def __init__(self, space: Space, level: Array) -> None:
        grid, layout, periodic = space.grid, space.layout, space.grid.periodic
        own = np.pad(np.sqrt(level), 1)
        around = fill_margins(own.copy(), periodic, layout)
        faces = np.array([own * np.roll(around, -1, axis) / step**2 for axis, step in enumerate(grid.spacings)])
        # A small shift lifts the constant mode.
        shift = 0.01 * own**2 / max(np.ptp(axis) for axis in grid.axes) ** 2
        self._finest = _Grid([np.diff(each) for each in layout.bounds], shift, faces, periodic, layout)

    @logged("VksCycle")
    def __call__(self, field: Array, dtype: Any = float) -> Array:
        padded, inside = np.zeros(np.add(field.shape, 2), dtype), (slice(1, -1),) * field.ndim
        padded[inside] = field
        return self._finest.solve(padded)[inside]
