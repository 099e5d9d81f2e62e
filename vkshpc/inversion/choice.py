"""Which method starts a run, and which takes over when that is in trouble."""

from typing import NamedTuple

from ..errors import InputError
from .balance.line import LineBalance
from .balance.method import ForceBalance
from .balance.paper import PaperScheme
from .method import Method, Outcome
from .problem import Data, Problem
from .state import Snapshot, restored_state
from .static import StaticSearch
from .window.method import WindowFit

# The first that suits the data runs.
METHODS: tuple[type[Method], ...] = (StaticSearch, WindowFit, LineBalance, ForceBalance, PaperScheme)


class Choice(NamedTuple):
    method: type[Method]
    reason: str


def _allowed(data: Data) -> list[type[Method]]:
    return [each for each in METHODS if data.settings.method in ("auto", each.name)]


def choose(data: Data, time: float) -> Choice:
    """The method for a run that starts at this time."""
    asked, able = data.settings.method, [each for each in _allowed(data) if not each.refusal(data, time)]
    if not able:
        raise InputError(f"--method {asked} cannot serve: {_allowed(data)[-1].refusal(data, time)}")
    if asked != "auto":
        return Choice(able[0], "it was asked for")
    suited = (Choice(each, reason) for each in able if (reason := each.suits(data)))
    return next(suited, Choice(able[0], "no other method can serve"))


def stand_in(problem: Problem, outcome: Outcome, time: float) -> type[Method] | None:
    """The method to try from this time on, if an outcome is in trouble. A method that was asked for has none."""
    others = (each for each in _allowed(problem) if each.name != outcome.state.name and outcome.trouble)
    return next((each for each in others if not each.refusal(problem, time)), None)


def restored(problem: Problem, snapshot: Snapshot) -> Method:
    state = restored_state(problem, snapshot)
    return next(found for each in _allowed(problem) if (found := each.restored(problem, state, snapshot)))
