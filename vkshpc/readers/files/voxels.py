"""The long lists of numbers in cube, XSF and CHGCAR files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...parallel.backend import Array
from .text import GZIP, numbers

RUN_CHARACTERS = 2**20


def file_bytes(path: Path) -> int | None:
    """None if it is packed."""
    with open(path, "rb") as file:
        return None if file.read(2) == GZIP else path.stat().st_size


def read_values(lines: Iterator[str], count: int, where: str) -> Array:
    """Exactly `count` numbers, however many there are on a line. They must end with a line."""
    pieces, found, last = [], 0, ""
    while found < count:
        # A value takes at least two characters, so this batch cannot run into the next frame.
        batch, room = [], min(2 * (count - found), RUN_CHARACTERS)
        for line in lines:
            if line.lstrip()[:4].upper() == "END_":
                lines = iter(())
                break
            batch.append(line)
            if (room := room - len(line)) <= 1:
                break
        if not batch:
            raise InputError(f"{where}: is truncated: it holds {found} of the {count} values that its header claims")
        pieces.append(numbers(text := "".join(batch), where))
        found, last = found + len(pieces[-1]), (last + text)[-200:]
    if found > count:
        raise InputError(f"{where}: holds more values than the {count} that its header claims; several values a voxel?")
    *others, final = (len(word.lstrip("+-")) for word in last.split()[-4:])
    if not last[-1].isspace() and len(set(others)) == 1 and final < others[0] > 8:
        raise InputError(f"{where}: is truncated in its last value")
    return np.concatenate(pieces)
