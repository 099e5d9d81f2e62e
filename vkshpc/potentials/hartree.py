"""The Hartree potential, as a convolution by Hartley transforms along the axes.

A periodic box takes one transform. An open one is half of a periodic box twice as long, whose waves are
the box's own and those half way between. So each axis has two square transforms, and nothing is padded.

Where w must be integrated it is a mixture of Gaussians, w(r) = integral of g(s) exp(-s^2 r^2) ds, since
a Gaussian is a product over axes.
"""

from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from ..parallel.backend import Array, logged
from ..space.space import Space
from .interaction import Interaction, on_grid, pair_potential

# The step of the trapezoid rule in log s; its error is about exp(-pi^2 / (2 step)).
LOG_STEP = 0.22


def _mixture(interaction: Interaction, lowest: float, highest: float) -> tuple[Array, Array]:
    """Exponents s between these bounds, and their weights."""
    from scipy.special import erfcx

    exponents = np.exp(np.arange(np.log(lowest), np.log(highest), LOG_STEP))
    scaled = exponents * interaction.softening
    if interaction.form == "shifted-coulomb":
        density = 2 / np.sqrt(np.pi) - 2 * scaled * erfcx(scaled)
    elif interaction.form == "exponential":
        density = np.exp(-0.25 / scaled**2) / (np.sqrt(np.pi) * scaled * exponents)
    else:
        density = 2 / np.sqrt(np.pi) * np.exp(-(scaled**2) * (interaction.form != "coulomb"))
    return exponents, interaction.strength * LOG_STEP * exponents * density


def _band_limited_gaussians(exponents: Array, offsets: Array) -> Array:
    """exp(-s^2 x^2) averaged over a sinc function, which tames the singularity of 1/r. A row for each s."""
    from scipy.special import wofz

    edge, scaled = np.pi / (2 * exponents[:, None] * offsets[1]), exponents[:, None] * offsets
    beyond_band = np.exp(-(edge**2)) * (-1.0) ** np.arange(len(offsets)) * wofz(scaled + 1j * edge).real
    return np.exp(-(scaled**2)) - beyond_band


def _sum_of_products(space: Space, weights: Array, factors: list[Array]) -> Array:
    """This rank's block of sum_s weight_s X_s(x) Y_s(y) Z_s(z)."""
    *first, last = (rows[:, part] for rows, part in zip(factors, space.layout.block, strict=True))
    leading = reduce(lambda done, rows: done[..., None, :] * rows.T, first, weights)
    return leading @ last


def _distances(space: Space, images: tuple[int, ...], nearest: bool = False) -> Array:
    """The distances from the first site, or from one of its periodic images, to the sites of this block."""
    axes = zip(space.layout.indices(), images, space.grid.shape, space.grid.spacings, strict=True)
    return np.sqrt(
        sum((step * (np.minimum(k, size - k) if nearest else k + n * size)) ** 2 for k, n, size, step in axes)
    )


def _open_kernel(space: Space, interaction: Interaction) -> Array:
    grid = space.grid
    if interaction.form != "coulomb":
        return pair_potential(interaction, _distances(space, (0,) * space.dimension))
    offsets = [np.arange(length) * spacing for length, spacing in zip(grid.shape, grid.spacings, strict=True)]
    exponents, weights = _mixture(interaction, 1e-15, 1e6 / min(grid.spacings))
    return _sum_of_products(space, weights, [_band_limited_gaussians(exponents, x) for x in offsets])


