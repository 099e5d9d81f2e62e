"""Check the result of a molecule: how well its potential gives the wave function's density, within their basis."""

import numpy as np

from ..analysis.molecule_replay import StoredMolecule
from ..errors import InputError
from ..molecules.method import POOR_MATCH
from ..molecules.points import Points
from ..parallel.team import Team
from ..readers.trace import OpenTrace
from ..readers.wave_function import OpenWaveFunction
from ..storage.hdf5 import Origin, attribute, dataset
from ..storage.wave_functions import holds_gaussians
from .progress import Progress, warn
from .verify import MOST_LIMIT, Verification

# The pictures are compared with the potential at about so many points along each axis, to this share of their size.
CHECKED_POINTS, PICTURE_ROUND_OFF = 6, 1e-5


def _picture_failure(run: StoredMolecule) -> str | None:
    cut = tuple(slice(None, None, -(-size // CHECKED_POINTS)) for size in run.grid.shape)
    places = np.stack(
        np.meshgrid(*(axis[part] for axis, part in zip(run.grid.axes, cut, strict=True)), indexing="ij"), -1
    )
    points = Points(*run.setting[:2], places := places.reshape(-1, 3))
    # At a nucleus, a picture has the mean of v_ext over its cell.
    clear = np.linalg.norm(places[:, None] - run.setting.gaussians.positions, axis=2).min(1) > min(run.grid.spacings)
    for prefix in run.prefixes:
        for row, time in enumerate(run.time):
            fields = run.fields(prefix, row, points)
            for name in ("v_xc", "v_ks"):
                stored, exact = (
                    dataset(run.data, prefix + name, (len(run.time), *run.grid.shape))[(row, *cut)].ravel(),
                    getattr(fields, name),
                )
                if not (abs(stored - exact) <= PICTURE_ROUND_OFF * (1 + abs(exact)))[clear & fields.resolved].all():
                    return f"{prefix}{name} on the grid is not what the result holds in its basis, at t = {time:g}"
    return None


def verify_molecule(
    team: Team, trace_origin: Origin, result_origin: Origin, limit: float | None = None
) -> Verification:
    """The limit is what a usual basis misses, plus what an error as large as the bars could add."""
    run = StoredMolecule(team, result_origin)
    trace = OpenTrace(team, trace_origin)
    if not holds_gaussians(trace.reader.data) or [each.prefix for each in trace.channels] != run.prefixes:
        raise InputError(f"{run.name}: is of a molecule with other orbitals or spins than {trace.name}")
    given, points, failures = OpenWaveFunction(trace), run.points, dict[str, str | None]()
    own, theirs = given.setting.gaussians, points.gaussians
    if own.size != theirs.size or not np.allclose(own.core, theirs.core):
        raise InputError(f"{run.name}: gaussians: its atoms or its basis are not those of {trace.name}")
    if abs(trace.time[frames := abs(trace.time - run.time[:, None]).argmin(1)] - run.time).max() > 1e-9:
        raise InputError(f"{run.name}: time: its times are not frames of {trace.name}")
    if given.checksum() != attribute(run.data, "input_checksum"):
        failures["input"] = "it is the result of another trace"
    errors, largest, overlap, restarts = np.zeros(len(frames)), 0.0, 0.0, 0
    for channel, prefix in enumerate(run.prefixes):
        electrons = run.occupations[prefix].sum()
        with Progress(team, run.time[0], run.time[-1]) as progress:
            for row, (matrix, bound, restarted) in enumerate(run.replay(prefix)):
                difference = points.density(matrix - given.read(frames[row])[channel].one_body)
                error, allowed = (
                    points.integral(abs(difference)) / electrons,
                    limit or min(POOR_MATCH + bound, MOST_LIMIT),
                )
                errors[row], largest, restarts = max(errors[row], error), max(largest, allowed), restarts + restarted
                overlap = max(overlap, abs(np.vdot(theirs.overlap, matrix).real / electrons - 1))
                if not error <= allowed:
                    text = (
                        f"the density is off by {error:.1e} at t = {run.time[row]:g}, against a limit of {allowed:.1e}"
                    )
                    failures.setdefault("density", text)
                progress.update(run.time[row])
    if restarts:
        warn(
            team,
            f"{restarts} of the intervals are too long or too uncertain to be replayed. Each frame's potential stands "
            "alone, so the replay starts again from the frame after each",
        )
    failures["pictures"] = next(filter(None, team.collect(_picture_failure(run))), None)
    return Verification(
        run.time, errors, float(overlap), None, float(largest), tuple(filter(None, failures.values())), len(trace.time)
    )
