"""A functional's errors on a set of reference potentials, beside the errors of those potentials themselves."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis.molecule_replay import StoredMolecule
from ..errors import InputError, reason
from ..functionals.at_points import chosen_at
from ..functionals.own import OwnFunctional
from ..molecules.points import Points
from ..parallel.backend import Array
from ..parallel.team import Team
from ..storage.hdf5 import attribute, opened
from ..storage.schema import RESULT
from ..storage.wave_functions import holds_gaussians
from .compare import comparison_figures
from .progress import say, warn
from .references import CHECKS


class Score(NamedTuple):
    """Each is a root mean square over the resolved electrons and the frames, in Hartree, without the constant.

    Those of a `change` are of the change since the first frame, and NaN at rest.
    """

    error: float  # the functional less the exact v_xc
    basis: float  # the difference between the two bases, or NaN without the second
    bar: float
    change: float  # of the exact v_xc
    change_error: float
    change_basis: float


def _check_alike(run: StoredMolecule, check: StoredMolecule) -> None:
    same = np.array_equal(run.setting.gaussians.charges, check.setting.gaussians.charges)
    if not (same and run.prefixes == check.prefixes and np.array_equal(run.time, check.time)):
        raise InputError(f"{check.name}: does not have the atoms, the spin and the times of {run.name}")


def _frames(
    run: StoredMolecule, check: StoredMolecule | None, functional: Any
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The electrons and the bars. Then where v_xc is resolved, and v_xc: exact, approximate and in the other basis."""
    points = None if check is None else Points(*check.setting[:2], run.points.places)
    for row, time in enumerate(run.time):
        own = [run.fields(prefix, row) for prefix in run.prefixes]
        other = own if check is None else [check.fields(prefix, row, points) for prefix in run.prefixes]
        yield (
            np.array([each.density.clip(0) for each in own]) * run.points.weights,
            np.array([each.v_ks_error for each in own]),
            np.array([[each.resolved for each in channels] for channels in (own, own, other)]),
            np.array([[each.v_xc for each in own], functional(float(time), own), [each.v_xc for each in other]]),
        )


def _figures(team: Team, fields: Array, resolved: Array, electrons: Array, bars: Array) -> list[list[float]]:
    """Those of a comparison, for each of the fields where it is resolved."""
    pairs = zip(fields, resolved, strict=True)
    return [comparison_figures(team, field, electrons, electrons, mask, bars)[0] for field, mask in pairs]


def _scored(team: Team, path: Path, checked: bool, xc: str | OwnFunctional) -> tuple[str, Score]:
    run = StoredMolecule(team, path)
    if check := StoredMolecule(team, path.parent / CHECKS / path.name) if checked else None:
        _check_alike(run, check)
    spins = tuple(prefix[:-1] for prefix in run.prefixes if prefix)
    name, functional = chosen_at(xc, team, run.points, run.points.weights, [*run.occupations.values()], spins)
    levels, changes, first = [], [], None
    for electrons, bars, resolved, (exact, approximate, other) in _frames(run, check, functional):
        fields, resolved = np.array([exact, approximate - exact, other - exact]), resolved * resolved[0]
        (error, _, bar, _), (basis, *_) = _figures(team, fields[1:], resolved[1:], electrons, bars)
        levels.append([error, basis, bar])
        if first is None:
            first = fields, resolved
        else:
            changes.append(
                [each[0] for each in _figures(team, fields - first[0], resolved * first[1], electrons, bars)]
            )
    squares = (np.ma.masked_invalid(each or [[np.nan] * 3]) ** 2 for each in (levels, changes))
    sizes = [each.mean(0).filled(np.nan) ** 0.5 for each in squares]
    found = Score(*np.concatenate(sizes).tolist())
    return name, found if checked else found._replace(basis=np.nan, change_basis=np.nan)


def _results(folder: Path) -> list[tuple[Path, bool]]:
    """Those of molecules, each with whether it has a second basis. Those at rest come last."""
    found = []
    for path in sorted(folder.glob("*.h5")):
        with opened(path) as data:
            if attribute(data, "format") == RESULT and holds_gaussians(data):
                moves = any(name.endswith("current") for name in (*data, *data.get("up", ())))
                found.append((not moves, path, (folder / CHECKS / path.name).is_file()))
    if not found:
        raise InputError(f"{folder}: holds no result of a molecule; make some with `vkshpc references -o {folder}`")
    return [each[1:] for each in sorted(found)]


def score(folder: Path, xc: str | OwnFunctional) -> tuple[str, dict[str, Score]]:
    """The functional's name, and its score on each case. A case that it cannot serve is left out, with a warning."""
    name, scores, refusals = "", {}, []
    with Team() as team:
        for path, checked in team.on_root(lambda: _results(folder), lambda e: InputError(f"{folder}: {reason(e)}")):
            say(team, f"scoring {path}")
            try:
                with Team() as own:
                    name, scores[path.stem] = _scored(own, path, checked, xc)
            except InputError as error:
                refusals.append((path, error))
        if not scores:
            raise refusals[0][1]
        warn(team, *(f"{path.stem} is left out: {error._with_flags}" for path, error in refusals))
    return name, scores
