"""Electron-electron interactions, and the Hartree potential with open boundaries.

Each form is a mixture of Gaussians, w(r) = integral of g(s) exp(-s^2 r^2) ds. A Gaussian is a
product over axes, so the convolution with the density is a short sum of Kronecker products.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz

from ..errors import InputError, suggestion
from ..parallel.backend import Array, logged
from .lattice import Lattice

FORMS = ("coulomb", "soft-coulomb", "shifted-coulomb", "none")

# The step of the trapezoid rule in log s; its error is about exp(-pi^2 / (2 step)).
LOG_STEP = 0.22


@dataclass(frozen=True)
class Interaction:
    """The electron-electron interaction w(r), with a = softening.

    "coulomb" is 1/r, in 3D only; "soft-coulomb" is 1/sqrt(r^2 + a^2); "shifted-coulomb" is
    1/(r + a), as in iDEA; "none" is 0. Each is multiplied by `strength`.
    """

    form: str
    softening: float = 1.0
    strength: float = 1.0

    def __post_init__(self) -> None:
        if self.form not in FORMS:
            raise InputError(f"interaction: unknown form '{self.form}'; {suggestion(self.form, FORMS)}")
        if not (0 < self.softening < np.inf and np.isfinite(self.strength)):
            raise InputError("interaction: the softening must be positive, and the strength finite")


def check_dimension(interaction: Interaction, dimension: int) -> None:
    if interaction.form == "coulomb" and dimension != 3:
        raise InputError(f"interaction: 'coulomb' needs a 3D grid; in {dimension}D use 'soft-coulomb'")


def pair_potential(interaction: Interaction, distance: Array) -> Array:
    """w(r) of the forms that are finite at r = 0."""
    if interaction.form == "none":
        return np.zeros_like(distance)
    a = interaction.softening
    softened = np.hypot(distance, a) if interaction.form == "soft-coulomb" else distance + a
    return np.asarray(interaction.strength / softened)


class Hartree:
    """v_H(r) = integral of w(|r - r'|) n(r') dr'."""

    def __init__(self, lattice: Lattice, interaction: Interaction) -> None:
        check_dimension(interaction, lattice.dimension)
        self._lattice, self._interaction = lattice, interaction
        grid = lattice.grid
        offsets = [np.arange(length) * spacing for length, spacing in zip(grid.shape, grid.spacings, strict=True)]
        self._terms: list[tuple[float, list[Array]]] = []
        self._uniform = self._on_site = 0.0
        if lattice.dimension == 1:
            self._terms = [(1.0, [pair_potential(interaction, offsets[0])])]
        elif interaction.form != "none":
            self._expand(offsets)

    def _expand(self, offsets: list[Array]) -> None:
        """Gaussians much wider than the box act as a constant, and much narrower than a cell on site."""
        bare = self._interaction.form == "coulomb"
        widest = 5e-4 / np.linalg.norm([axis[-1] for axis in offsets])
        narrowest = (300 if bare else 6) / min(self._lattice.grid.spacings)
        exponents = widest * np.exp(LOG_STEP * np.arange(-150, np.log(narrowest / widest) / LOG_STEP + 40))
        weights = self._interaction.strength * LOG_STEP * exponents * self._mixture(exponents)
        self._uniform = weights[exponents < widest].sum()
        kept = (exponents >= widest) & (exponents <= narrowest)
        profile = _band_limited_gaussian if bare else lambda s, x: np.exp(-((s * x) ** 2))
        self._terms = [
            (w, [profile(s, x) for x in offsets]) for s, w in zip(exponents[kept], weights[kept], strict=True)
        ]
        if bare:
            narrow = exponents > narrowest
            self._on_site = (
                weights[narrow] * (np.sqrt(np.pi) / exponents[narrow]) ** 3
            ).sum() / self._lattice.grid.cell
        else:
            contact = float(pair_potential(self._interaction, np.zeros(())))
            self._on_site = contact - self._uniform - weights[kept].sum()

    def _mixture(self, exponents: Array) -> Array:
        from scipy.special import erfcx

        scaled = exponents * self._interaction.softening
        if self._interaction.form == "shifted-coulomb":
            return np.asarray(2 / np.sqrt(np.pi) - 2 * scaled * erfcx(scaled))
        return np.asarray(2 / np.sqrt(np.pi) * np.exp(-(scaled**2) * (self._interaction.form != "coulomb")))

    @logged("VksHartree")
    def __call__(self, density: Array) -> Array:
        potential: Array = self._on_site * density + self._uniform * self._lattice.layout.total(density)
        for weight, columns in self._terms:
            potential += weight * self._lattice.product_along([toeplitz(column) for column in columns], density)
        return potential


def _band_limited_gaussian(exponent: float, offsets: Array) -> Array:
    """exp(-s^2 x^2) averaged over a sinc function, which tames the singularity of 1/r."""
    from scipy.special import wofz

    edge, scaled = np.pi / (2 * exponent * offsets[1]), exponent * offsets
    beyond_band = np.exp(-(edge**2)) * (-1.0) ** np.arange(len(offsets)) * wofz(scaled + 1j * edge).real
    return np.asarray(np.exp(-(scaled**2)) - beyond_band)
