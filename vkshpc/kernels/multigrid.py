"""The parts of a multigrid cycle, and the whole of it for grids that one rank holds."""

from collections.abc import Sequence

import numpy as np

from .library import Array, call
from .pointwise import compiled


def restricted(fine: Array, parents: Array, size: int) -> Array:
    """The sums of the values that have each of `size` parents. The parents' numbers are flat, and of type intc."""
    if not compiled(fine):
        return np.bincount(parents, fine.ravel(), size).astype(fine.dtype, copy=False)
    call("gather_sums", fine.dtype, fine, parents, coarse := np.zeros(size, fine.dtype), fine.size)
    return coarse


def add_prolonged(fine: Array, parents: Array, coarse: Array) -> None:
    """Add its parent's value to each."""
    if compiled(fine, coarse):
        call("spread_sums", fine.dtype, fine, parents, coarse, fine.size)
    else:
        fine += coarse.take(parents).reshape(fine.shape)


def _strides(field: Array) -> list[int]:
    return [stride // field.itemsize for stride in field.strides]


def relax(x: Array, right: Array, shift: Array, faces: Array, inverse: Array, step: float) -> Array:
    """x + step inverse (right - A x) for A = shift - div(faces grad), or with a step of zero the residual.

    All have a margin of one site, where the result means nothing. `faces[axis]` lies between a site and the next.
    """
    strides, out = _strides(x), np.empty_like(x)
    out[0] = out[-1] = 0
    if compiled(x, right, shift, faces, inverse):
        call("relax", x.dtype, x, right, shift, faces, inverse, out, step, x.size, *(*strides, 0, 0)[:3])
        return out
    residual: Array = (right - shift * x).ravel()
    flat = x.ravel()
    for weights, stride in zip(faces.reshape(len(faces), -1), strides, strict=True):
        flow = weights[:-stride] * (flat[stride:] - flat[:-stride])
        residual[:-stride] += flow
        residual[stride:] -= flow
    residual = residual.reshape(x.shape)
    out[1:-1] = (x + x.dtype.type(step) * inverse * residual if step else residual)[1:-1]
    return out


class WholeCycle:
    """A cycle in one compiled call, since on small grids Python would take longer than the arithmetic.

    Each of `grids` is (shift, faces, inverse, parents), which are as for `relax` and `restricted`. For the last,
    `parents` lists the sites within the margins, and `matrix` is the inverse among those.
    """

    def __init__(self, grids: Sequence[Sequence[Array]], matrix: Array, steps: Array, periodic: bool) -> None:
        self._grids, self._room = grids, 3 * sum(shift.size for shift, *_ in grids)
        rows = [[*(each.ctypes.data for each in grid), grid[0].size, *_strides(grid[0]), 0, 0][:8] for grid in grids]
        self._before = np.array(rows, np.intp), len(grids) - 1, np.ascontiguousarray(matrix), len(matrix)
        self._after = steps, len(steps), periodic

    def __call__(self, right: Array) -> Array:
        work = np.empty(self._room, right.dtype)
        call("cycle", right.dtype, *self._before, right, work, *self._after)
        return work[right.size : 2 * right.size].reshape(right.shape)
