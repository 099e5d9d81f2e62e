"""exp(-i H t) on a whole line, by its Taylor series."""

import ctypes
from itertools import count
from typing import Any

import numpy as np

from .library import Array, call, lanes

# A series stops at a term of this norm. The next, which is left out, is at round-off.
LAST_TERM = 1e-14
# The compiled loop reads and writes up to this many numbers past the end of a line.
PADDING = 32
DOUBLE = np.dtype(float)


class _Description(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_long) for name in ("size", "stride", "reach")),
        *((name, ctypes.c_void_p) for name in ("entries", "absorber")),
    )


class LineSeries:
    """For H = `matrix` + v - i `absorber`. The matrix is symmetric. A sparse one must be a Toeplitz matrix."""

    def __init__(self, matrix: Any, absorber: Array) -> None:
        self._matrix, self._absorber, size = matrix, np.ascontiguousarray(absorber, float), len(absorber)
        if isinstance(matrix, np.ndarray) and not np.array_equal(matrix[1:, 1:], matrix[:-1, :-1]):
            self._entries, first, stride, reach = np.pad(matrix, ((0, 0), (0, PADDING))), 0, size + PADDING, size
        else:
            row = matrix @ np.eye(1, size)[0]
            self._entries = np.concatenate([row[:0:-1], row, np.zeros(PADDING)])
            first, stride, reach = size - 1, -1, int(np.flatnonzero(row).max(initial=0))
        addresses = self._entries.ctypes.data + DOUBLE.itemsize * first, self._absorber.ctypes.data
        self._description = ctypes.pointer(_Description(size, stride, reach, *addresses))
        self._work = np.zeros(6 * (size + PADDING))

    def __call__(self, potentials: Array, durations: Array, orbitals: Array) -> Array:
        """Complex orbitals (points, N) after each of the potentials has acted for its duration."""
        path, orbitals = np.empty((len(durations), *orbitals.shape), complex), np.ascontiguousarray(orbitals, complex)
        if lanes(DOUBLE) < np.inf:
            given = (np.ascontiguousarray(each, float) for each in (potentials, durations))
            sizes = len(durations), orbitals.shape[1]
            call("exponentiate", DOUBLE, self._description, *given, orbitals, path, self._work, LAST_TERM, *sizes)
            return path
        for after, potential, duration in zip(path, potentials, durations, strict=True):
            term, change, diagonal = orbitals, np.zeros_like(orbitals), (potential - 1j * self._absorber)[:, None]
            for order in count(1):
                term = ((self._matrix @ term.view(float)).view(complex) + diagonal * term) * (-1j * duration / order)
                change += term
                if not np.vdot(term, term).real > LAST_TERM**2:
                    break
            orbitals = np.add(orbitals, change, out=after)
        return path
