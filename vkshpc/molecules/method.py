"""What a method for molecules provides. Like those for grids, it is a state that its steps replace."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..inversion.method import Candidate
from ..parallel.backend import Array
from .fields import Fields
from .problem import Molecule, MoleculeData, Source

# Against exact potentials of He, Be and Ne in many bases, the error is typically this many times the potential by which
# the balances of energies and of forces disagree.
SHARED_ERROR = 1.3
# The Kohn-Sham density of a usual basis misses less than this, for each electron.
POOR_MATCH = 0.03


class Solved(NamedTuple):
    """One channel at one frame. `orbitals` are columns. `levels` and `residual` are those of a ground state.

    `correction` is the potential that a fit has added to the balances, and `misfit` what is left of the density's error
    beyond that of the first frame, for each electron. `moved` is the like measure of how far the density has changed.
    """

    source: Source
    fields: Fields
    orbitals: Array | None = None
    levels: Array | None = None
    residual: float = 0.0
    correction: Array | None = None
    misfit: float = 0.0
    moved: float = 0.0

    def density_error(self, molecule: Molecule) -> float:
        """The integral of the Kohn-Sham density's difference from the true one, for each electron."""
        true = self.source.flow.density
        return float(np.divide(*molecule.points.integral(np.array([abs(self.fields.density - true), true]))))


@dataclass(frozen=True)
class MoleculeMethod(Candidate[MoleculeData], ABC):
    #: Whether it uses the two-body density matrix, and so knows the parts of v_xc.
    knows_pairs: ClassVar[bool] = True

    frame: int

    @classmethod
    @abstractmethod
    def begin(cls, molecule: Molecule) -> tuple[MoleculeMethod, Sequence[Solved]]: ...

    def step(self, molecule: Molecule) -> tuple[MoleculeMethod, Sequence[Solved]]:
        """To the next frame."""
        raise AssertionError("no frame follows a static one")

    def doubt(self, molecule: Molecule, solved: Solved) -> Array:
        """A sample of the potential's error, among the auxiliary functions."""
        return SHARED_ERROR * solved.source.unbalanced(solved.fields)

    def snapshot(self) -> dict[str, Any]:
        return {"frame": self.frame}

    @classmethod
    def restored(cls, molecule: Molecule, numbers: dict[str, Any]) -> MoleculeMethod:
        return cls(int(numbers["frame"]))

    def rated(self, molecule: Molecule, solved: Solved) -> Fields:
        """With their error bars."""
        source = solved.source
        distortion = source.distortion(solved.fields)
        doubts, sizes = zip(
            *map(source.centred, (self.doubt(molecule, solved), source.hole_change(distortion))), strict=True
        )
        # A basis that distorts the states gets their beats wrong by that share. Their rate is an energy.
        motion = source.centred(distortion)[1] * source.unrest
        typical = np.array(np.linalg.norm([*sizes, motion]))
        return solved.fields.changed(doubts=np.array(doubts), typical_doubt=typical, distortion=distortion)
