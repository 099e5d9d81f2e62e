"""Output that survives a kill at any moment.

Frames go to numbered parts in the folder OUTPUT.checkpoint. A checkpoint closes the open part,
then renames a new state.h5, which lists the closed parts, into place. The end of a run joins the
parts and renames the whole to OUTPUT. No file that a later run relies on is ever changed in place.
"""

from __future__ import annotations

import fcntl
import json
import os
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, VkshpcError, naming, reason
from ..parallel.backend import logged
from ..parallel.layout import Layout
from .block_reader import FrameReader, Reader
from .block_writer import FileStore, Store
from .hdf5 import attribute, dataset_names, opened
from .outputs import check_output, sync, write_failure
from .schema import CHECKPOINT, channel_prefixes, check_format, stamp

RESTART = "restart/"
LOCK_WAIT = 20.0


def checkpoint_folder(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


class Journal(ExitStack):
    """`identity` maps attribute names to what must be equal for a run to be resumed.

    `saved` is the file whose restart group continues the run, if there is one: a checkpoint, or
    the finished output of a run that stopped earlier.
    """

    def __init__(
        self, layout: Layout, output: Path, kind: str, identity: dict[str, str], resume: bool, overwrite: bool
    ) -> None:
        super().__init__()
        self._layout, self._team, self._output = layout, layout.team, output
        self._attrs = stamp(kind) | identity
        self._folder = checkpoint_folder(output)
        self._state = self._folder / "state.h5"
        self._open: FileStore | None = None

        def failure(error: Exception) -> VkshpcError:
            return InputError(f"{output}: cannot be written ({reason(error)})")

        try:
            self.saved, self._parts = self._team.on_root(
                lambda: self._claim(kind, identity, resume, overwrite), failure
            )
        except VkshpcError:
            self.close()
            raise
        self.callback(self._tidy)
        self.push(self._team.abort_if_unshared)

    def _claim(
        self, kind: str, identity: dict[str, str], resume: bool, overwrite: bool
    ) -> tuple[Path | None, list[str]]:
        """Lock the folder, and find the state to resume from and the parts that belong to it."""
        check_output(self._output, overwrite or resume, hint=", or --resume to continue it")
        self._lock()
        saved = next((path for path in (self._state, self._output) if path.exists()), None)
        if saved == self._state and not (resume or overwrite):
            raise InputError(f"{self._folder}: holds an unfinished run; pass --resume to continue it, or --overwrite")
        if saved is not None and resume:
            try:
                return saved, self._parts_of(saved, kind, identity)
            except InputError:
                if not overwrite:
                    self._tidy()
                    raise
        self._state.unlink(missing_ok=True)
        return None, []

    def _lock(self) -> None:
        deadline = time.monotonic() + LOCK_WAIT
        while True:
            self._folder.mkdir(exist_ok=True)
            lock = self.enter_context(open(self._folder / "lock", "a"))  # noqa: SIM115
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                # The ranks of a job that was just killed may take a moment to go.
                if time.monotonic() > deadline:
                    raise InputError(f"{self._output}: another run is writing it") from None
                time.sleep(0.25)
                continue
            except OSError:
                pass  # Some cluster file systems have no locks.
            return

    def _parts_of(self, saved: Path, kind: str, identity: dict[str, str]) -> list[str]:
        with opened(saved) as data, naming(saved):
            check_format(data, CHECKPOINT if saved == self._state else kind)
            for name, value in identity.items():
                if attribute(data, name) != value:
                    what = "a different input" if name == "input_checksum" else f"other {name}"
                    raise InputError(
                        f"cannot be resumed: it was made from {what} ({attribute(data, name)}, now {value}); "
                        "pass --overwrite to start afresh"
                    )
            parts = list(json.loads(attribute(data, "parts"))) if saved == self._state else [""]
            for part in parts:
                if not self._path(part).is_file():
                    raise InputError(f"cannot be resumed: {self._path(part)} is missing")
            return parts

    def _path(self, part: str) -> Path:
        """The empty name stands for an earlier, finished output."""
        return self._folder / Path(part).name if part else self._output

    def _tidy(self) -> None:
        if self._open is not None:
            self._open.abandon()
        if self._team.rank == 0:
            if not self._state.exists():
                shutil.rmtree(self._folder, ignore_errors=True)
            elif self._open is not None:
                self._open.path.unlink(missing_ok=True)

    def _create(self, name: str) -> FileStore:
        self._open = FileStore(self._layout, self._folder / name)
        self._open.attrs.update(self._attrs)
        return self._open

    @property
    def store(self) -> FileStore:
        """The open part."""
        return self._open or self._create(f"part-{len(self._parts):05d}.h5")

    def _close_part(self) -> None:
        if self._open is not None:
            self._open.close()
            self._parts, self._open = [*self._parts, self._open.path.name], None

    def _install(self, store: FileStore, target: Path, annotate: Callable[[Any], None] | None = None) -> None:
        store.close()

        def rename() -> None:
            if annotate is not None:
                with h5py.File(store.path, "r+") as file:
                    annotate(file)
                sync(store.path)
            os.replace(store.path, target)
            with suppress(OSError):
                sync(target.parent)

        self._team.on_root(rename, lambda error: write_failure(target, error))
        self._open = None

    @logged("VksCheckpoint")
    def checkpoint(self, save: Callable[[Store], None]) -> None:
        """`save` puts the restart group in a store."""
        self._close_part()
        state = self._create("state.new.h5")
        state.attrs.update(stamp(CHECKPOINT), parts=json.dumps(self._parts))
        save(state)
        self._install(state, self._state)

    def finish(self, save: Callable[[Store], None], annotate: Callable[[Any], None]) -> None:
        """Make OUTPUT. `annotate` then edits the open file on rank 0, before it takes its name."""
        if self._parts:
            self._close_part()
            self._join(self._create("whole.h5"))
        save(self.store)
        self._install(self.store, self._output, annotate)
        self._team.on_root(lambda: self._state.unlink(missing_ok=True), lambda error: write_failure(self._state, error))

    def _join(self, whole: FileStore) -> None:
        """Copy the first part's header, and each part's frames that come after those already copied.

        A series that began only after an upgrade is left out, since it lacks the earlier frames.
        """
        earlier: list[str] = []
        for number, part in enumerate(self._parts):
            with Reader(self._team, self._path(part)) as reader:
                data = reader.data
                names = [name for name in dataset_names(data) if not name.startswith(RESTART)]
                series = [name for name in names if data[name].maxshape[:1] == (None,)]
                series = [name for name in series if not earlier or name in earlier]
                if number == 0:
                    earlier = series
                    whole.attrs.update({**data.attrs, **whole.attrs})
                    for name in (name for name in names if name not in series):
                        if "on_grid" in data[name].attrs:
                            whole.put_field(name, reader.block(name, self._layout, dtype=data[name].dtype))
                        else:
                            whole.small[name] = data[name][()]
                for prefix in channel_prefixes(data) if series else []:
                    self._copy_frames(reader, whole, prefix, [name for name in series if name.startswith(prefix)])

    def _copy_frames(self, reader: Reader, whole: FileStore, prefix: str, names: list[str]) -> None:
        # A run killed just after it had made OUTPUT leaves the same frames there and in the parts.
        copied = whole.rows[f"{prefix}time"]
        (frames,) = np.nonzero(reader.data[f"{prefix}time"][()] > (copied[-1] if copied else -np.inf))
        for name in names:
            if "on_grid" in reader.data[name].attrs:
                fields = FrameReader(reader, name, self._layout, reader.data[name].dtype)
                for frame in frames:
                    whole.append_field(name, fields[frame])
            else:
                whole.rows[name].extend(reader.data[name][()][frames])
