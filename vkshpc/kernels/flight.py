"""The pieces of Strang's splitting, in single precision, for orbitals (N, 2, *block)."""

import ctypes
from collections.abc import Sequence
from math import prod

import numpy as np

from .library import Array, call, empty, lanes
from .pointwise import compiled, rotated

SINGLE = np.dtype(np.float32)
# The compiled loop works on this many planes, and lines, at a time.
FLIGHT_ROWS = 4


class _Description(ctypes.Structure):
    _fields_ = (("length", ctypes.c_long * 3), ("band", ctypes.c_long * 3), ("matrix", ctypes.c_void_p * 3))


def flies_whole(shape: tuple[int, ...]) -> bool:
    return 2 <= len(shape) <= 3 and shape[0] > 1 and shape[-1] >= lanes(SINGLE)


class WholeFlight:
    """The product of one symmetric complex matrix an axis, on a block that has the whole grid and `flies_whole`."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self._parts = [np.array([each.real, each.imag], SINGLE) for each in [np.eye(1), *matrices][-3:]]
        lengths = [each.shape[-1] for each in self._parts]
        bands = [int(abs(np.subtract(*np.nonzero(each.any(0)))).max()) for each in self._parts]
        addresses = [each.ctypes.data for each in self._parts]
        self._description = ctypes.pointer(_Description(*map(tuple, (lengths, bands, addresses))))
        self._work = empty((2 * FLIGHT_ROWS * (prod(lengths[1:]) + lengths[2]),), SINGLE)

    def __call__(self, orbitals: Array) -> Array:
        orbitals, out = np.ascontiguousarray(orbitals, SINGLE), np.empty(orbitals.shape, SINGLE)
        call("fly", SINGLE, self._description, orbitals, out, self._work, len(out))
        return out


def add_kick(change: Array, orbitals: Array, angle: Array) -> Array:
    """Add -i angle c, in place."""
    change[:, 0] += angle * orbitals[:, 1]
    change[:, 1] -= angle * orbitals[:, 0]
    return change


def kicked(change: Array, turn: tuple[Array, Array], orbitals: Array, angle: Array) -> Array:
    """The change, turned by a cosine and a sine, less i angle c. It may be overwritten."""
    if change.dtype == SINGLE and compiled(change, *turn, orbitals, angle):
        call("kick", SINGLE, change, *turn, orbitals, angle, len(change), angle.size)
        return change
    return add_kick(rotated(change, *turn), orbitals, angle)


def unkicked(state: Array, turn: tuple[Array, Array], orbitals: Array, occupations: Array, slope: Array) -> Array:
    """The adjoint of `kicked`: add sum f Im(state c) to `slope`, and turn the state, which may be overwritten."""
    if state.dtype == SINGLE and compiled(state, *turn, orbitals, occupations, slope):
        call("unkick", SINGLE, state, *turn, orbitals, occupations, slope, len(state), slope.size)
        return state
    slope += np.einsum("j,jp...,jp...->...", occupations, state, orbitals[:, ::-1])
    return rotated(state, *turn)
