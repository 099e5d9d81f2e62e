"""Fields that come beside an imported density: v_ext and the absorber, from a formula or from files.

Whatever such a file says of its times, axes, units and atoms must agree with the density's.
"""

import logging
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..potentials.formula import space_time, whole_field
from ..readers.files.series import SUFFIXES, Files, find_series, read_file
from ..readers.files.snapshot import POTENTIAL_NAMES, Hints, Snapshot
from ..readers.files.unit_names import ENERGIES, known_unit
from ..readers.files.units import Placement, settled_unit

logger = logging.getLogger("vkshpc")


class Clock(NamedTuple):
    """The trace's times. The density's files may have `stated` others, and have `counters` in their names."""

    times: Array
    stated: Array | None = None
    counters: Array | None = None
    unit: str | None = None

    def check(self, snapshot: Snapshot, frame: int) -> None:
        """A side file's time may be the trace's, or that which the density's own file states."""
        if snapshot.time_in_au(None) is None or frame >= len(self.times):
            return
        time = snapshot.time_in_au(settled_unit(snapshot, "time", None)[0] or self.unit) or 0.0
        clocks = [each for each in (self.times, self.stated) if each is not None]
        if not any(abs(time - each[frame]) <= 0.05 * abs(np.diff(each)).min(initial=np.inf) for each in clocks):
            raise InputError(
                f"{snapshot.where}: is at t = {time:.6g}, but that frame of the density is at t = "
                f"{self.times[frame]:.6g}; give the potential at the density's times"
            )


def _files(text: str | None) -> Files:
    named = text and (Path(text).suffix.lower() in (*SUFFIXES, ".gz") or (len(text) < 256 and Path(text).is_file()))
    return find_series([text]) if text and named else Files([], None, [])


def field_files(text: str | None) -> list[Path]:
    """Empty for a formula."""
    return _files(text).paths


def _in_hartree(snapshot: Snapshot, placement: Placement, atoms: Sequence[Atom]) -> Array:
    spelled = snapshot.stated.get("values", snapshot.usual_energy or "hartree")
    if (unit := known_unit("energy", spelled)) is None:
        raise InputError(f"{snapshot.where}: gives its values in '{spelled}', which is no known unit of energy")
    values, own = placement.beside(snapshot)
    if own and atoms and not placement.alike(own, atoms):
        raise InputError(f"{snapshot.where}: its atoms are not those of the density")
    return values * ENERGIES[unit]


def field_frames(
    text: str, placement: Placement, clock: Clock, atoms: Sequence[Atom] = (), name: str = "v-ext"
) -> Iterator[Array]:
    """One field, or one a frame."""
    dimension, (paths, counters, _, unproven) = len(placement.grid.shape), _files(text)
    if not paths:
        formula = space_time(text, name, dimension)
        yield from (whole_field(placement.grid, formula, time) for time in clock.times[: None if formula.moves else 1])
        return
    numbered = counters is not None and clock.counters is not None and len(counters) == len(clock.counters)
    if unproven or (numbered and np.ptp(np.subtract(counters, clock.counters)) > 1e-9):  # type: ignore[arg-type]
        raise InputError(
            unproven or f"{paths[0]}: the numbers in these files' names do not keep step with the density's"
        )
    hints = Hints(dimension, len(paths) > 1, names=POTENTIAL_NAMES)
    snapshots = (snapshot for path in paths for snapshot in read_file(path, hints))
    first = [*islice(snapshots, 2)]
    for note in first[0].notes:
        logger.warning(note)
    if first[0].usual_energy and "values" not in first[0].stated:
        logger.info(f"{first[0].where}: is read in {first[0].usual_energy}, the unit of the program in its title")
    for frame, snapshot in enumerate(chain(first, snapshots)):
        if len(first) > 1:
            clock.check(snapshot, frame)
        yield _in_hartree(snapshot, placement, atoms)


def write_external(file: Any, frames: Iterator[Array], shape: tuple[int, ...], count: int) -> None:
    first, second = next(frames), next(frames, None)
    if second is None:
        file["v_ext"] = first
        return
    dataset, written = file.create_dataset("v_ext", (count, *shape), float), 0
    for written, frame in enumerate(chain([first, second], frames), 1):
        if written <= count:
            dataset[written - 1] = frame
    if written != count:
        raise InputError(f"v-ext: has {written} frames, and the density has {count}; give one, or one a frame")


def read_absorber_field(text: str, placement: Placement) -> Array:
    clock = Clock(np.empty(0) if field_files(text) else np.arange(2.0))
    first, *others = islice(field_frames(text, placement, clock, name="absorber"), 2)
    if others or not (np.isfinite(first) & (first >= 0)).all():
        raise InputError("--absorber: must be one field W >= 0 that does not depend on the time, for a term -i W")
    return first
