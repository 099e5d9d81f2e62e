"""What a method provides. It is a kind of state, which adds its own fields to those that all have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from ..parallel.backend import Array
from .data.quality import Quality
from .initial.start import InitialState, Start
from .problem import Data, Problem
from .state import Snapshot, State

Given = TypeVar("Given")


class Outcome(NamedTuple):
    """All that a step changes. `trouble` is a clause on why another method might do better, or empty."""

    state: Method
    equations: Any = None  # the step's own, linearised, from which its method's sampler draws an error
    trouble: str = ""
    abandoned: bool = False  # whether the work was cut short, because another method was sure to take over


class Sampler(ABC):
    """Draws samples of a method's error, for as long as that method has the run."""

    #: Whether it has one sample at a time, which may pass through zero where the error does not.
    fleeting = False
    #: The error from differences of the orbitals that the density does not see. It does not heal.
    lasting = 0.0

    @abstractmethod
    def evidence(self, state: Any, equations: Any) -> Array:
        """Error bars for the step that has just been taken. If it is halted, the sampler stays as it was."""

    def snapshot(self) -> Snapshot:
        return Snapshot({}, {})


class Candidate(ABC, Generic[Given]):
    """What the choice of a method asks of it. Reasons are clauses, such as "the frames are counts"."""

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def refusal(cls, data: Given, time: float) -> str | None:
        """Why it cannot serve from this time on, if it cannot."""

    @classmethod
    @abstractmethod
    def suits(cls, data: Given) -> str | None:
        """Why it is the one for these data, if it is."""


class Method(State, Candidate[Data]):
    """One for densities on a grid."""

    @classmethod
    def reading(cls, quality: Quality) -> Quality:
        """What counts as noise in a run that it starts."""
        return quality

    @classmethod
    @abstractmethod
    def begin(cls, problem: Problem, start: Start) -> tuple[Outcome, InitialState]: ...

    @classmethod
    def taken_over(cls, problem: Problem, state: State) -> Method:
        """From another method's state."""
        return state.recast(cls)

    @classmethod
    def restored(cls, problem: Problem, state: State, snapshot: Snapshot) -> Method | None:
        """None unless the snapshot is one of its own."""
        return None

    @abstractmethod
    def step(self, problem: Problem) -> Outcome:
        """To no later than the next frame. It changes neither the problem nor this state, so it can be dropped."""

    @abstractmethod
    def sampler(self, problem: Problem, snapshot: Snapshot | None) -> Sampler:
        """One that starts at this state, or that goes on from a snapshot of it."""