def _periodic_spectrum(space: Space, interaction: Interaction) -> Array:
    """The Fourier transform of w summed over all images. If that sum diverges, a uniform background is added."""
    grid = space.grid
    waves = [2 * np.pi * np.fft.fftfreq(*axis) for axis in zip(grid.shape, grid.spacings, strict=True)]
    squares: Any = sum(k[index] ** 2 for k, index in zip(waves, space.layout.indices(), strict=True))
    if interaction.form == "coulomb":
        squares = np.where(squares > 0, squares, np.inf)
        transform = 4 * np.pi / squares if space.dimension == 3 else 2 * np.pi / np.sqrt(squares)
        return interaction.strength / grid.cell * transform
    exponents, weights = _mixture(interaction, 1e-15, 6 / min(grid.spacings))
    reach = int(14 * max(grid.spacings) / min(grid.spacings))
    s, aliases = exponents[:, None, None], 2 * np.pi * np.arange(-reach, reach + 1)
    factors = [
        (np.exp(-(((k[:, None] + aliases / step) / (2 * s)) ** 2)) * np.sqrt(np.pi) / (s * step)).sum(-1)
        for k, step in zip(waves, grid.spacings, strict=True)
    ]
    on_site = pair_potential(interaction, np.zeros(())) - weights.sum()
    spectrum = _sum_of_products(space, weights, factors) + on_site
    return np.asarray(spectrum if interaction.form == "exponential" else spectrum * (squares > 0))


def _periodic_table(space: Space, interaction: Interaction) -> Array:
    """Summed over the images that it reaches, or at the nearest image if it does not vanish."""
    assert interaction.table is not None
    if interaction.reach < np.inf:
        return pair_potential(interaction, _distances(space, (0,) * space.dimension, nearest=True))
    counts = (interaction.table[0][-1] / np.multiply(space.grid.shape, space.grid.spacings)).astype(int) + 1
    images = product(*(range(-count, count) for count in counts))
    return np.asarray(sum(pair_potential(interaction, _distances(space, image)) for image in images))


class Hartree:
    """v_H(r) = integral of w(|r - r'|) n(r') dr', for a density in electrons a site."""

    def __init__(self, space: Space, interaction: Interaction) -> None:
        self._space, interaction = space, on_grid(interaction, space.grid)
        shape, self._halves = space.grid.shape, (0.0,) if interaction.periodic else (0.0, 0.5)
        kernel = None
        if not interaction.periodic or interaction.table is not None:
            kernel = (_periodic_table if interaction.periodic else _open_kernel)(space, interaction)
        if space.dimension == 1:
            whole = space.layout.gather(_periodic_spectrum(space, interaction) if kernel is None else kernel)
            whole = whole if interaction.periodic else np.concatenate([whole, [0], whole[:0:-1]])
            self._spectra = whole if kernel is None else np.fft.fft(whole).real
            return
        angles = [
            [2 * np.pi / size * np.outer(np.arange(size) + half, np.arange(size)) for half in self._halves]
            for size in shape
        ]
        self._transforms = [[(np.cos(each) + np.sin(each)) / len(each) ** 0.5 for each in axis] for axis in angles]
        self._spectra = _periodic_spectrum(space, interaction) if kernel is None else kernel
        for axis in reversed(range(space.dimension)):
            if kernel is None:
                self._spectra = self._spectra[None]
                continue
            shares = np.where((np.arange(shape[axis]) == 0) & (not interaction.periodic), 0.5, 1.0)
            self._spectra = np.array([space.along(axis, np.cos(each) * shares, self._spectra) for each in angles[axis]])

    def _convolved(self, axis: int, field: Array, spectra: Array) -> Array:
        if axis == self._space.dimension:
            return field * spectra
        along = self._space.along
        first, *other = (
            along(axis, transform.T, self._convolved(axis + 1, along(axis, transform, field), spectrum))
            for transform, spectrum in zip(self._transforms[axis], spectra, strict=True)
        )
        return sum(other, first)

    @logged("VksHartree")
    def __call__(self, density: Array) -> Array:
        if self._space.dimension > 1:
            return self._convolved(0, density, self._spectra)
        layout, size = self._space.layout, len(self._spectra)
        waves = np.fft.rfft(layout.gather(density), size)
        return np.fft.irfft(waves * self._spectra[: len(waves)], size)[layout.block]
