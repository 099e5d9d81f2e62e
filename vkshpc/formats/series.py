"""Finding the files of a series, putting them in order, and choosing their reader."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from .chgcar import is_chgcar, read_chgcar
from .cube import read_cubes
from .foreign import refuse_foreign
from .numpy_files import load_arrays, read_numpy
from .snapshot import TIME_NAMES, Hints, Snapshot
from .tables import read_table, read_times
from .xsf import read_xsf

NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
LAYOUT_HINTS = ("transpose", "column", "axis")
SUFFIXES = (".cube", ".cub", ".xsf", ".axsf", ".npy", ".npz", ".csv", ".tsv", ".dat", ".txt")


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _in_folder(folder: Path) -> list[Path]:
    """The one series of densities in a folder and the folders below it."""
    files = [path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".")]
    files = [path for path in files if _suffix(path) in SUFFIXES or path.name.startswith(("density", "CHGCAR"))]
    files = [path for path in files if re.search("dens|chgcar", path.name.lower())] or files
    kinds: dict[str, list[Path]] = {}
    for path in files:
        kinds.setdefault(NUMBER.sub("*", str(path.relative_to(folder))), []).append(path)
    series = {pattern: paths for pattern, paths in kinds.items() if len(paths) > 1} or kinds
    if len(series) != 1:
        found = (
            f"several series ({', '.join(sorted(series)[:6])}); name the files of one" if series else "no density files"
        )
        raise InputError(f"{folder}: holds {found}")
    return next(iter(series.values()))


def find_series(sources: Sequence[str | Path]) -> tuple[list[Path], Array | None]:
    """The files in natural order, and the number in each one's name that counts them, if there is one."""
    paths: list[Path] = []
    for source in map(Path, sources):
        if source.is_dir():
            paths += _in_folder(source)
        elif not (found := [source] if source.exists() else list(map(Path, glob.glob(str(source))))):
            raise InputError(f"{source}: no such file")
        else:
            paths += found
    pieces = [NUMBER.split(str(path)) for path in paths]
    if len(paths) == 1 or len({tuple(parts[::2]) for parts in pieces}) > 1:
        return paths, None
    table = np.array([parts[1::2] for parts in pieces], float)
    varying = table[:, np.ptp(table, axis=0) > 0]
    if not varying.size or len(np.unique(varying[:, 0])) < len(paths):
        raise InputError(
            f"{paths[0]}: no single number in the names counts these files; name each once, and one spin at a time"
        )
    order = np.argsort(varying[:, 0])
    return [paths[k] for k in order], varying[order, 0]


def check_no_gap(paths: list[Path], counters: Array) -> None:
    steps = np.diff(counters)
    if steps.max() > 1.2 * steps.min():
        k = int(np.argmax(steps > 1.2 * steps.min()))
        raise InputError(
            f"{paths[k + 1]}: a frame is missing before it: the numbers go from {counters[k]:g} to "
            f"{counters[k + 1]:g}, and elsewhere in steps of {steps.min():g}. "
            "If that is meant, give the time for each count with --step-dt"
        )


def read_file(path: Path, hints: Hints) -> Iterator[Snapshot]:
    """The frames of a file. Their notes name any hint that its format has no use for."""
    suffix, used = _suffix(path), tuple[str, ...]()
    if suffix in (".cube", ".cub", ".xsf", ".axsf"):
        try:
            yield from _noting(path, read_xsf(path) if "xsf" in suffix else read_cubes(path), hints, used)
        except InputError:
            refuse_foreign(path)
            raise
        return
    refuse_foreign(path)
    if suffix in (".npy", ".npz"):
        snapshots, used = read_numpy(path, hints), ("transpose", "column")[: 1 + (suffix == ".npz")]
    elif is_chgcar(path):
        snapshots = read_chgcar(path)
    else:
        snapshots, used = read_table(path, hints), LAYOUT_HINTS
    yield from _noting(path, snapshots, hints, used)


def _noting(path: Path, snapshots: Iterator[Snapshot], hints: Hints, used: Sequence[str]) -> Iterator[Snapshot]:
    idle = [name for name in LAYOUT_HINTS if getattr(hints, name) and name not in used]
    for snapshot in snapshots:
        snapshot.notes = [*snapshot.notes, *(f"{path}: --{name} has no meaning for its format" for name in idle)]
        yield snapshot


def read_time_file(path: Path) -> Snapshot:
    """Its values are the times."""
    refuse_foreign(path)
    if _suffix(path) not in (".npy", ".npz"):
        return read_times(path)
    arrays, stated, _ = load_arrays(path, TIME_NAMES)
    times = next((arrays[name] for name in TIME_NAMES if name in arrays), np.empty((0, 0))).squeeze()
    if times.ndim > 1:
        raise InputError(f"{path}: must hold one list of times")
    return Snapshot(str(path), np.array(times, float).ravel(), stated=stated)
