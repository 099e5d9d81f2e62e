"""Text files as people save them. Every text reader decodes and parses numbers here."""

from __future__ import annotations

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, reason
from ..parallel.backend import Array

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)
# Fortran drops the E from a three-digit exponent, and fixed-width fields may run into each other.
BARE_EXPONENT = re.compile(r"(?<=[\d.])([+-]\d{3})(?![\d.])")
RUN_TOGETHER = re.compile(r"(?<=\d)-(?=\d*\.\d)")
TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})


def _encoding(head: bytes) -> str:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) > 0:
            return encoding
    if b"\0" in head:
        raise InputError("is not a text file")
    return "utf-8-sig"


@contextmanager
def text_lines(path: Path) -> Iterator[Iterator[str]]:
    """The lines of a file, gzipped or not, with any line ends and in any Unicode encoding.

    Bytes of a legacy code page are replaced. They can only be in titles and comments.
    """
    try:
        with open(path, "rb") as file:
            raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            text: IO[str] = io.TextIOWrapper(raw, _encoding(raw.peek(512)[:512]), errors="replace")
            yield (line if line.isascii() and "\x1a" not in line else line.translate(TYPOGRAPHY) for line in text)
    except (OSError, EOFError) as error:
        raise InputError(f"{path}: cannot be read ({reason(error)})") from None


def number(word: str) -> float:
    """A number in the spelling of C or Fortran. Raises ValueError."""
    if "_" in word:
        raise ValueError(word)
    try:
        return float(word)
    except ValueError:
        return float(BARE_EXPONENT.sub(r"e\1", word.lower().replace("d", "e")))


def numbers(text: str, where: str) -> Array:
    """The blank-separated numbers in a piece of text; a comma there can only be a decimal one."""
    try:
        return np.array(text.split(), float)
    except ValueError:
        values = []
        for word in RUN_TOGETHER.sub(" -", text.replace(",", ".")).split():
            try:
                values.append(number(word))
            except ValueError:
                cause = "a Fortran field overflowed" if "**" in word else "it is no number, or a truncated one"
                raise InputError(f"{where}: cannot read '{word[:40]}': {cause}") from None
        return np.array(values)
