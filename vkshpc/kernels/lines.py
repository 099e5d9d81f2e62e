"""A square matrix times the lines of an array."""

from typing import Any

import numpy as np

from .library import Array, call, empty, lanes

# Beyond this length, BLAS makes better use of the cache.
LONGEST = 192


def multiply(matrix: Any, lines: Array, add_to: Array | None = None) -> Array:
    """For lines (before, length, after). `add_to` is contiguous. A long matrix may be sparse."""
    before, length, after = lines.shape
    assert add_to is None or (add_to.dtype == lines.dtype and add_to.size == lines.size)
    if length <= LONGEST and lines.size >= 4096 and (length if after == 1 else after) >= lanes(lines.dtype):
        out = empty(lines.shape, lines.dtype) if add_to is None else add_to
        given = np.ascontiguousarray(matrix.T if after == 1 else matrix, lines.dtype)
        call(
            "multiply", lines.dtype, given, np.ascontiguousarray(lines), out, before, length, after, add_to is not None
        )
        return out
    if isinstance(matrix, np.ndarray):
        product = (lines[:, :, 0] @ matrix.T)[:, :, None] if after == 1 else matrix @ lines
    else:
        columns = matrix @ lines.swapaxes(0, 1).reshape(length, before * after)
        product = np.ascontiguousarray(columns.reshape(length, before, after).swapaxes(0, 1))
    if add_to is None:
        return np.asarray(product, lines.dtype)
    add_to += product.reshape(add_to.shape)
    return add_to
