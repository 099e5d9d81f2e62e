"""What a model is, apart from how it is read or solved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..lattice.grid import Grid
from ..lattice.interaction import Interaction
from ..parallel.backend import Array
from .formula import SpaceTime


class SpinState(NamedTuple):
    electrons: int
    exchange_sign: int  # of the spatial wave function
    occupations: tuple[float, ...]  # of the Kohn-Sham orbitals


SPIN_STATES = {
    "singlet": SpinState(2, 1, (2.0,)),
    "triplet": SpinState(2, -1, (1.0, 1.0)),
    "quartet": SpinState(3, -1, (1.0, 1.0, 1.0)),
}


@dataclass(frozen=True)
class Model:
    """Electrons start in `orbitals`, or else in the lowest state of `initial`, times exp(i phase).

    They then move in `external`. With `spin` they interact; without it they are independent.
    """

    grid: Grid
    time: Array
    external: SpaceTime
    initial: SpaceTime
    occupations: Array
    orbitals: list[SpaceTime]
    phase: SpaceTime
    spin: str | None
    interaction: Interaction
    checksum: str
