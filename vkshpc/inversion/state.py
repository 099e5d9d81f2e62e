"""Where an inversion stands, whatever its method, and the same as named arrays for a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ..orbitals.orbitals import Orbitals
from ..parallel.backend import Array
from .problem import Problem

# The potentials that a state remembers: those of a quartic.
HISTORY = 5

Kind = TypeVar("Kind", bound="State")


@dataclass(frozen=True)
class Snapshot:
    """`fields` are this rank's blocks, and `numbers` are the same on all ranks. The names are part of the format."""

    fields: dict[str, Array]
    numbers: dict[str, Any]

    def __or__(self, other: Snapshot) -> Snapshot:
        return Snapshot(self.fields | other.fields, self.numbers | other.numbers)


@dataclass(frozen=True)
class State:
    """`times` and `potentials` are those of the last few steps, with the newest first.

    `prior_mean` leaves out the known potentials, v_ext and v_H, which are added to it where it is used.
    """

    #: Whether the density is held to the frames alone, and not to an interpolation between them.
    fits_frames: ClassVar[bool] = False
    #: How its method fixes the potential's constant, if that is not by the mean over the electrons.
    gauge: ClassVar[str] = ""

    times: tuple[float, ...]
    potentials: Array
    orbitals: Orbitals
    density: Array
    prior_mean: Array
    error: float = 0.0  # of the density, for each electron
    residual: float = 0.0  # of the step's equations

    @property
    def time(self) -> float:
        return self.times[0]

    @property
    def potential(self) -> Array:
        return self.potentials[0]

    @property
    def excess(self) -> float:
        """How many times its noise's variance the misfit of the frames is worth about now, if that is tested."""
        return 1.0

    @property
    def occupations(self) -> Array:
        return self.orbitals.all_occupations

    def departure(self, problem: Problem) -> Array:
        """The potential less its prior mean."""
        return self.potential - problem.known(self.time) - self.prior_mean

    def aim(self, problem: Problem) -> Array:
        """The density that it should have."""
        return self.density if self.fits_frames else problem.target.at(self.time).density

    def then(self, time: float, potential: Array, **changes: Any) -> Self:
        potentials = np.concatenate([potential[None], self.potentials[: HISTORY - 1]])
        return replace(self, times=(time, *self.times)[:HISTORY], potentials=potentials, **changes)

    def recast(self, kind: type[Kind], **own: Any) -> Kind:
        """The same as another kind of state, with what only that has."""
        return kind(**{name: value for name, value in vars(self).items() if name in kind.__dataclass_fields__} | own)

    def snapshot(self) -> Snapshot:
        """The format has a `wanted_step` for every method."""
        potentials = np.concatenate([self.potentials, np.zeros((HISTORY - len(self.times), *self.density.shape))])
        fields = {"orbitals": self.orbitals.ungrouped(), "potentials": potentials, "expected": self.prior_mean}
        numbers = {"occupations": self.occupations, "times": np.array(self.times), "error": self.error}
        return Snapshot(fields, numbers | {"wanted_step": np.inf})


def restored_state(problem: Problem, snapshot: Snapshot) -> State:
    """Version 1 of the checkpoint has no prior mean, so the last potential takes its place."""
    fields, numbers, times = snapshot.fields, snapshot.numbers, tuple(snapshot.numbers["times"].tolist())
    orbitals = Orbitals(problem.hamiltonian, fields["orbitals"], numbers.get("occupations", problem.target.occupations))
    potentials = fields["potentials"][: len(times)]
    mean = fields.get("expected", potentials[0] - problem.known(times[0]))
    return State(times, potentials, orbitals, orbitals.density(), mean, float(numbers.get("error", 0)))
