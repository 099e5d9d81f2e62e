"""Messages and progress, shown once for all ranks."""

import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ..parallel.team import Team

logger = logging.getLogger("vkshpc")
LINE_SECONDS = 10.0


def say(team: Team, text: str) -> None:
    if team.rank == 0:
        logger.info(text)


def warn(team: Team, *texts: str | None) -> None:
    for text in filter(None, texts) if team.rank == 0 else ():
        logger.warning(text)


@contextmanager
def warnings_of(name: object) -> Iterator[None]:
    """Start each warning with this name, unless it does so already."""

    def named(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING and not record.getMessage().startswith(f"{name}:"):
            record.msg, record.args = f"{name}: {record.getMessage()}", ()
        return True

    logger.addFilter(named)
    try:
        yield
    finally:
        logger.removeFilter(named)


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
