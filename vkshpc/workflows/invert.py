"""The main job: from a trace to a result."""

from typing import Any, NamedTuple

from ..datasets.result import Result
from ..errors import NotFollowedError
from ..parallel.team import Team
from ..potentials.interaction import Interaction
from ..readers.trace import OpenTrace
from ..storage.hdf5 import Origin
from .kinds import kind_of
from .output import Destination
from .plan import Request, suits_one_rank


class Source(NamedTuple):
    """A trace, with what the caller puts in place of its v_ext and its interaction. `frame` takes one frame alone."""

    origin: Origin
    v_ext: Any = None
    interaction: Interaction | None = None
    frame: int | None = None


def inverted(source: Source, request: Request, destination: Destination, comm: Any) -> Result:
    destination.spare(source.origin)

    def run(team: Team) -> Origin:
        trace = OpenTrace(team, source.origin, source.v_ext, source.interaction, frame=source.frame)
        return kind_of(team, source.origin).run(trace, request, destination).execute()

    with Team(comm) as team:
        try:
            alone = suits_one_rank(team, source.origin, request.settings.solver)
            return Result(team.alone(run) if alone else run(team))
        except NotFollowedError as error:
            error.result = None if error.result is None else Result(error.result)
            raise
