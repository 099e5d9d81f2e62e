"""Output paths that destroy nothing."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError, VkshpcError, reason

Mark = tuple[int, int, int] | None


def check_output(output: Path, overwrite: bool, *inputs: Path, hint: str = "") -> None:
    """Refuse an output that cannot be written, or that would destroy something."""
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"{output}: {'is a folder' if output.is_dir() else 'its folder does not exist'}")
    if output.exists() and any(source.exists() and output.samefile(source) for source in inputs):
        raise InputError(f"{output}: is also the input; choose another output")
    if output.exists() and not overwrite:
        raise InputError(f"{output}: exists already; pass --overwrite to replace it{hint}")


def mark_of(path: Path) -> Mark:
    """What changes when a file is made, replaced or written to. None stands for no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def publish(finished: Path, output: Path, expected: Mark) -> None:
    """Rename a file to `output`, unless another has appeared there since `expected` was taken."""
    taken = mark_of(output) not in (expected, None)
    if not taken and expected is None and not output.is_symlink():
        try:
            os.link(finished, output)  # Unlike a rename, this fails if the name is in use.
            finished.unlink()
            return
        except OSError as error:
            taken = isinstance(error, FileExistsError)
    if taken:
        spare = output.with_name(f"{output.stem}.{secrets.token_hex(3)}{output.suffix}")
        os.replace(finished, spare)
        raise InputError(f"{output}: another program wrote it during this run, whose own output is now {spare}")
    os.replace(finished, output)


@contextmanager
def replacing(output: Path, overwrite: bool) -> Iterator[Path]:
    """A path to write to on this rank, which takes the output's name only if the block succeeds."""
    partial = output.with_name(f".{output.stem[:200]}.{secrets.token_hex(4)}.partial{output.suffix}")
    expected = mark_of(output) if overwrite else None
    try:
        yield partial
        publish(partial, output, expected)
    except OSError as error:
        raise write_failure(output, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_failure(path: Path, error: Exception) -> VkshpcError:
    return VkshpcError(f"{path}: cannot be written ({reason(error)})")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
