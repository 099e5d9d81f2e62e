"""Pulses and jumps of a field that are short enough to fall between the times at which a step samples it."""

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from ..parallel.team import Team
from ..space.grid import Grid
from .formula import SpaceTime, whole_field

# A formula is watched at so many points, and at so many intervals of a step. A function takes only whole fields.
POINTS, INTERVALS, INTERVALS_OF_A_FUNCTION = 24, 512, 16
# An impulse below this, in radians, does not matter.
SLIGHT = 1e-12
# A piece of time is halved at most so often. A jump within it then has no effect.
MOST_HALVINGS = 40


class Watch:
    """Compares the field's integral over a step by Gauss's two points with that by a far finer rule."""

    def __init__(self, team: Team, field: SpaceTime, grid: Grid) -> None:
        self._team, self._field, self._grid = team, field, grid
        # Half of the points lie towards the middle of the box, where the electrons are.
        random = np.random.default_rng(0)
        shares = np.hstack(
            [random.random((len(grid.shape), POINTS // 2)), random.beta(8, 8, (len(grid.shape), POINTS // 2))]
        )
        self._index = tuple((shares * np.array(grid.shape)[:, None]).astype(int))
        self._places = [x[:, None] for x in grid.coordinates(self._index)]
        count = INTERVALS if field.pointwise else INTERVALS_OF_A_FUNCTION
        gauss = 0.5 + np.array([-1, 1]) / np.sqrt(12)
        # Simpson's rule stays just within the step, so a jump on a frame is no jump within it.
        self._nodes = np.concatenate(
            [gauss, gauss / 2, (1 + gauss) / 2, np.linspace(0, 1, count + 1).clip(1e-9, 1 - 1e-9)]
        )
        self._simpson = np.array([1, *[4, 2] * (count // 2 - 1), 4, 1]) / (3 * count)

    def _history(self, times: Array) -> Array:
        if self._field.pointwise:
            return np.broadcast_to(self._field.function(*self._places, times), (POINTS, len(times))).real
        return np.array([whole_field(self._grid, self._field, time)[self._index] for time in times]).T

    def errors(self, start: float, end: float) -> tuple[float, float]:
        """The impulse by which one step differs from two half steps, and that which even those two miss."""
        if not self._field.moves:
            return 0.0, 0.0
        with self._team.together(lambda error: InputError(f"{self._field.name}: failed with {error!r}")):
            values = np.nan_to_num(self._history(start + (end - start) * self._nodes), nan=0, posinf=0, neginf=0)
        one, two, fine = values[:, :2].mean(1), values[:, 2:6].mean(1), values[:, 6:] @ self._simpson
        # The ends of Simpson's rule and the sums' round-off leave this much of any field.
        floor = 1e-11 * np.ptp(values, axis=1) + 1e-14 * abs(values).max(1)
        seen, unseen = ((end - start) * float((abs(each - two) - floor).max(initial=0)) for each in (one, fine))
        return self._team.max(seen), self._team.max(unseen)

    def hides(self, start: float, end: float) -> bool:
        """Whether the field does something in this step that halving the step would not show."""
        seen, unseen = self.errors(start, end)
        return unseen > max(seen / 2, SLIGHT)

    def smooth_pieces(self, start: float, end: float, longest: float) -> list[float]:
        """The times that cut an interval into pieces in which nothing hides. A step's own control does the rest."""
        times, count = [start], int(np.ceil((end - start) / longest))
        ends = [(each, 0) for each in np.linspace(start, end, count + 1)[:0:-1]]
        while ends:
            last, halvings = ends.pop()
            if halvings < MOST_HALVINGS and self.hides(times[-1], last):
                ends += [(last, halvings + 1), ((times[-1] + last) / 2, halvings + 1)]
            else:
                times.append(last)
        return times if len(times) > count + 1 else [start, end]
