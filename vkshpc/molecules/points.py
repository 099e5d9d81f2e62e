"""Gaussians at any points, and the fields of their matrices there.

A matrix M stands for the kernel sum_pq M_pq chi_p(r) chi_q(r'). That of orbitals with the coefficients c is c c^H.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk

from ..basis.gaussians import Gaussians
from ..parallel.backend import Array
from .auxiliary import COLUMNS, DIAGONAL, ROWS, Auxiliary

# Points are worked on in patches of at most so many points, and of about so many bytes.
PATCH_POINTS, PATCH_BYTES = 2048, 2**26
# The values at the points are kept up to this many bytes. Beyond that they are computed at each use.
KEPT_BYTES = 2**30
# Below this density, in electrons per bohr^3, a ratio to it is round-off, and fades to zero.
VANISHING = 1e-11


def over(values: Array, density: Array) -> Array:
    return values * (density / (density**2 + VANISHING**2))


def _dot(first: Array, second: Array) -> Array:
    """Over the functions, at each point."""
    return np.asarray(np.einsum("...kp,...kp->...p", first, second))


def parts_of(matrix: Array) -> Array:
    """The real and any imaginary part. They are contiguous, or NumPy would multiply them without BLAS."""
    return np.array([matrix.real, matrix.imag] if matrix.imag.any() else [matrix.real])


class Flow(NamedTuple):
    density: Array
    slope: Array  # of the density
    current: Array


class Patch:
    """A few points. `part` says where they are among all."""

    def __init__(self, gaussians: Gaussians, auxiliary: Auxiliary, places: Array, part: slice, order: int) -> None:
        self._gaussians, self._auxiliary, self._places, self._order = gaussians, auxiliary, places[part], order
        self.part = part

    @cached_property
    def functions(self) -> Array:
        """Values, gradients and Laplacians, as (5, functions, points)."""
        found = self._gaussians.at(self._places, 2)
        return np.concatenate([found[:4], found[4:][DIAGONAL].sum(0)[None]])

    @cached_property
    def potentials(self) -> Array:
        return self._gaussians.potentials_at(self._places)

    @cached_property
    def auxiliary(self) -> Array:
        return self._auxiliary.at(self._places, self._order)

    def forget(self) -> None:
        for name in ("functions", "potentials", "auxiliary"):
            vars(self).pop(name, None)

    def flow(self, matrix: Array) -> Array:
        """Of a Hermitian matrix: its density, the gradient of that, and its current."""
        values, slopes = self.functions[0], self.functions[1:4]
        real, *imaginary = parts_of(matrix) @ values
        current = _dot(slopes, imaginary[0]) if imaginary else 0 * slopes[:, 0]
        return np.concatenate([_dot(values, real)[None], 2 * _dot(slopes, real), current])

    def exchange(self, matrix: Array) -> tuple[Array, Array]:
        """At each point r, the coefficients of gamma(r, .), and the potentials at r of its products with each function.

        Both are stacks of a real and any imaginary part.
        """
        kernel = parts_of(matrix.T) @ self.functions[0]
        return kernel, np.array([_dot(self.potentials, part) for part in kernel])


class Points:
    """Any `places`, shaped (points, 3). `order` is that of the auxiliary functions' highest derivative that is used."""

    def __init__(self, gaussians: Gaussians, auxiliary: Auxiliary, places: Array, order: int = 1) -> None:
        self.gaussians, self.auxiliary, self.places = gaussians, auxiliary, np.ascontiguousarray(places, float)
        self.bytes_each = 8 * (gaussians.size * (gaussians.size + 5) + (1, 4, 10)[order] * auxiliary.size)
        step = int(np.clip(PATCH_BYTES // self.bytes_each, 64, PATCH_POINTS))
        parts = (slice(first, first + step) for first in range(0, len(places), step))
        self._patches = [Patch(gaussians, auxiliary, self.places, part, order) for part in parts]

    def keeps(self, patch: Patch) -> bool:
        return bool(patch.part.stop * self.bytes_each <= KEPT_BYTES)

    def __iter__(self) -> Iterator[Patch]:
        for patch in self._patches:
            yield patch
            if not self.keeps(patch):
                patch.forget()

    def each(self, function: Callable[[Patch], Array], *stack: int) -> Array:
        """A stack of fields, from a function that gives them on a patch."""
        fields = np.empty((*stack, len(self.places)))
        for patch in self:
            fields[..., patch.part] = function(patch)
        return fields

    def density(self, matrix: Array) -> Array:
        return self.each(lambda patch: _dot(patch.functions[0], matrix.real.copy() @ patch.functions[0]))

    def flow(self, matrix: Array) -> Flow:
        fields = self.each(lambda patch: patch.flow(matrix), 7)
        return Flow(fields[0], fields[1:4], fields[4:])

    def curvature(self, matrix: Array) -> Array:
        """The kinetic energy density in its form with the Laplacian."""
        return self.each(lambda patch: _dot(patch.functions[4], matrix.real.copy() @ patch.functions[0]) / -2)

    def stress(self, matrix: Array, flow: Flow, whole: bool = True) -> Array:
        """The kinetic stress, less that of bosons at rest with the same density. Unless `whole`, only its diagonal."""
        rows, columns = (ROWS, COLUMNS) if whole else (np.arange(3),) * 2

        def products(patch: Patch) -> Array:
            images = matrix.real.copy() @ (slopes := patch.functions[1:4])
            return np.array([_dot(slopes[k], images[m]) for k, m in zip(rows, columns, strict=True)])

        return self.each(products, len(rows)) - over(flow.slope[rows] * flow.slope[columns] / 4, flow.density)

    def pauli(self, matrix: Array, flow: Flow) -> Array:
        """The kinetic energy density, less that of bosons at rest."""
        return np.asarray(self.stress(matrix, flow, whole=False).sum(0) / 2)

    def hartree(self, matrix: Array) -> Array:
        return self.each(lambda patch: np.tensordot(matrix.real, patch.potentials, 2))

    def exchange_hole(self, matrix: Array) -> Array:
        """The potential of the hole |gamma(r, r')|^2, scaled to one electron. For a determinant it is Slater's."""

        def on(patch: Patch) -> Array:
            kernel, potentials = patch.exchange(matrix)
            charge = _dot(kernel, self.gaussians.overlap @ kernel).sum(0)
            # Where all functions have vanished, the hole is spread like the first one.
            faint = VANISHING**8
            far = patch.potentials[0, 0] / self.gaussians.overlap[0, 0]
            return np.asarray(-(_dot(kernel, potentials).sum(0) + faint * far) / (charge + faint))

        return self.each(on)

    def smooth(self, coefficients: Array) -> Array:
        """One sum of auxiliary functions, or a stack of them."""
        if not coefficients.any():
            return np.zeros((*coefficients.shape[:-1], len(self.places)))
        return self.each(lambda patch: coefficients @ patch.auxiliary[0], *coefficients.shape[:-1])

    def smooth_slope(self, coefficients: Array) -> Array:
        if not coefficients.any():
            return np.zeros((3, len(self.places)))
        return self.each(lambda patch: coefficients @ patch.auxiliary[1:4], 3)


def batches(gaussians: Gaussians, auxiliary: Auxiliary, places: Array, moving: bool) -> Iterator[Points]:
    """Few enough places at a time for their values to be kept. Only fields that are `moving` need any gradients."""
    size = max(4 * PATCH_BYTES // Points(gaussians, auxiliary, places[:0]).bytes_each, 1)
    for first in range(0, max(len(places), 1), size):
        yield Points(gaussians, auxiliary, places[first : first + size], int(moving))


def gram(rows: Array) -> Array:
    """rows rows^T, in half the operations."""
    upper = dsyrk(1.0, rows.T, trans=1)
    return np.asarray(upper + np.triu(upper, 1).T)
