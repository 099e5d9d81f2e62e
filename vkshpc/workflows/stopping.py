"""When a run must stop: on a signal, on Ctrl-C, or at the end of its wall time."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from time import monotonic

import numpy as np

from ..errors import Cancelled, Interrupted
from ..parallel.team import Halt, Team
from .progress import LINE_SECONDS, say

# Long work goes on for this many seconds after a stop is asked for, since it may be nearly done.
GRACE = 3.0

_signals: list[int] = []


def stop_on_signals() -> None:
    """Let SIGTERM and SIGUSR1 end a run soon, after a checkpoint."""
    for number in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, lambda received, frame: _signals.append(received))


def signalled() -> bool:
    return bool(_signals)


class Urge(IntEnum):
    NONE = 0
    CHECKPOINT = 1
    STOP = 2
    CANCEL = 3


class Stopwatch(ExitStack):
    """A run's wall clock. While a run that `saves` lasts, the first Ctrl-C asks it to stop, and a second aborts it."""

    def __init__(self, team: Team, max_minutes: float | None, saves: bool) -> None:
        super().__init__()
        self._team, self._end, self._cancelled = team, monotonic() + 60 * (max_minutes or np.inf), False
        main = threading.current_thread() is threading.main_thread()
        if saves and main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._cancel)
            self.callback(signal.signal, signal.SIGINT, signal.default_int_handler)

    def _cancel(self, number: int, frame: object) -> None:
        self._cancelled = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def urge(self, least: Urge = Urge.NONE) -> Urge:
        """The strongest reason to stop or to checkpoint that any rank has."""
        own = Urge.CANCEL if self._cancelled else Urge.STOP if _signals or monotonic() > self._end else least
        return Urge(self._team.max(int(own)))

    def stop(self, message: str) -> BaseException:
        """What to raise on all ranks."""
        return Cancelled(message) if self.urge() == Urge.CANCEL else Interrupted(message)

    @contextmanager
    def halting(self, report: Callable[[str], None] = lambda news: None) -> Iterator[None]:
        """Within this, a team's pulse raises Halt soon after a stop is asked for. `report` hears its news."""
        deadline = np.inf

        def must_stop(news: str) -> bool:
            nonlocal deadline
            report(news)
            if deadline == np.inf:
                deadline = monotonic() + GRACE if self.urge() else np.inf
                return False
            return bool(self._team.max(int(monotonic() > deadline)))

        self._team.must_stop, before = must_stop, self._team.must_stop
        try:
            yield
        finally:
            self._team.must_stop = before

    @contextmanager
    def preparing(self, work: str, save: Callable[[], bool] = lambda: False) -> Iterator[None]:
        """Work before the first step. If it is stopped, `save` keeps what it can, and tells whether it did."""
        began = last_line = monotonic()
        latest = ""

        def report(news: str) -> None:
            nonlocal last_line, latest
            now, latest = monotonic(), news or latest
            if now - last_line > max(LINE_SECONDS, (now - began) / 20):
                last_line = now
                say(self._team, f"{work}: {now - began:.0f} s so far{', ' * bool(latest)}{latest}")

        try:
            with self.halting(report):
                yield
        except Halt:
            kept = "after a checkpoint; continue with --resume" if save() else "with nothing new to save"
            raise self.stop(f"stopped in {work}, {kept}") from None
