"""What a model is, apart from how it is read or solved."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..basis.gaussians import Gaussians
from ..parallel.backend import Array
from ..potentials.formula import Formulas, SpaceTime
from ..potentials.interaction import Interaction
from ..space.grid import Grid


class SpinState(NamedTuple):
    electrons: int
    exchange_sign: int  # of the spatial wave function
    occupations: tuple[float, ...]  # of the Kohn-Sham orbitals


class Superposition(NamedTuple):
    """Eigenstates, counted from 0, and their amplitudes, which need no normalising."""

    levels: tuple[int, ...]
    amplitudes: tuple[complex, ...]


GROUND_STATE = Superposition((0,), (1,))
SPIN_STATES = {
    "singlet": SpinState(2, 1, (2.0,)),
    "triplet": SpinState(2, -1, (1.0, 1.0)),
    "quartet": SpinState(3, -1, (1.0, 1.0, 1.0)),
}


@dataclass(frozen=True)
class Model:
    """Electrons start in `orbitals`, or else in eigenstates of `initial`, times exp(i phase).

    They then move in `external`. Without `spin` they are independent, and fill the lowest levels.
    With it they interact, and start in `state`, or in the symmetrised product of `orbitals`.
    On a Hubbard chain they interact without a `spin` too, and `state` is then among those of the least S_z.
    With `shots`, each frame is stored as a histogram of so many electron positions, drawn from `seed`.
    """

    grid: Grid
    time: Array
    external: SpaceTime
    initial: SpaceTime
    occupations: Array
    orbitals: list[SpaceTime | Superposition]
    state: Superposition
    phase: SpaceTime
    spin: str | None
    interaction: Interaction
    checksum: str
    absorber: SpaceTime | None = None
    shots: int = 0
    seed: int = 0
    text: str = ""  # as the user has given it


@dataclass(frozen=True)
class MoleculeModel:
    """All electrons of a `molecule`, which is PySCF's, start in `state`, by a `method`. The `grid` is for pictures."""

    molecule: Any
    gaussians: Gaussians
    method: str
    state: Superposition
    formulas: Formulas
    time: Array
    grid: Grid
    checksum: str
    ionisation: float | None = None
    text: str = ""

    @property
    def filling(self) -> int:
        """The electrons in each orbital."""
        return 1 if self.molecule.spin else 2

    @property
    def counts(self) -> list[int]:
        """The orbitals of each channel that has any."""
        return [count for count in self.molecule.nelec[: 3 - self.filling] if count]
