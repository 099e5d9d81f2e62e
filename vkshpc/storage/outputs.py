"""Output paths that destroy nothing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError, VkshpcError, reason


def check_output(output: Path, overwrite: bool, *inputs: Path, hint: str = "") -> None:
    """Refuse an output that cannot be written, or that would destroy something."""
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"{output}: {'is a folder' if output.is_dir() else 'its folder does not exist'}")
    if output.exists() and any(source.exists() and output.samefile(source) for source in inputs):
        raise InputError(f"{output}: is also the input; choose another output")
    if output.exists() and not overwrite:
        raise InputError(f"{output}: exists already; pass --overwrite to replace it{hint}")


@contextmanager
def replacing(output: Path) -> Iterator[Path]:
    """A path to write to on this rank, which takes the output's name only if the block succeeds."""
    partial = output.with_name(f".{output.stem}.partial{output.suffix}")
    try:
        yield partial
        os.replace(partial, output)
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
