"""A molecule on a grid that is fine enough to show its cores. Only the lines and planes that are drawn are computed."""

from functools import lru_cache
from typing import Any

import numpy as np

from ..datasets.molecule import stored_fields
from ..datasets.stored import Stored
from ..inversion.scales import RESOLVED_ERROR
from ..molecules.fields import Fields
from ..molecules.points import Points
from ..parallel.backend import Array
from ..space.grid import Grid
from ..storage.hdf5 import opened
from ..storage.schema import RESULT_FIELDS

# The points along the longest side of a line, and of a plane.
SIDES = {1: 1500, 2: 170}


class CloseUp(Stored):
    """It stands in for a trace or result. Its axes pass through the heaviest atom."""

    def __init__(self, stored: Stored, rank: int) -> None:
        vars(self).update(vars(stored))
        centre, spacing = (
            max(self._atoms, key=lambda atom: atom.number).position,
            max(map(np.ptp, stored.axes)) / SIDES[rank],
        )
        steps = (
            np.arange(np.ceil((x[0] - at) / spacing), (x[-1] - at) / spacing)
            for x, at in zip(stored.axes, centre, strict=True)
        )
        self._grid, self._rank = Grid(tuple(at + spacing * each for at, each in zip(centre, steps, strict=True))), rank
        self._points, self._fields = lru_cache(1)(self._points_of), lru_cache(8)(self._fields_of)

    def _points_of(self, cut: tuple[int | None, ...]) -> Points:
        assert self._setting is not None
        axes = [axis if k is None else axis[[k]] for axis, k in zip(self.axes, cut, strict=True)]
        return Points(*self._setting[:2], np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3))

    def _fields_of(self, prefix: str, row: int, cut: tuple[int | None, ...]) -> Fields:
        assert self._setting is not None
        with opened(self._current()) as data:
            return stored_fields(data, self._setting, self._points(cut), prefix, row)

    def frame(self, name: str, index: int, part: tuple[Any, ...] = ()) -> Array:
        self._found(name)
        cut = tuple(None if isinstance(each, slice) else each for each in part[-3:])
        values = getattr(fields := self._fields(self._prefix, index, cut), name)
        if name == "resolved" and self._rank == 1:
            # On a line a band shows the error, and the peak in a stretched bond stands well out of that.
            values = fields.v_ks_error <= RESOLVED_ERROR + abs(fields.v_kinetic) / 2
        return np.reshape(values[part[:-3]], [len(axis) for axis, k in zip(self.axes, cut, strict=True) if k is None])

    def read(self, name: str, index: Any = ()) -> Array:
        return self.frame(name, index[0], index[1:]) if name in RESULT_FIELDS else super().read(name, index)


def close_up(stored: Stored, rank: int) -> Stored:
    return stored if stored._setting is None else CloseUp(stored, rank)
