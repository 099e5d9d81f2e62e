"""Output that survives a kill at any moment.

Frames go to numbered parts in the folder OUTPUT.checkpoint. A checkpoint closes the open part,
then renames a new state.h5, which lists the closed parts, into place. The end of a run joins the
parts and renames the whole to OUTPUT. No file that a later run relies on is ever changed in place.
"""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, VkshpcError, naming, reason
from ..parallel.backend import logged
from ..parallel.layout import Layout
from .block_reader import FrameReader, Reader
from .block_writer import FileStore, Store
from .checksums import check_seal
from .folder import STATE, STOPPED, Folder
from .hdf5 import attribute, dataset_names, opened
from .outputs import Mark, check_output, mark_of, publish, sync, write_failure
from .schema import CHECKPOINT, RESULT, channel_prefixes, check_format, stamp

RESTART = "restart/"


class Journal(ExitStack):
    """The parts and checkpoints of one output. `form` has the output's format and version.

    `identity` has the attributes that must be equal for a run to be resumed. `saved` is the file from which the run
    continues, if there is one: a checkpoint, or the finished output of a run that stopped earlier.
    """

    def __init__(
        self,
        layout: Layout,
        output: Path,
        form: dict[str, Any],
        identity: dict[str, str],
        resume: bool,
        overwrite: bool,
    ) -> None:
        super().__init__()
        self._layout, self._team, self._output = layout, layout.team, output
        self._attrs, kind = form | identity, form["format"]
        #: Whether the frames are compressed. Those on a line are too small to gain from it.
        self.packs = kind == RESULT and len(layout.shape) > 1
        self._folder = Folder(output)
        self._state = self._folder.path / STATE
        self._open: FileStore | None = None
        self._replaces: Mark = None
        self.callback(self._tidy)
        self.push(self._team.abort_if_unshared)

        def failure(error: Exception) -> VkshpcError:
            return InputError(f"{output}: cannot be written ({reason(error)})")

        self._parts: list[str] = []
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.saved = self._team.on_root(lambda: self._claim(resume, overwrite), failure)
            try:
                if (saved := self.saved) is not None:
                    self._parts = self._team.on_root(lambda: self._parts_of(saved, kind, identity), failure)
                    for path in dict.fromkeys([saved, *map(self._path, self._parts)]):
                        check_seal(self._team, path)
            except InputError:
                if not overwrite:
                    raise
                self.saved, self._parts = None, []
            if self.saved is None:
                self._team.on_root(lambda: self._state.unlink(missing_ok=True), failure)
            on_failure.pop_all()

    @property
    def has_frames(self) -> bool:
        return bool(self._parts)

    def _claim(self, resume: bool, overwrite: bool) -> Path | None:
        """Lock the folder, and find the state to resume from."""
        before = mark_of(self._output)
        check_output(self._output, overwrite or resume, hint=", or --resume to continue it")
        self._folder.acquire()
        self._replaces = mark_of(self._output)
        if self._replaces not in (before, None) and (overwrite or not resume):
            raise InputError(f"{self._output}: another run has just written it; choose another output")
        saved = next((path for path in (self._state, self._output) if path.exists()), None)
        if saved == self._state and not (resume or overwrite):
            raise InputError(
                f"{self._folder.path}: holds an unfinished run; pass --resume to continue it, or --overwrite"
            )
        return saved if resume else None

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
        return self._folder.path / Path(part).name if part else self._output

    def _tidy(self) -> None:
        if self._open is not None:
            self._open.abandon()
        self._folder.release(None if self._open is None else self._open.path)

    def _on_root(self, action: Callable[[], None]) -> None:
        self._team.on_root(action, lambda error: write_failure(self._output, error))

    def _create(self, name: str, has_frames: bool = True) -> FileStore:
        self._on_root(self._folder.check_held)
        self._open = FileStore(self._layout, self._folder.path / name, self.packs and has_frames)
        self._open.attrs.update(self._attrs)
        return self._open

    @property
    def store(self) -> FileStore:
        """The open part."""
        return self._open or self._create(f"part-{len(self._parts):05d}.h5")

    def _close(self, annotate: Callable[[Any], None] = lambda file: None) -> Path:
        store = self.store
        self._on_root(self._folder.check_held)
        store.close(annotate)
        self._open = None
        return store.path

    def _close_part(self) -> None:
        if self._open is not None:
            self._parts = [*self._parts, self._close().name]

    def drop_part(self) -> None:
        """Forget what was written since the last checkpoint."""
        if self._open is not None:
            self._open.abandon()
            self._open = None

    @logged("VksCheckpoint")
    def checkpoint(self, save: Callable[[Store], None], last: bool = False) -> None:
        """`save` puts the restart group in a store. The run stops after the `last` one."""
        self._close_part()
        state = self._create("state.new.h5", has_frames=False)
        state.attrs.update(stamp(CHECKPOINT), parts=json.dumps(self._parts))
        save(state)
        written = self._close()

        def install() -> None:
            os.replace(written, self._state)
            if last:
                (self._folder.path / STOPPED).touch()
            with suppress(OSError):
                sync(self._folder.path)

        self._on_root(install)

    def finish(self, save: Callable[[Store], None], annotate: Callable[[Any], None]) -> None:
        """Make OUTPUT. `annotate` edits the open file on rank 0, before it takes its name."""
        if self._parts:
            self._close_part()
            self._join(self._create("whole.h5"))
        save(self.store)
        written = self._close(annotate)

        def install() -> None:
            publish(written, self._output, self._replaces)
            with suppress(OSError):
                sync(self._output.parent)
            self._state.unlink(missing_ok=True)

        self._on_root(install)

    def _join(self, whole: FileStore) -> None:
        """Copy the first part's header, and each part's frames that come after those already copied.

        A series that only some parts have, as after an upgrade, is left out.
        """
        held = []
        for part in self._parts:
            check_seal(self._team, self._path(part))
            with Reader(self._team, self._path(part)) as reader:
                held.append(set(dataset_names(reader.data)))
        for number, part in enumerate(self._parts):
            with Reader(self._team, self._path(part)) as reader:
                data = reader.data
                names = [name for name in dataset_names(data) if not name.startswith(RESTART)]
                series = [name for name in names if data[name].maxshape[:1] == (None,)]
                if number == 0:
                    whole.attrs.update({**data.attrs, **whole.attrs})
                    for name in (name for name in names if name not in series):
                        if "on_grid" in data[name].attrs:
                            whole.put_field(name, reader.block(name, self._layout, dtype=data[name].dtype))
                        else:
                            whole.small[name] = data[name][()]
                # The channels of a trace share their times.
                for prefix in ([""] if "time" in data else channel_prefixes(data)) if series else []:
                    common = set.intersection(*(names for names in held if f"{prefix}time" in names))
                    wanted = [name for name in series if name.startswith(prefix) and name in common]
                    self._copy_frames(reader, whole, prefix, wanted)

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
