"""Derivatives along one axis, and its Hartley transform, as matrices."""

from math import comb

import numpy as np
from scipy.linalg import toeplitz

from ..parallel.backend import Array
from .banded import Matrix, stencil_matrix


def _reach(form: str, length: int) -> Array:
    """(-1)^m times the factor by which a central difference tapers the sinc stencil, for m >= 1."""
    signs = (-1.0) ** np.arange(1, length)
    if form == "sinc":
        return signs
    half = int(form.removeprefix("fd")) // 2
    return signs * np.array([comb(2 * half, half + m) for m in range(1, length)]) / comb(2 * half, half)


def hartley(size: int) -> Array:
    """The transform along one axis. It is symmetric, and its own inverse."""
    return np.sqrt(2 / size) * np.cos(2 * np.pi * np.outer(*[np.arange(size)] * 2) / size - np.pi / 4)


def _periodic(symbol: Array) -> Array:
    offsets = np.subtract.outer(np.arange(len(symbol)), np.arange(len(symbol)))
    return np.fft.ifft(symbol).real[offsets]


def _toeplitz(row: Array, sign: int, sparse: bool) -> Matrix:
    """From its first row. The first column is that times `sign`."""
    if not sparse:
        return toeplitz(sign * row, row)
    band = np.trim_zeros(row, "b")
    return stencil_matrix(np.append(sign * band[:0:-1], band), 1 - len(band), (len(row),) * 2)


def kinetic_matrix(form: str, length: int, spacing: float, sparse: bool = False) -> Matrix:
    """T = -1/2 d^2/dx^2. For sinc, T_mm = pi^2 / (6 dx^2) and T_mm' = (-1)^(m-m') / (dx (m-m'))^2."""
    if form == "fourier":
        matrix = _periodic(2 * (np.pi * np.fft.fftfreq(length, spacing)) ** 2)
        return (matrix + matrix.T) / 2
    # The diagonal makes the unbounded stencil sum to zero, however short the axis is.
    m = np.arange(1, max(length, 7))
    off_diagonal = _reach(form, len(m) + 1) / m**2
    diagonal = np.pi**2 / 6 if form == "sinc" else -2 * off_diagonal.sum()
    return _toeplitz(np.append(diagonal, off_diagonal[: length - 1]) / spacing**2, 1, sparse)


def gradient_matrix(form: str, length: int, spacing: float, sparse: bool = False) -> Matrix:
    """d/dx, of the same order as the kinetic form."""
    if form == "fourier":
        return _periodic(2j * np.pi * np.fft.fftfreq(length, spacing))
    return _toeplitz(np.append(0.0, -_reach(form, length) / np.arange(1, length)) / spacing, -1, sparse)
