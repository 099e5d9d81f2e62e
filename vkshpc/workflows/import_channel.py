"""The checks of one spin channel's frames, and their way into a trace."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..inversion.data.quality import DRIFT_LIMIT, steady_loss
from ..inversion.data.rounding import rounding_of
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..readers.checks import check_occupations
from ..readers.files.electrons import LOOSE, count_electrons
from ..readers.files.snapshot import Snapshot
from ..readers.files.unit_names import known_unit
from ..readers.files.units import Placement
from ..storage.schema import FRAME_SHOTS, LOSSES, NOISES
from .import_series import NOT_A_DENSITY, ImportOptions, Series, warn_of

logger = logging.getLogger("vkshpc")


def default_occupations(electrons: int, spin_resolved: bool) -> Array:
    """Closed shells: pairs, and then a single electron if there is one left."""
    return np.ones(electrons) if spin_resolved else np.array([2.0] * (electrons // 2) + [1.0] * (electrons % 2))


def check_units(snapshot: Snapshot, first: Snapshot, kinds: Sequence[str]) -> None:
    for kind in kinds:
        own, before = (known_unit(kind, each.stated.get(kind, "")) for each in (snapshot, first))
        if own and own != (before or (first.usual_length or "bohr" if kind == "length" else own)):
            raise InputError(f"{snapshot.where}: gives its {kind} in '{snapshot.stated[kind]}', unlike {first.where}")


def _check_sign(snapshot: Snapshot, values: Array) -> None:
    if not values.any():
        raise InputError(f"{snapshot.where}: is zero everywhere")
    if values.min() < -NOT_A_DENSITY * abs(values).max():
        raise InputError(
            f"{snapshot.where}: has large negative values (down to {values.min():.3g}, against a peak of "
            f"{values.max():.3g}): it is a difference density, a spin density or an orbital, not a total density. "
            "A spin density goes after --spin-density"
        )


def _counts_in(values: Array, electrons: float | None, options: ImportOptions) -> int:
    """The sum of a frame that holds counts and not a density, or zero. Counts do not tell the number of electrons."""
    total = float(values.sum())
    whole = values.min() >= 0 and np.array_equal(values, values.round()) and options.values is None
    if not whole or (total <= 2 * values.size and total != options.shots):
        return 0
    if electrons is None:
        raise InputError(
            "the density holds whole numbers, which look like counts; give the electrons with --occupations"
        )
    return round(total)


def _write_shots(file: Any, sums: Array, stated: int | None) -> None:
    """The attribute has the fewest counts of any frame and spin, so a reader of that alone errs on the safe side."""
    if stated:
        sums = np.minimum(sums, stated) if np.ptp(sums) else np.full(len(sums), stated)
    earlier = file.pop(FRAME_SHOTS)[()] if FRAME_SHOTS in file else file.attrs.get("shots", np.inf)
    sums = np.minimum(sums, earlier if np.shape(earlier) == sums.shape else np.min(earlier))
    file.attrs["shots"] = round(sums.min())
    if np.ptp(sums):
        file[FRAME_SHOTS] = sums
        logger.info(f"the frames hold from {sums.min():.0f} to {sums.max():.0f} counts, and each has its own noise")


class FixedAtoms:
    """The ions' potential is built once, so with `--pseudo` all frames must have the first one's atoms."""

    def __init__(self, placement: Placement, first: Snapshot, needed: bool) -> None:
        self._placement, self._first, self._needed, self._moved = placement, first.where, needed, False
        self.listed = placement.atoms(first)

    def compare(self, snapshot: Snapshot) -> None:
        if self._moved or not (atoms := self._placement.atoms(snapshot)) or not self.listed:
            return
        self._moved = not self._placement.alike(atoms, self.listed)
        text = f"{snapshot.where}: its atoms have moved from those of {self._first}"
        if self._moved and self._needed:
            raise InputError(f"{text}, and --pseudo needs ions at rest")
        warn_of([f"{text}; the trace keeps the first ones" if self._moved else None])


def write_channel(
    file: Any,
    prefix: str,
    series: Series,
    placement: Placement,
    occupations: Any,
    options: ImportOptions,
    fixed: FixedAtoms,
    atoms: list[Atom],
) -> Array:
    """Store one channel's density and occupations, and return its times."""
    shape, cell = placement.grid.shape, placement.grid.cell
    occupations = series.first.extras.get("occupations") if occupations is None else occupations
    if occupations is not None:
        check_occupations("occupations", occupations := np.array(occupations, float), int(np.prod(shape)))
    _check_sign(series.first, placement.values(series.first))
    wanted = None if occupations is None else occupations.sum()
    shots = _counts_in(placement.values(series.first), wanted, options)
    if shots:
        logger.info(f"{series.first.where}: holds whole numbers, read as a histogram of {shots} electron positions")
    renormalise = options.renormalise or bool(shots)
    values_are = "per-bohr" if shots else options.values or ("per-site" if placement.grid.hopping else None)
    leading = replace(series.first, atoms=atoms)
    meaning, electrons, warnings = count_electrons(leading, placement, values_are, wanted, renormalise, not prefix)
    warn_of(warnings)
    if occupations is None:
        if electrons > np.prod(shape):
            raise InputError(f"{series.first.where}: holds {electrons} electrons, more than the grid has points")
        occupations = default_occupations(int(electrons), bool(prefix))
        logger.info(f"assumed occupations {' '.join(f'{f:g}' for f in occupations)}; change them with --occupations")
    density = file.create_dataset(f"{prefix}density", (0, *shape), float, maxshape=(None, *shape), chunks=(1, *shape))
    stated, totals, places, sums = [], [], [], []
    for snapshot in series:
        fixed.compare(snapshot)
        check_units(snapshot, series.first, ("length", "time", "values"))
        _check_sign(snapshot, values := placement.values(snapshot))
        sums.append(values.sum())
        totals.append((values := values * placement.density_factor(meaning)).sum() * cell)
        density.resize(len(density) + 1, axis=0)
        # What an absorber takes is part of the data, so all frames then share the first one's factor.
        density[-1] = values * (electrons / totals[0 if options.absorber else -1] if renormalise else 1)
        stated.append(snapshot.time_in_au(series.time_unit))
        places.append(snapshot.where)
    file[f"{prefix}initial/occupations"] = occupations
    if shots:
        _write_shots(file, np.full(len(sums), shots) if options.absorber else np.array(sums), options.shots)
    # Converting units can hide the rounding, and renormalising hides a loss, so both are noted here.
    first = series.written.ravel()
    rounding = rounding_of(np.append(first[:: len(first) // 4096 + 1], first.max()))
    conserved = np.array(totals[:1] if options.absorber or shots else totals)
    loss = steady_loss(conserved, sum(rounding) + options.relative_noise + options.absolute_noise)
    drift = (drifts := abs(conserved / electrons - 1) * (not shots)).max()
    if loss:
        warn_of(
            [f"{places[-1]}: has lost {loss:.1e} of the electrons; if an absorbing boundary took them, give --absorber"]
        )
    elif drift > DRIFT_LIMIT and not renormalise:
        frame = int(np.argmax(drifts > DRIFT_LIMIT))
        raise InputError(
            f"{places[frame]}: the particle number has drifted to {totals[frame]:.6g} from {electrons:g}; "
            + ("widen the crop, or pass --renormalise" if drift <= LOOSE else "check the crop, and that file's values")
        )
    if loss and renormalise:
        losses = file.require_dataset(LOSSES, conserved.shape, float)
        losses[...] = np.maximum(losses, 1 - conserved / conserved[0])
    for name, level in zip((*NOISES, "particle_loss"), (*rounding, loss * renormalise), strict=True):
        file.attrs[name] = max(level * (not shots), file.attrs.get(name, 0.0))
    logger.info(
        f"{prefix}density: {len(stated)} frames on {' x '.join(map(str, shape))} points, read as {meaning}"
        f"{f' with lengths in {placement.unit}' * (not placement.grid.hopping)}; "
        f"{electrons:g} electrons, to within {drift:.1e}"
    )
    return series.times(stated)
