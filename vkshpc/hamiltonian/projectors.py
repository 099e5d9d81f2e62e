"""A fixed, separable non-local term: V c = sum_ab p_a D_ab (integral of p_b c)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ..basis.basis import Basis
from ..basis.term import Hopping
from ..parallel.backend import Array, logged
from ..parallel.shell import Linear
from ..space.space import Space

# A projector ends where it has fallen to this share of its peak.
PROJECTOR_END = 1e-14


@dataclass(frozen=True, eq=False)
class Projectors:
    """`values` is a sparse matrix with a row for each p_a, over the grid's points in C order. `strengths` is D."""

    values: Any
    strengths: Array

    def on(self, basis: Basis) -> NonLocal:
        return NonLocal(basis.space, self)

    def matches(self, other: Projectors | None) -> bool:
        if other is None or self.values.shape != other.values.shape:
            return False
        close = abs(self.values - other.values).max() <= 1e-6 * abs(self.values).max()
        return bool(close and np.allclose(self.strengths, other.strengths, rtol=1e-6))


def sparse_rows(supports: list[tuple[Array, Array]], points: int) -> Any:
    """From each row's sites and values. Values at one site add up."""
    starts = np.cumsum([0, *(len(sites) for sites, _ in supports)])
    sites, values = (np.concatenate(parts) for parts in zip(*supports, strict=True))
    matrix = csr_matrix((values, sites, starts), (len(supports), points))
    matrix.sum_duplicates()
    return matrix


def support_of(field: Array, peak: float | None = None) -> tuple[Array, Array]:
    """The flat indices and the values that are not negligible."""
    sites = np.flatnonzero(abs(field) > PROJECTOR_END * (abs(field).max(initial=0) if peak is None else peak))
    return sites, field.ravel()[sites]


class NonLocal:
    """V on amplitudes. A rank works only on the `sites` of its block that some projector touches."""

    def __init__(self, space: Space, projectors: Projectors) -> None:
        layout, cell, entries = space.layout, space.grid.cell, projectors.values.tocoo()
        self._layout, self._cell, self.projectors = layout, cell, projectors
        places = np.array(np.unravel_index(entries.col, layout.shape)).T - [part.start for part in layout.block]
        mine = ((places >= 0) & (places < layout.local_shape)).all(1)
        flat = places[mine] @ [prod(layout.local_shape[axis + 1 :]) for axis in range(len(layout.shape))]
        self.sites, columns = np.unique(flat, return_inverse=True)
        if 2 * len(self.sites) > layout.local_size:  # Picking the sites would cost more than it saves.
            self.sites, columns = np.arange(layout.local_size), flat
        self._picked = slice(None) if len(self.sites) == layout.local_size else self.sites
        shape = entries.shape[0], len(self.sites)
        self._sparse = csr_matrix((entries.data[mine] * np.sqrt(cell), (entries.row[mine], columns)), shape)
        self._strengths = csr_matrix(projectors.strengths)
        # Projectors that are few, or overlap much, are quicker as dense matrices.
        dense = prod(shape) <= 8 * self._sparse.nnz
        self._rows, self._images = (
            each.toarray() if dense else each for each in (self._sparse, self._strengths @ self._sparse)
        )

    def on_sites(self, values: Array) -> Array:
        """V on rows of values at `sites`."""
        rows, images = self._single if values.dtype == np.float32 else (self._rows, self._images)
        return self._layout.team.sum(values @ rows.T) @ images

    @cached_property
    def _single(self) -> tuple[Any, Any]:
        return self._rows.astype(np.float32), self._images.astype(np.float32)

    def at_sites(self, fields: Array) -> Array:
        """A row of values for each of the stacked fields."""
        return self._flat(fields) if isinstance(self._picked, slice) else self._flat(fields).take(self.sites, 1)

    def _flat(self, fields: Array) -> Array:
        """Stacked fields as a view with one row each."""
        return fields.reshape(prod(fields.shape[: fields.ndim - len(self._layout.shape)]), self._layout.local_size)

    @logged("VksNonLocal")
    def add(self, fields: Array, total: Array) -> Array:
        """Add V times the fields to the contiguous `total`, and return that."""
        self._flat(total)[:, self._picked] += self.on_sites(self.at_sites(fields))
        return total

    @cached_property
    def diagonal(self) -> Array:
        field = np.zeros(self._layout.local_size)
        field[self.sites] = np.asarray(self._sparse.multiply(self._images).sum(0)).ravel()
        return field.reshape(self._layout.local_shape)

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """Its levels other than zero, and their orthonormal states as mixtures of the projectors."""
        sizes, vectors = self._layout.team.eigh(self._layout.team.sum((self._sparse @ self._sparse.T).toarray()))
        kept = sizes > PROJECTOR_END * sizes[-1]
        root = vectors[:, kept] * np.sqrt(sizes[kept])
        levels, mixing = self._layout.team.eigh(root.T @ (self._strengths @ root))
        return levels, root / sizes[kept] @ mixing

    @property
    def width(self) -> float:
        return float(np.ptp(np.append(self._modes[0], 0)))

    def matrix(self) -> Array:
        rows = self.projectors.values.toarray()
        return self._cell * rows.T @ self.projectors.strengths @ rows

    def hopping(self, parts: Array, weights: Array) -> Hopping:
        own = self.at_sites(parts)

        def add(potential: Array, total: Array) -> None:
            total.ravel()[self.sites] += weights @ (own * self.on_sites(own * potential.ravel()[self.sites]))

        return add

    def flight(self, duration: float) -> Linear:
        levels, mixing = self._modes
        change, rows = (mixing * np.expm1(-1j * duration * levels)) @ mixing.T, self._single[0]

        def fly(orbitals: Array) -> Array:
            overlaps = self._layout.team.sum(self.at_sites(orbitals) @ rows.T)
            added = (overlaps[::2] + 1j * overlaps[1::2]) @ change
            parts = np.stack([added.real, added.imag], 1).reshape(overlaps.shape).astype(np.float32)
            self._flat(orbitals)[:, self._picked] += parts @ rows
            return orbitals

        return fly
