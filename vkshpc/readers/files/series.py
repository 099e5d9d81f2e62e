"""Finding the files of a series, putting them in order, and choosing their reader."""

import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...parallel.backend import Array
from .chgcar import is_chgcar, read_chgcar
from .cube import read_cubes
from .espresso import SaveFolder, save_folder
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


class Files(NamedTuple):
    """`counters` are the numbers in the names that count them."""

    paths: list[Path]
    counters: Array | None
    notes: list[str]
    unproven: str | None = None  # why their order cannot be trusted, unless they hold their own times


def _listed(paths: Sequence[Path]) -> str:
    return ", ".join(path.name for path in paths[:4]) + f" and {len(paths) - 4} more" * (len(paths) > 4)


def _counted_name(path: Path, others: Sequence[Path]) -> str:
    """CP2K calls the density before its first step NAME-1.cube, and the later ones NAME-1_1.cube and so on."""
    if path.name.endswith("-1.cube"):
        stem = str(path).removesuffix(".cube") + "_"
        steps = [str(other).removeprefix(stem) for other in others if str(other).startswith(stem)]
        if steps and "0.cube" not in steps:
            return f"{stem}0.cube"
    return str(path)


def _by_pattern(paths: Sequence[Path]) -> dict[str, list[Path]]:
    kinds: dict[str, list[Path]] = {}
    for path in paths:
        kinds.setdefault(NUMBER.sub("*", _counted_name(path, paths)), []).append(path)
    return kinds


def _in_folder(folder: Path, notes: list[str]) -> list[Path]:
    """The one series of densities in a folder and the folders below it."""
    files = sorted(path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    files = [path for path in files if _suffix(path) in SUFFIXES or path.name.startswith(("density", "CHGCAR"))]
    kinds = _by_pattern([path for path in files if re.search("dens|chgcar", path.name.lower())] or files)
    series = {pattern: paths for pattern, paths in kinds.items() if len(paths) > 1} or kinds
    if len(series) != 1:
        patterns = sorted(NUMBER.sub("*", str(paths[-1].relative_to(folder))) for paths in series.values())
        found = f"several series ({', '.join(patterns[:6])}); name the files of one" if series else "no density files"
        raise InputError(f"{folder}: holds {found}")
    (chosen,) = series.values()
    if left := sorted({*files} - {*chosen}):
        notes.append(f"{folder}: left out {_listed(left)}, whose names are not those of {chosen[-1].name}'s series")
    return chosen


def _counted(paths: list[Path]) -> tuple[list[Path], Array]:
    """Files whose names differ only in numbers, in the order of the first number that varies."""
    table = np.array([NUMBER.findall(_counted_name(path, paths)) for path in paths], float)
    varying = table[:, np.ptp(table, axis=0) > 0]
    if not varying.size or len(np.unique(varying[:, 0])) < len(paths):
        raise InputError(
            f"{paths[0]}: no single number in the names counts these files; name each once, and one spin at a time"
        )
    order = np.argsort(varying[:, 0])
    return [paths[k] for k in order], varying[order, 0]


def _is_alphabetical(paths: list[Path]) -> bool:
    """As a shell lists a pattern, with or without regard to case and punctuation."""
    names = [*map(str, paths)]
    return any(each == sorted(each) for each in (names, [re.sub(r"[\W_]", "", name.lower()) for name in names]))


def find_series(sources: Sequence[str | Path]) -> Files:
    """A list that the user has written out keeps its order, if numbers in the names do not give one."""
    paths, notes, written = list[Path](), list[str](), True
    for source in map(Path, sources):
        if source.is_dir():
            found = _in_folder(source, notes)
        elif not (found := [source] if source.exists() else sorted(map(Path, glob.glob(str(source))))):
            raise InputError(f"{source}: no such file")
        paths, written = paths + found, written and len(found) == 1
    if len(paths) == 1:
        return Files(paths, None, notes)
    if len(kinds := _by_pattern(paths)) == 1:
        return Files(*_counted(paths), notes)
    usual = max(kinds.values(), key=len)
    odd = [path for path in paths if path not in usual] if len(usual) > 1 else paths
    if written and (len(usual) == 1 or (usual == _counted(usual)[0] and not _is_alphabetical(paths))):
        return Files(
            paths, None, [*notes, f"no number in their names orders {_listed(odd)}, so they are taken as given"]
        )
    cause = f"its name does not fit those of {_listed(usual)}" if len(usual) > 1 else "no number in the names counts it"
    return Files(paths, None, notes, f"{odd[0]}: {cause}, so its place in time is unknown; rename it, or leave it out")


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
    if (folder := save_folder(path)) is not None:
        yield from _noting(path, iter([SaveFolder(folder).density(hints.spin)]), hints, used)
        return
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
