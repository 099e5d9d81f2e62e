"""The folder OUTPUT.checkpoint: which files in it are ours, and which run may write them."""

import fcntl
import os
import re
import secrets
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from ..errors import InputError, VkshpcError
from .hdf5 import attribute, opened
from .schema import CHECKPOINT

LOCK_WAIT = 20.0
STATE, LOCK = "state.h5", "lock"
# An empty file that tells a job script of a clean stop, where the launcher hides the exit status.
STOPPED = "stopped"
OWN_NAMES = re.compile(r"lock|stopped|whole\.h5|state(\.new)?\.h5|part-\d{5,}\.h5")


def checkpoint_folder(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def _running_here(token: str) -> bool:
    """Whether the process that wrote a lock's token is alive on this host."""
    words = token.split()
    if len(words) != 4 or words[1] != socket.gethostname() or not words[2].isdigit():
        return False
    try:
        os.kill(int(words[2]), 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


class Folder:
    """Held by one process. Where locks are missing or do not reach other nodes, the newest run takes over."""

    def __init__(self, output: Path) -> None:
        self._output, self.path = output, checkpoint_folder(output)
        self._lock: IO[bytes] | None = None
        self._token = f"vkshpc {socket.gethostname()} {os.getpid()} {secrets.token_hex(8)}"

    def _own_files(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*") if OWN_NAMES.fullmatch(path.name))

    def _owner(self) -> str:
        """On SMB mounts a lock is mandatory: only the descriptor that holds it may read the file."""
        try:
            if self._lock is not None and os.path.samestat(os.fstat(self._lock.fileno()), (self.path / LOCK).stat()):
                self._lock.seek(0)
                return self._lock.read(500).decode(errors="replace")
            with open(self.path / LOCK, errors="replace") as lock:
                return lock.read(500)
        except FileNotFoundError:
            return ""
        except (PermissionError, BlockingIOError):
            return "vkshpc "

    def _is_ours(self) -> bool:
        """Whether vkshpc made this folder.

        Then it has a lock file, which is written first and removed last, or a checkpoint.
        """
        files = self._own_files()
        if (self.path / STATE) in files:
            with suppress(InputError), opened(self.path / STATE) as data:
                return bool(attribute(data, "format") == CHECKPOINT)
        return not files or (self.path / LOCK in files and self._owner()[:7] in ("", "vkshpc "))

    def _try_lock(self) -> bool:
        self.path.mkdir(exist_ok=True)
        try:
            self._lock = open(self.path / LOCK, "a+b", buffering=0)  # noqa: SIM115
        except FileNotFoundError:
            return False
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A run that ends deletes the file, and a lock on a deleted file keeps nobody out.
            return os.fstat(self._lock.fileno()).st_nlink > 0
        except BlockingIOError:
            return False
        except OSError:
            return not _running_here(self._owner())

    def acquire(self) -> None:
        if self.path.is_file() or not self._is_ours():
            raise InputError(f"{self.path}: is in the way of the checkpoints; move it, or choose another output")
        deadline = time.monotonic() + LOCK_WAIT
        while not self._try_lock():
            self._unlock()
            # The ranks of a job that was just killed may take a moment to go.
            if time.monotonic() > deadline:
                raise InputError(f"{self._output}: another run is writing it")
            time.sleep(0.25)
        self._sign(self._token)
        (self.path / STOPPED).unlink(missing_ok=True)

    def _sign(self, token: str) -> None:
        assert self._lock is not None
        self._lock.truncate(0)
        self._lock.write(token.encode())

    def _unlock(self) -> None:
        if self._lock is not None:
            with suppress(OSError):
                self._lock.close()
        self._lock = None

    def check_held(self) -> None:
        if self._owner() != self._token:
            raise VkshpcError(f"{self._output}: another run has taken over {self.path}, or it was deleted")

    def release(self, unfinished: Path | None) -> None:
        """Delete an `unfinished` file, and without a checkpoint all of ours. Other files stay."""
        with suppress(OSError):
            if self._lock is not None and self._owner() == self._token:
                self._sign("")
                if (self.path / STATE).exists():
                    if unfinished is not None:
                        unfinished.unlink()
                else:
                    for path in sorted(self._own_files(), key=lambda path: path.name == LOCK):
                        path.unlink()
                    self._unlock()
                    self.path.rmdir()
        self._unlock()
