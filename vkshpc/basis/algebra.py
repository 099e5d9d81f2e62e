"""Linear algebra on sets of orbitals, stored as (N, 2, *block)."""

import numpy as np

from ..kernels.pointwise import rotated
from ..parallel.backend import Array
from ..parallel.layout import Layout


def from_complex(orbitals: Array, out: Array | None = None) -> Array:
    parts = np.empty((len(orbitals), 2, *orbitals.shape[1:])) if out is None else out
    parts[:, 0], parts[:, 1] = orbitals.real, orbitals.imag
    return parts


def to_complex(orbitals: Array) -> Array:
    return orbitals[:, 0] + 1j * orbitals[:, 1]


def in_single(values: Array) -> Array:
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def squared(values: Array) -> Array:
    return np.asarray((values.conj() * values).real)


def cosine_and_sine(angles: Array) -> tuple[Array, Array]:
    """For the usual tiny angles, two terms of each series are exact, and far quicker."""
    squares = angles * angles
    cosine, sine = 1 - squares / 2, angles * (1 - squares / 6)
    large = np.flatnonzero(squares > 1e-8)
    cosine.flat[large], sine.flat[large] = np.cos(angles.flat[large]), np.sin(angles.flat[large])
    return cosine, sine


def with_phase(orbitals: Array, phase: Array, out: Array | None = None) -> Array:
    return rotated(orbitals, *cosine_and_sine(phase), out)


def overlaps(layout: Layout, orbitals: Array, weight: Array | None = None) -> Array:
    """S_jk = <c_j | c_k>, or <c_j | weight | c_k>."""
    parts = orbitals.reshape(2 * len(orbitals), layout.local_size)
    return _complex_gram(layout.team.sum((parts if weight is None else parts * weight.ravel()) @ parts.T))


def cross_overlaps(layout: Layout, first: Array, second: Array) -> Array:
    """<a_j | b_k> for two sets."""
    left, right = (each.reshape(2 * len(each), layout.local_size) for each in (first, second))
    return _complex_gram(layout.team.sum(left @ right.T))


def _complex_gram(gram: Array) -> Array:
    return gram[::2, ::2] + gram[1::2, 1::2] + 1j * (gram[::2, 1::2] - gram[1::2, ::2])


def orthonormality_error(layout: Layout, orbitals: Array) -> float:
    return float(abs(overlaps(layout, orbitals) - np.eye(len(orbitals))).max())


def mixed(orbitals: Array, matrix: Array) -> Array:
    """The orbitals sum_j c_j A_jk, for a complex square matrix A."""
    real_form = np.kron(matrix.T.real, np.eye(2)) + np.kron(matrix.T.imag, [[0, -1], [1, 0]])
    parts = orbitals.reshape(len(real_form), orbitals[0, 0].size)
    return np.asarray(real_form @ parts).reshape(orbitals.shape)


def inverse_root(overlap: Array) -> Array:
    """S^(-1/2): mixing by it gives the nearest orthonormal set (Loewdin)."""
    values, vectors = np.linalg.eigh(overlap)
    return (vectors / np.sqrt(values)) @ vectors.conj().T
