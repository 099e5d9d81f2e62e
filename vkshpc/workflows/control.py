"""What a long run does between steps: show progress, and decide when to checkpoint or stop."""

from __future__ import annotations

import logging
import os
import shutil
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ..errors import InputError, Interrupted
from ..parallel.layout import Layout
from ..parallel.team import Team
from ..storage.block_writer import MemoryStore, Store
from ..storage.checkpoints import Journal
from ..storage.hdf5 import Arrays, Origin
from ..storage.outputs import check_output
from ..storage.schema import stamp

logger = logging.getLogger("vkshpc")
LINE_SECONDS = 10.0

_signals: list[int] = []


def stop_on_signals() -> None:
    """Let SIGTERM and SIGUSR1 end a run at its next step, after a checkpoint."""
    for number in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, lambda received, frame: _signals.append(received))


def say(team: Team, text: str, level: int = logging.INFO) -> None:
    if team.rank == 0:
        logger.log(level, text)


class Progress(ExitStack):
    """A bar on a terminal, and plain lines elsewhere. Silent unless the "vkshpc" logger shows INFO."""

    def __init__(self, team: Team, start: float, end: float) -> None:
        super().__init__()
        self._shown = team.rank == 0 and logger.isEnabledFor(logging.INFO) and end > start
        self._start, self._end = start, end
        self._began = self._last_line = monotonic()
        self._bar: Any = None
        if self._shown and on_terminal():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {remaining} left{postfix}"
            width = shutil.get_terminal_size().columns or 80
            bar = tqdm(total=1.0, bar_format=layout, file=sys.stderr, leave=False, ncols=width - 1, nrows=24)
            self._bar = self.enter_context(bar)

    def update(self, time: float, detail: str = "") -> None:
        if not self._shown:
            return
        done = float(np.clip((time - self._start) / (self._end - self._start), 1e-12, 1))
        if self._bar is not None:
            self._bar.set_postfix_str(f"t = {time:.4g}{detail}", refresh=False)
            self._bar.update(done - self._bar.n)
        elif (now := monotonic()) - self._last_line > max(LINE_SECONDS, (now - self._began) / 20):
            self._last_line = now
            logger.info(f"t = {time:.6g} ({done:.0%}), {(now - self._began) * (1 - done) / done:.0f} s left{detail}")


def on_terminal() -> bool:
    """mpiexec gives its ranks pipes, so there it is the launcher's standard error that counts."""
    if sys.stderr.isatty():
        return True
    parent = Path(f"/proc/{os.getppid()}")
    try:
        launched = (parent / "comm").read_text().startswith(("mpiexec", "mpirun", "orterun", "prterun"))
        return launched and os.readlink(parent / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


@dataclass(frozen=True)
class Destination:
    """Where a run's output goes, and how it is safeguarded. Without a path it stays in memory."""

    path: Path | None = None
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: int | None = None
    checkpoint_minutes: float = 30.0
    max_minutes: float | None = None

    def spare(self, source: object) -> None:
        """Refuse to replace the run's own input."""
        if isinstance(source, Path) and self.path is not None:
            check_output(self.path, True, source)

    def __post_init__(self) -> None:
        for name in ("checkpoint_every", "checkpoint_minutes", "max_minutes"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"{name.replace('_', '-')}: must be positive, not {value}")
        if self.path is None and (self.resume or self.checkpoint_every or self.max_minutes):
            raise InputError("checkpoints and resuming need an output file")


class Output(ExitStack):
    """A run's destination while the run lasts. `began` is when its wall clock started."""

    def __init__(
        self, layout: Layout, destination: Destination, kind: str, identity: dict[str, str], began: float
    ) -> None:
        super().__init__()
        self._team, self._destination, self._began = layout.team, destination, began
        self._steps, self._last_checkpoint = 0, monotonic()
        self._memory, self._journal = MemoryStore(layout), None
        self._memory.attrs.update(stamp(kind) | identity)
        if destination.path is not None:
            journal = Journal(layout, destination.path, kind, identity, destination.resume, destination.overwrite)
            self._journal = self.enter_context(journal)
        self.saved: Path | None = None if self._journal is None else self._journal.saved

    @property
    def store(self) -> Store:
        return self._memory if self._journal is None else self._journal.store

    def after_step(self, time: float, save: Callable[[Store], None]) -> None:
        """Checkpoint if one is due on any rank, and raise Interrupted if the run must end."""
        if self._journal is None:
            return
        self._steps += 1
        destination, now = self._destination, monotonic()
        due = self._steps == destination.checkpoint_every
        due = due or now - self._last_checkpoint > 60 * destination.checkpoint_minutes
        stop = bool(_signals) or now - self._began > 60 * (destination.max_minutes or np.inf)
        if urgency := self._team.max(2 if stop else int(due)):
            self._journal.checkpoint(save)
            self._steps, self._last_checkpoint = 0, monotonic()
        if urgency == 2:
            raise Interrupted(f"stopped at t = {time:g} after a checkpoint; continue with --resume")

    def finish(self, save: Callable[[Store], None], annotate: Callable[[Any], None]) -> Origin:
        if self._journal is None or self._destination.path is None:
            arrays: Arrays = self._memory.arrays()
            annotate(arrays)
            return arrays
        self._journal.finish(save, annotate)
        return self._destination.path
