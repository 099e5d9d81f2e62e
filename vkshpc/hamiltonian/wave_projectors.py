"""The non-local part of pseudopotentials, built from plane waves as Kleinman and Bylander's form allows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..parallel.backend import Array
from ..space.harmonics import real_harmonics


@dataclass(frozen=True, eq=False)
class WaveProjectors:
    """Each row is a radial function p(r) at one of `positions`, with all harmonics of its angular momentum.

    `forms` has the integral of r^2 p(r) j_l(q r), for wave numbers q that go evenly from zero to the cutoff's.
    `strengths` couples the rows, and only those of one place and momentum.
    """

    positions: Array
    momenta: Array
    forms: Array
    strengths: Array

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(np.linspace(0, 1, self.forms.shape[1]), self.forms, axis=1)

    def on(self, basis: Any) -> AmongWaves:
        """For a basis that has the `vectors` of its waves."""
        grid, lengths = basis.space.grid, np.linalg.norm(basis.vectors, axis=1)
        radial = 4 * np.pi / np.sqrt(grid.volume) * self._spline(lengths / np.sqrt(2 * grid.cutoff))
        radial = radial * np.exp(-1j * (self.positions - grid.origin) @ basis.vectors.T)
        harmonics = {each: np.array([*real_harmonics(each, basis.vectors.T, lengths)]) for each in {*self.momenta}}
        rows = [form * harmonics[momentum] for form, momentum in zip(radial, self.momenta, strict=True)]
        owners, orders = np.transpose([(k, m) for k, each in enumerate(rows) for m in range(len(each))])
        return AmongWaves(np.concatenate(rows), self.strengths[np.ix_(owners, owners)] * (orders[:, None] == orders))


class AmongWaves:
    """sum_ab |p_a> strengths_ab <p_b|, where the projectors are rows in the basis."""

    def __init__(self, projectors: Array, strengths: Array) -> None:
        self._columns, self._images = projectors.conj().T.copy(), strengths @ projectors

    @cached_property
    def width(self) -> float:
        return float(np.ptp(np.append(np.linalg.eigvals(self._images @ self._columns).real, 0)))

    @property
    def diagonal(self) -> Array:
        return np.asarray(np.einsum("ga,ag->g", self._columns, self._images).real)

    def on_rows(self, rows: Array) -> Array:
        return np.asarray(rows @ self._columns @ self._images)
