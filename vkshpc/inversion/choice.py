"""Which method starts a run, and which takes over when that is in trouble."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from ..errors import InputError
from .balance.line import LineBalance
from .balance.method import ForceBalance
from .balance.paper import PaperScheme
from .method import Candidate, Method, Outcome
from .problem import Problem
from .state import Snapshot, restored_state
from .static import StaticSearch
from .window.method import WindowFit

# The first that suits the data runs.
METHODS: tuple[type[Method], ...] = (StaticSearch, WindowFit, LineBalance, ForceBalance, PaperScheme)


Kind = TypeVar("Kind", bound=Candidate[Any])


class Choice(NamedTuple, Generic[Kind]):
    method: type[Kind]
    reason: str


def _allowed(methods: Sequence[type[Kind]], asked: str) -> list[type[Kind]]:
    return [each for each in methods if asked in ("auto", each.name)]


def choose(methods: Sequence[type[Kind]], data: Any, time: float) -> Choice[Kind]:
    """The one for a run that starts at this time."""
    allowed = _allowed(methods, asked := data.settings.method)
    if not (able := [each for each in allowed if not each.refusal(data, time)]):
        reason = allowed[-1].refusal(data, time) if allowed else "it is for densities on a grid"
        raise InputError(f"--method {asked} cannot serve: {reason}")
    if asked != "auto":
        return Choice(able[0], "it was asked for")
    suited = (Choice(each, reason) for each in able if (reason := each.suits(data)))
    return next(suited, Choice(able[0], "no other method can serve"))


def stand_in(problem: Problem, outcome: Outcome, time: float) -> type[Method] | None:
    """The method to try from this time on, if an outcome is in trouble. A method that was asked for has none."""
    others = (
        each
        for each in _allowed(METHODS, problem.settings.method)
        if each.name != outcome.state.name and outcome.trouble
    )
    return next((each for each in others if not each.refusal(problem, time)), None)


def restored(problem: Problem, snapshot: Snapshot) -> Method:
    state = restored_state(problem, snapshot)
    return next(
        found
        for each in _allowed(METHODS, problem.settings.method)
        if (found := each.restored(problem, state, snapshot))
    )
