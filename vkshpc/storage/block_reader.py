"""Each rank reads its own block of a dataset, and a failure reaches all of them."""

from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, reason
from ..parallel.backend import Array, logged
from ..parallel.layout import Layout
from ..parallel.team import Team
from .collective import collective, transfer
from .hdf5 import Origin, label, opened

# Small frames are read and written in runs of up to this many values a rank, and this many frames.
RUN_VALUES, RUN_FRAMES = 2**16, 64


def run_length(layout: Layout) -> int:
    return min(max(RUN_VALUES // layout.largest_block, 1), RUN_FRAMES)


class Reader(ExitStack):
    """`data` is the open file. Use as a context, or close it."""

    def __init__(self, team: Team, origin: Origin) -> None:
        super().__init__()
        self.team, self.name, self._datasets = team, label(origin), dict[str, Any]()
        self._collective = isinstance(origin, Path) and collective(team)
        with self.reading("the file"):
            self.data: Any = self.enter_context(opened(origin))
        if self._collective:
            self.close()
            with self.reading("the file"):
                self.data = self.enter_context(h5py.File(origin, "r", driver="mpio", comm=team.comm))
            self.push(team.abort_if_unshared)

    def reading(self, what: str) -> AbstractContextManager[None]:
        return self.team.together(lambda error: InputError(f"{self.name}: {what} cannot be read ({reason(error)})"))

    @logged("VksRead")
    def block(self, name: str, layout: Layout, *leading: slice, dtype: Any = float) -> Array:
        """This rank's part of a dataset whose last axes are the grid. Leading axes not given are read whole."""
        if (dataset := self._datasets.get(name)) is None:  # Opening one takes as long as reading a small frame.
            dataset = self._datasets[name] = self.data[name]
        rest = dataset.shape[len(leading) : len(dataset.shape) - len(layout.shape)]
        region = (*leading, *(slice(0, length) for length in rest), *layout.block)
        shape = [part.stop - part.start for part in region]
        with self.reading(f"dataset '{name}'"):
            # A damaged compressed chunk fails on one rank only, which a collective read would not survive.
            if self._collective and not dataset.id.get_create_plist().get_nfilters():
                values = np.empty(shape, dataset.dtype)
                transfer(dataset, region, values, write=False)
            else:
                values = dataset[region] if all(shape) else np.empty(shape, dataset.dtype)
        # h5py's types spell out their byte order, and mpi4py 3 cannot send those.
        shared = isinstance(dataset, np.ndarray)
        return (np.array if shared else np.asarray)(values, dtype).view(np.dtype(dtype).char)


class FrameReader:
    """The frames of one dataset, read a run at a time."""

    def __init__(self, reader: Reader, name: str, layout: Layout, dtype: Any = float) -> None:
        self._reader, self._name, self._layout, self._dtype = reader, name, layout, dtype
        self._count = reader.data[name].shape[0]
        self._first = 0
        self._run: Array = np.empty(0)

    def __getitem__(self, index: int) -> Array:
        if not 0 <= index - self._first < len(self._run):
            frames = slice(index, min(index + run_length(self._layout), self._count))
            self._first, self._run = index, self._reader.block(self._name, self._layout, frames, dtype=self._dtype)
        return self._run[index - self._first]
