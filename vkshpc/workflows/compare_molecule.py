"""A functional on the density of a molecule's result, against its exact v_xc."""

from collections.abc import Sequence

import numpy as np

from ..analysis.molecule_replay import StoredMolecule
from ..datasets.result import Result
from ..functionals.at_points import chosen_at
from ..functionals.own import OwnFunctional
from ..molecules.points import Points
from ..parallel.backend import Array
from ..parallel.team import Team
from ..pictures.comparison import lines_of, shown_frames
from ..storage.hdf5 import Origin
from .compare import Comparison, comparison_figures
from .progress import Progress


def compare_molecule(
    team: Team, origin: Origin, xc: str | OwnFunctional, whole: bool = True, times: Sequence[float] | None = None
) -> Comparison:
    """The points are those of the quadrature, then the lines that a plot can show, and for a `whole` one the grid."""
    run, lines = StoredMolecule(team, origin), lines_of(Result(origin))
    grid = np.stack(np.meshgrid(*run.grid.axes, indexing="ij"), -1).reshape(-1, 3)
    shown = np.array_split(np.concatenate([*lines, *[grid] * whole]), team.size)[team.rank]
    points, weights = (
        Points(*run.setting[:2], np.concatenate([run.points.places, shown])),
        np.pad(run.points.weights, (0, len(shown))),
    )
    spins = tuple(prefix[:-1] for prefix in run.prefixes if prefix)
    name, functional = chosen_at(xc, team, points, weights, [*run.occupations.values()], spins)
    kept, rows, fields = range(len(run.time)) if whole else shown_frames(run.time, times), [], {}
    curves: dict[int, list[Array] | Array] = {}
    with Progress(team, run.time[0], run.time[-1]) as progress:
        for row, time in enumerate(run.time):
            v_xc = functional(float(time), [run.fields(prefix, row, points) for prefix in run.prefixes])
            channels, names = (
                [run.fields(prefix, row) for prefix in run.prefixes],
                ("v_xc", "density", "resolved", "v_ks_error"),
            )
            exact, densities, resolved, bars = (np.array([getattr(each, name) for each in channels]) for name in names)
            bars = bars if f"{run.prefixes[0]}v_ks_error" in run.data else np.nan * bars
            given = (
                v_xc[:, : exact.shape[1]] - exact,
                densities.clip(0, 1),
                densities * run.points.weights,
                resolved,
                bars,
            )
            figures, offsets = comparison_figures(team, *given)
            rows.append(figures)
            if row in kept:
                values = np.concatenate(team.collect(v_xc[:, len(run.points.places) :]), 1)
                *on_lines, on_grid = np.split(values, np.cumsum([*map(len, lines)]), axis=1)
                curves[row], fields[row] = (
                    [each - offsets[:, None] for each in on_lines],
                    on_grid.reshape(len(values), *run.grid.shape if whole else [0]),
                )
            progress.update(time)
    typical, worst, bar, unresolved = np.transpose(rows)
    return Comparison(name, run.time, typical, worst, bar, unresolved, origin, fields, curves)
