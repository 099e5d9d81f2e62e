"""Norm-conserving pseudopotentials, as radial functions."""

from collections.abc import Callable, Sequence
from functools import partial
from math import gamma
from typing import Any, NamedTuple

import numpy as np

from ..parallel.backend import Array

Radial = Callable[[Array], Array]
# A Gaussian times a low power is negligible from this many of its radii on.
RADII = 8.5


class Shell(NamedTuple):
    """The projectors of one angular momentum, each zero beyond `reach`, and their strengths."""

    momentum: int
    radials: list[Radial]
    strengths: Array
    reach: float


class Species(NamedTuple):
    """`local` is -charge / r beyond `reach`."""

    charge: float
    local: Radial
    reach: float
    shells: list[Shell]
    core: Radial | None = None  # the density of its core correction
    gth: list[Any] | None = None  # its parameters, in the layout of CP2K and PySCF


def screened(distance: Array, radius: float) -> Array:
    """The potential of a unit Gaussian charge."""
    from scipy.special import erf

    distance = np.maximum(distance, 1e-30)
    return erf(distance / (np.sqrt(2) * radius)) / distance


def gth_species(
    electrons: Sequence[float], radius: float, terms: Sequence[float], shells: Sequence[tuple[float, Array]]
) -> Species:
    """The form of Goedecker, Teter and Hutter. For l = 0, 1, ... it has `electrons`, and a radius and a matrix h."""
    charge = float(sum(electrons))

    def local(r: Array) -> Array:
        squares = (r / radius) ** 2
        return np.exp(-squares / 2) * np.polyval([0, *terms[::-1]], squares) - charge * screened(r, radius)

    def radial(power: int, width: float, r: Array) -> Array:
        return (r / width) ** power * np.exp(-((r / width) ** 2) / 2) * np.sqrt(2 / width**3 / gamma(power + 1.5))

    made = [
        Shell(momentum, [partial(radial, momentum + 2 * k, width) for k in range(len(matrix))], matrix, RADII * width)
        for momentum, (width, matrix) in enumerate(shells)
        if len(matrix)
    ]
    listed = [[width, len(matrix), matrix.tolist()] for width, matrix in shells]
    parameters = [[*map(round, electrons)], radius, len(terms), list(terms), len(shells), *listed]
    return Species(charge, local, RADII * radius, made, gth=parameters)
