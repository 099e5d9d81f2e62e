"""The spectrum of K at chosen times of a result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.replay import StoredRun
from ..analysis.spectrum import MOST_WRONG_SIGN, PAPER_CUT, Eigenvalues, eigenvalues_of
from ..analysis.weak_modes import interpret
from ..datasets.stored import nearest_time
from ..errors import InputError, naming
from ..orbitals.orbitals import Orbitals
from ..parallel.backend import Array
from ..parallel.team import Team
from ..response.balance import BalanceOperator
from ..storage.hdf5 import Origin
from ..storage.schema import SPECTRUM, grid_datasets
from .output import Destination, Output

RUN_SAMPLES = 9


@dataclass(frozen=True)
class Spectrum:
    """K at one time, without its constant mode.

    `eigenvalues` are those of the Jacobi-scaled K nearest zero, `extremes` its lowest and highest,
    and `condition` the ratio of its largest magnitude to its smallest. `raw` has the same three
    for K itself, with None where SLEPc could not resolve them. `inertia` counts signs, and says
    under "exact" whether all eigenvalues were found. `modes` are the eigenvectors as changes of the
    potential, shaped `(count, *grid)`. `meaning` says in words what follows.
    """

    time: float
    eigenvalues: Array
    extremes: tuple[float, float]
    condition: float
    raw: dict[str, Any]
    inertia: dict[str, Any]
    meaning: list[str]
    modes: Array = field(repr=False)


def _figures(found: Eigenvalues) -> dict[str, Any]:
    largest = np.nanmax(np.abs([found.lowest, found.highest]))
    return {
        "eigenvalues": found.nearest,
        "extremes": (float(found.lowest), None if np.isnan(found.highest) else float(found.highest)),
        "condition": float(largest / max(abs(found.nearest[0]), 1e-300)) if len(found.nearest) else None,
    }


def _spectrum(time: float, operator: BalanceOperator, count: int, cut: float) -> Spectrum:
    layout = operator.space.layout
    scaled, raw, scaling = eigenvalues_of(operator, count, cut)
    potentials = np.array([mode * scaling.scale for mode in scaled.modes])
    inertia: dict[str, Any] = {"exact": scaled.counted_all, "cut_sites": int(layout.total(1 - scaling.active))}
    if scaled.counted_all:
        negative = scaling.size - scaled.positive - scaled.null
        inertia |= {"positive": scaled.positive, "zero": scaled.null + 1, "negative": negative}
    else:
        inertia["wrong_sign_at_least" if scaled.positive >= MOST_WRONG_SIGN else "wrong_sign"] = scaled.positive
    meaning = interpret(operator.space, operator.density, scaling.active, scaled.nearest, potentials)
    return Spectrum(
        float(time), **_figures(scaled), raw=_figures(raw), inertia=inertia, meaning=meaning, modes=potentials
    )


def spectra(
    team: Team,
    origin: Origin,
    times: Sequence[float] | None,
    count: int = 6,
    cut: float = PAPER_CUT,
    spin: str | None = None,
    modes_path: Path | None = None,
    overwrite: bool = False,
    gather: bool = False,
) -> Iterator[Spectrum]:
    """At the stored times nearest to `times`, or spread over the run. The orbitals there come from a replay.

    Each rank gets its own block of the modes, unless it asks to `gather` them.
    """
    if count < 1 or not 0 <= cut < 1:
        raise InputError("spectrum: the count must be at least 1, and the cut between 0 and 1")
    run = StoredRun(team, origin)
    if not run.hamiltonian.basis.complete:
        raise InputError(f"{run.name}: cutoff: the force-balance operator K plays no part under a plane-wave cutoff")
    prefix, layout = run.channel(spin), run.space.layout
    stored = run.times[prefix]
    with naming(run.name):
        wanted = np.linspace(stored[0], stored[-1], RUN_SAMPLES) if times is None else times
        steps = {nearest_time(stored, t, run.reader.data.attrs) for t in wanted}
    (destination := Destination(modes_path, overwrite=overwrite)).spare(origin)
    with Output(run.hamiltonian, destination, SPECTRUM) as output:
        for step, (time, orbitals, _) in zip(range(max(steps) + 1), run.replay(prefix), strict=False):
            if step in steps:
                operator = BalanceOperator(Orbitals(run.hamiltonian, orbitals, run.occupations[prefix]))
                found = _spectrum(time, operator, count, cut)
                if modes_path is not None:
                    output.store.rows["time"].append(time)
                    output.store.rows["eigenvalues"].append(found.eigenvalues)
                    output.store.append_field("modes", found.modes)
                yield replace(found, modes=layout.gather(found.modes)) if gather else found
        output.store.small.update(grid_datasets(run.space.grid))
        output.finish(lambda store: None, lambda data: None)
