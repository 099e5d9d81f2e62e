"""The kinetic energy T, a sum of one matrix an axis."""

from functools import cache, cached_property, lru_cache
from math import prod
from typing import Any

import numpy as np

from ..kernels.flight import WholeFlight, flies_whole
from ..kernels.kinetic import KineticSum
from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..space.banded import Matrix, as_dense, reach_of
from ..space.space import Space
from .term import Hopping

# Smaller entries of a flight's matrix change it less than the splitting does.
LEAST_ENTRY = 1e-4


def _banded(matrix: Array) -> Array:
    """Its small entries move to the diagonal, so that the longest waves keep their phase."""
    small = matrix * (abs(matrix) < LEAST_ENTRY)
    return matrix - small + np.diag(small.sum(1))


class Kinetic:
    def __init__(self, space: Space) -> None:
        self._space, self._layout, grid = space, space.layout, space.grid
        self.matrices, self.diagonal = space.kinetic_matrices, space.kinetic_diagonal
        self._sums: dict[tuple[int | None, str], KineticSum] = {}
        # Along a split axis, a stencil needs only the planes beside the block. Any other form needs whole lines.
        split = list(space.layout.pencils)
        self._halos = {
            axis: space.layout.halo(axis, reach_of(self.matrices[axis])) for axis in split if grid.has_stencil
        }
        self._transposed = [axis for axis in split if axis not in self._halos]
        self._flights = lru_cache(4)(self._flight)

    @cached_property
    def width(self) -> float:
        if self._space.banded:
            return float(abs(self.matrix()).sum(1).max())
        return float(sum(self._space.team.agreed(np.linalg.eigvalsh, matrix)[-1] for matrix in self.matrices))

    def matrix(self) -> Matrix:
        (matrix,) = self.matrices
        return matrix

    def _sum(self, axis: int | None, dtype: Any) -> KineticSum:
        """Its term on the lines of one transposed axis, or with None its terms for all others, within the block."""
        if (key := (axis, np.dtype(dtype).char)) not in self._sums:
            layout = self._layout
            if axis is None:
                parts = enumerate(zip(self.matrices, layout.block, strict=True))
                own = [
                    None if k in self._transposed or not layout.local_size else each[at, at] for k, (each, at) in parts
                ]
                self._sums[key] = KineticSum(layout.local_shape, own, dtype)
            else:
                shape = prod(layout.local_shape[:axis]), layout.shape[axis], layout.pencils[axis].share
                self._sums[key] = KineticSum(shape, [None, self.matrices[axis], None], dtype)
        return self._sums[key]

    @cached_property
    def _flops(self) -> int:
        return sum(self._sum(axis, float).flops for axis in (None, *self._transposed))

    def __call__(self, fields: Array, potential: Array | None = None) -> Array:
        """T c, or (T + v) c in the same pass. Single precision stays so."""
        layout, dtype = self._layout, np.float32 if fields.dtype == np.float32 else float
        shared = potential is None or potential.shape == layout.local_shape
        fields = fields.astype(dtype, copy=False)
        arrivals = {axis: halo.begin(layout.parts(axis, fields)) for axis, halo in self._halos.items()}
        total = self._sum(None, dtype)(fields, potential if shared else None)
        if not shared:
            total += potential * fields
        for axis, halo in self._halos.items():
            edges = self._space.across_edges(axis, self.matrices[axis], halo, arrivals[axis]())
            layout.parts(axis, total).swapaxes(0, 1)[halo.edges] += edges
        for axis in self._transposed:
            total += layout.blocks(axis, self._sum(axis, dtype)(layout.lines(axis, fields)), fields.shape)
        layout.team.count_flops(self._flops * prod(fields.shape[: fields.ndim - len(layout.shape)]))
        return total

    def add(self, fields: Array, total: Array) -> Array:
        total += self(fields)
        return total

    def hopping(self, parts: Array, weights: Array) -> Hopping:
        """The parts are kept with their halos, or as whole lines, so a product moves only v and its image."""
        layout, held = self._layout, {}

        def product(axis: int | None, potential: Array, total: Array | None = None) -> Array:
            if (key := (axis, potential.dtype.char)) not in held:
                lines = parts if axis is None else layout.lines(axis, parts).reshape(len(parts), *potential.shape)
                held[key] = lines.astype(potential.dtype, copy=False)
            return self._sum(axis, potential.dtype).hopping(held[key], weights, potential, total)

        @cache
        def near_edges(axis: int, dtype: Any) -> tuple[Array, Array]:
            """The parts beside the block, and the weighted parts at its edges, as (planes, parts, before, after)."""
            halo, lines = self._halos[axis], layout.parts(axis, parts.astype(dtype, copy=False))
            shape = len(parts), len(lines) // len(parts), lines.shape[2]
            beside, edges = (
                each.reshape(len(each), *shape) for each in (halo(lines), lines.swapaxes(0, 1)[halo.edges])
            )
            return beside, edges * weights.astype(dtype)[:, None, None]

        def add(potential: Array, total: Array) -> None:
            near = {axis: near_edges(axis, potential.dtype) for axis in self._halos}
            arrivals = {axis: halo.begin(layout.parts(axis, potential)) for axis, halo in self._halos.items()}
            product(None, potential, total)
            for axis, halo in self._halos.items():
                beside, edges = near[axis]
                moved = beside * arrivals[axis]()[:, None]
                hops = self._space.across_edges(axis, self.matrices[axis], halo, moved)
                layout.parts(axis, total).swapaxes(0, 1)[halo.edges] += np.einsum("ejba,ejba->eba", edges, hops)
            for axis in self._transposed:
                total += layout.blocks(axis, product(axis, layout.lines(axis, potential)), total.shape)
            layout.team.count_flops(self._flops * len(weights))

        return add

    @cached_property
    def _waves(self) -> list[tuple[Array, Array]]:
        return [self._space.team.eigh(as_dense(matrix)) for matrix in self.matrices]

    def flight(self, duration: float) -> Linear:
        return self._flights(duration)

    def _flight(self, duration: float) -> Linear:
        """A product of one matrix an axis. With a stencil these are nearly banded, which saves work."""
        space = self._space
        matrices = [_banded((states * np.exp(-1j * duration * levels)) @ states.T) for levels, states in self._waves]
        if not space.layout.pencils and flies_whole(space.layout.shape):
            return WholeFlight(matrices)
        factors = [[np.array(part, np.float32) for part in (each.real, -each.imag)] for each in matrices]
        signs = np.array([1, -1], np.float32).reshape(2, *[1] * space.dimension)

        def fly(orbitals: Array) -> Array:
            for axis, (cosine, sine) in enumerate(factors):
                orbitals = space.along(axis, sine, signs * orbitals[:, ::-1], space.along(axis, cosine, orbitals))
            return orbitals

        return fly
