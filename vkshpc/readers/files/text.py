"""Text files as people save them. Every text reader decodes and parses numbers here."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError, naming, reason
from ...parallel.backend import Array

GZIP = b"\x1f\x8b"
LONGEST_LINE, MOST_BLANKS = 2**26, 10**5
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)
# Fortran drops the E from a three-digit exponent, and fixed-width fields may run into each other.
BARE_EXPONENT = re.compile(r"(?<=[\d.])([+-]\d{3})(?![\d.])")
RUN_TOGETHER = re.compile(r"(?<=\d)-(?=\d*\.\d)")
CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f\x7f]")
TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})


def _encoding(head: bytes) -> str:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) > 0:
            return encoding
    if b"\0" in head or len(CONTROL.findall(head.decode("latin-1"))) > len(head) / 50 + 2:
        raise InputError("is not a text file")
    return "utf-8-sig"


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """The bytes of a file, gzipped or not."""
    try:
        with open(path, "rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP else file
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({reason(error)})") from None


def extent(path: Path, most: int) -> tuple[int, int]:
    """The unpacked bytes and at least as many as its lines, counted until the bytes pass `most`."""
    size = feeds = returns = 0
    with unpacked(path) as raw:
        while size <= most and (piece := raw.read(2**22)):
            codes = np.frombuffer(piece, np.uint8)
            size += len(piece)
            feeds, returns = feeds + np.count_nonzero(codes == 10), returns + np.count_nonzero(codes == 13)
    return size, max(feeds, returns) + 1


def _lines(text: IO[str], path: Path) -> Iterator[str]:
    blanks = 0
    while line := text.readline(LONGEST_LINE):
        blanks = blanks + 1 if line.isspace() else 0
        if len(line) == LONGEST_LINE or blanks > MOST_BLANKS:
            what = f"over {MOST_BLANKS} blank lines in a row" if blanks > 1 else "a line of over 2^26 characters"
            raise InputError(f"{path}: has {what}, which no density file has")
        yield (
            line if line.isascii() and "\x1a" not in line else unicodedata.normalize("NFKC", line.translate(TYPOGRAPHY))
        )


@contextmanager
def text_lines(path: Path) -> Iterator[Iterator[str]]:
    """The lines of a file, gzipped or not, with any line ends and in any Unicode encoding.

    Bytes of a legacy code page are replaced. They can only be in titles and comments.
    """
    with unpacked(path) as raw:
        with naming(path):
            encoding = _encoding(raw.peek(512)[:512])
        try:
            yield _lines(io.TextIOWrapper(raw, encoding, errors="replace"), path)
        except InputError as error:
            if CONTROL.search(str(error)) or str(error).count("\ufffd") > 2:  # It quotes bytes.
                raise InputError(f"{path}: is not a text file, or not all through") from None
            raise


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
