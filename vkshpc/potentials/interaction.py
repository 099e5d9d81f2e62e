"""Electron-electron interactions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError, suggestion
from ..parallel.backend import Array
from ..space.grid import Grid

FORMS = ("coulomb", "soft-coulomb", "shifted-coulomb", "exponential", "on-site", "table", "none")
# A table that has fallen to this share of its peak counts as zero beyond its end.
VANISHED = 1e-8


@dataclass(frozen=True)
class Interaction:
    """The electron-electron interaction w(r), with a = softening.

    "coulomb" is 1/r, in 2D and 3D; "soft-coulomb" is 1/sqrt(r^2 + a^2); "shifted-coulomb" is
    1/(r + a), as in iDEA; "exponential" is exp(-r / a); "on-site" is 1 within a site, as in the Hubbard model; "none"
    is 0. "table" is the cubic spline through `table`, a pair of distances from 0 and values. Each is multiplied by
    `strength`.

    On a `fourier` grid the Hartree potential is periodic, unless `periodic` is False.
    """

    form: str
    softening: float = 1.0
    strength: float = 1.0
    table: Sequence[Sequence[float] | Array] | Array | None = field(default=None, repr=False)
    periodic: bool | None = None

    def __post_init__(self) -> None:
        if self.form not in FORMS:
            raise InputError(f"interaction: unknown form '{self.form}'; {suggestion(self.form, FORMS)}")
        if not (0 < self.softening < np.inf and np.isfinite(self.strength)):
            raise InputError("interaction: the softening must be positive, and the strength finite")
        if (self.form == "table") != (self.table is not None):
            raise InputError("interaction: the form 'table', and no other, takes a table of r and w(r)")
        if self.table is not None:
            object.__setattr__(self, "table", tuple(map(tuple, _checked_table(self.table).tolist())))

    @property
    def reach(self) -> float:
        """How far w is known."""
        if self.table is None or abs(self.table[1][-1]) <= VANISHED * np.abs(self.table[1]).max():
            return np.inf
        return float(self.table[0][-1])


def _checked_table(table: object) -> Array:
    try:
        values = np.array(table, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or len(values) != 2 or values.shape[1] < 2 or not np.isfinite(values).all():
        raise InputError("interaction: its table must be two equally long lists of finite numbers, r and w(r)")
    values = values[:, ::-1] if values[0, 0] > values[0, -1] else values
    if values[0, 0] != 0 or np.diff(values[0]).min() <= 0:
        raise InputError("interaction: the distances in its table must run from 0 upwards, or down to 0")
    return values


def on_grid(interaction: Interaction, grid: Grid) -> Interaction:
    """Checked against a grid, and on a Fourier grid with `periodic` settled."""
    if interaction.form == "coulomb" and len(grid.shape) == 1:
        raise InputError("interaction: 'coulomb' needs a 3D grid, or a 2D one; in 1D use 'soft-coulomb'")
    if grid.hopping is not None and interaction.form not in ("on-site", "none"):
        raise InputError(f"interaction: with --hopping it must be 'on-site' or 'none', not '{interaction.form}'")
    if grid.hopping is None and interaction.form == "on-site":
        raise InputError("interaction: 'on-site' is for a Hubbard chain, which needs --hopping")
    if interaction.periodic and not grid.periodic:
        raise InputError(f"interaction: can be periodic only on a 'fourier' grid, not '{grid.kinetic}'")
    periodic = interaction.periodic is not False if grid.periodic and interaction.form != "none" else None
    sides = (np.array(grid.shape) // 2 if periodic else np.array(grid.shape) - 1) * grid.spacings
    if (needed := np.linalg.norm(sides)) > interaction.reach * (1 + 1e-6):
        raise InputError(f"interaction: its table ends at r = {interaction.reach:g}, and this grid needs {needed:g}")
    return replace(interaction, periodic=periodic)


def pair_potential(interaction: Interaction, distance: Array) -> Array:
    """w(r) of the forms that are finite at r = 0."""
    a, form = interaction.softening, interaction.form
    if interaction.table is not None:
        from scipy.interpolate import CubicSpline

        inside = distance <= (end := interaction.table[0][-1]) * (1 + 1e-6)
        values = CubicSpline(*interaction.table)(np.minimum(distance, end)) * inside
    elif form == "on-site":
        values = 1.0 * (distance == 0)
    elif form in ("exponential", "none"):
        values = np.exp(-distance / a) * (form != "none")
    else:
        values = 1 / (np.hypot(distance, a) if form == "soft-coulomb" else distance + a)
    return interaction.strength * values
