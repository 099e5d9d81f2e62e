"""A trace or result on a section. Only the lines and planes that are drawn are computed."""

from functools import lru_cache
from typing import Any

import numpy as np

from ..datasets.molecule import stored_fields
from ..datasets.stored import Stored
from ..errors import InputError
from ..inversion.scales import RESOLVED_ERROR
from ..molecules.fields import Fields
from ..molecules.points import Points
from ..parallel.backend import Array
from ..space.interpolation import interpolated
from ..storage.hdf5 import opened
from ..storage.schema import RESULT_FIELDS
from .sections import Section

Cut = tuple[int | None, ...]


def _cut(part: tuple[Any, ...]) -> Cut:
    return tuple(None if isinstance(each, slice) else each for each in part)


class CloseUp(Stored):
    """It stands in for one channel of a trace or result, whose fields it interpolates."""

    def __init__(self, stored: Stored, section: Section, rank: int) -> None:
        vars(self).update(vars(stored))
        self._section, self._rank = section, rank
        self._grid, self._atoms, self._whole = section.grid, section.atoms, stored

    def _places(self, cut: Cut) -> Array:
        axes = [axis if k is None else axis[[k]] for axis, k in zip(self.axes, cut, strict=True)]
        return self._section.placed(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)))

    def _shaped(self, values: Array, cut: Cut) -> Array:
        return values.reshape([len(axis) for axis, k in zip(self.axes, cut, strict=True) if k is None])

    def cut_of(self, field: Array, part: tuple[Any, ...]) -> Array:
        """A line or plane of a field on the stored grid."""
        return self._shaped(interpolated(self._whole._grid, field, self._places(_cut(part))), _cut(part))

    def _values(self, name: str, row: int, cut: Cut) -> Array:
        return interpolated(self._whole._grid, self._whole.frame(name, row), self._places(cut))

    def frame(self, name: str, index: int, part: tuple[Any, ...] = ()) -> Array:
        self._found(name)
        if name == "current" and self._section.names:
            raise InputError("--through: draws only scalar fields, and no current")
        cut = _cut(part[-len(self.axes) :])
        return self._shaped(self._values(name, index, cut)[part[: -len(self.axes)]], cut)

    def read(self, name: str, index: Any = ()) -> Array:
        return self.frame(name, index[0], index[1:]) if name in RESULT_FIELDS else self._whole.read(name, index)

    @property
    def frames(self) -> Array:
        return self._whole.frames


class InGaussians(CloseUp):
    """A molecule's fields are evaluated in its basis, so they show the cores."""

    def __init__(self, stored: Stored, section: Section, rank: int) -> None:
        super().__init__(stored, section, rank)
        self._points, self._fields = lru_cache(1)(self._points_of), lru_cache(8)(self._fields_of)

    def _points_of(self, cut: Cut) -> Points:
        assert self._setting is not None
        return Points(*self._setting[:2], self._places(cut))

    def _fields_of(self, prefix: str, row: int, cut: Cut) -> Fields:
        assert self._setting is not None
        with opened(self._current()) as data:
            return stored_fields(data, self._setting, self._points(cut), prefix, row)

    def _values(self, name: str, row: int, cut: Cut) -> Array:
        fields = self._fields(self._prefix, row, cut)
        if name == "resolved" and self._rank == 1:
            # On a line a band shows the error, and the peak in a stretched bond stands well out of that.
            return fields.v_ks_error <= RESOLVED_ERROR + abs(fields.v_kinetic) / 2
        return np.asarray(getattr(fields, name))


def close_up(stored: Stored, section: Section, rank: int) -> CloseUp:
    return (CloseUp if stored._setting is None else InGaussians)(stored, section, rank)
