"""The public functions. Each is collective: all ranks of `comm` (by default, all ranks) call it alike.

What only one of them needs is imported when it is called, so that a short run starts sooner.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .analysis.spectrum import PAPER_CUT
from .datasets.result import Result
from .datasets.stored import Stored
from .datasets.trace import Trace
from .errors import InputError
from .functionals.own import OwnFunctional
from .inversion.settings import Settings
from .parallel.backend import MPI
from .parallel.team import Team
from .potentials.interaction import Interaction
from .readers.arguments import FilePath, as_interaction, numeric, pairs, switch
from .storage.hdf5 import Origin
from .workflows import verify as verification
from .workflows.compare import Comparison
from .workflows.invert import Source, inverted
from .workflows.kinds import kind_of
from .workflows.output import Destination
from .workflows.plan import Request
from .workflows.spectrum import Spectrum, spectra


def _origin(source: Stored | FilePath) -> Origin:
    return source._current() if isinstance(source, Stored) else Path(source)


def _path(output: FilePath | None) -> Path | None:
    return None if output is None else Path(output)


def invert(
    trace: Trace | FilePath,
    output: FilePath | None = None,
    *,
    start: float | None = None,
    stop: float | None = None,
    v_ext: str | Callable[..., ArrayLike] | None = None,
    interaction: Interaction | str | None = None,
    currents: bool = False,
    store_every: int | None = None,
    fields: str | Sequence[str] | None = None,
    error_bars: bool | str = True,
    gauge: str = Request.gauge,
    adiabatic: bool = False,
    parts: bool = False,
    frame: int | None = None,
    method: str = Settings.method,
    scheme: str = Settings.scheme,
    solver: str = Settings.solver,
    tolerance: float = Settings.tolerance,
    max_change: float = Settings.max_change,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    checkpoint_minutes: float = Destination.checkpoint_minutes,
    max_minutes: float | None = None,
    comm: Any = None,
) -> Result:
    """Find the Kohn-Sham potential that reproduces a trace's density. This is `vkshpc invert`.

    Args:
        trace: The density, or the path of its file.
        output: The file to write. Without one, every rank gets the whole result in memory.
        start: Begin at the first frame from this time on.
        stop: End at the last frame up to this time.
        v_ext: A formula or a function of (x, ...) or (x, ..., t), in place of the trace's external potential.
        interaction: In place of the trace's. With v_ext, it lets v_ks be split into its parts.
        currents: Store the Kohn-Sham current. With an interaction it is always stored.
        store_every: Store only every so many frames. `verify` is then less accurate.
        fields: The only fields to store, beside v_ks, its error bars, their mask and the density. By default, all.
        error_bars: Estimate the potential's error, which takes about half as long again.
        gauge: How the constant is fixed: v_xc has a "mean" of zero, or is "asymptotic", and so vanishes far away.
            By default it is the first on a grid, and the second for a molecule in a Gaussian basis.
        adiabatic: Also find the adiabatically exact v_xc. This is for two electrons in 1D or on a chain.
        parts: Also find the kinetic and the interaction part of v_c. The trace must come from `simulate`.
        frame: Invert this frame alone, as the density of a ground state.
        method: "auto", or one to force, as a check on another: "force-balance", "window", "static" or "paper".
        scheme: The time stepping: "default", or "paper" for that of Brown, Yang and Whitfield.
        solver: How K is inverted: "auto", "dense", "jacobi", "cycle" or "multigrid".
        tolerance: The residual to which the force balance is solved.
        max_change: In the paper's scheme, the most that v may change in a step, in Hartree.
        resume: Go on from a checkpoint or from an earlier `stop`, if there is one.
        overwrite: Replace an output that exists.
        checkpoint_every: Write a checkpoint after so many steps.
        checkpoint_minutes: Write one after so much wall time too.
        max_minutes: Write a checkpoint and stop after so much wall time.
        comm: An mpi4py communicator, all of whose ranks make this call. By default, that of all ranks.

    Raises:
        InputError: For bad input.
        NotFollowedError: If no potential gives the density. Its `result` holds the frames before the failure.
    """
    source = Source(_origin(trace), v_ext, as_interaction(interaction), frame)
    switches = {"error_bars": error_bars, "adiabatic": adiabatic, "parts": parts}
    on = {name: switch(name, value) for name, value in switches.items()}
    settings = Settings(scheme, solver, tolerance, max_change, method)
    names = None if fields is None else tuple([fields] if isinstance(fields, str) else fields)
    request = Request(settings, start, stop, store_every, currents, gauge=gauge, fields=names, **on)
    destination = Destination(_path(output), resume, overwrite, checkpoint_every, checkpoint_minutes, max_minutes)
    return inverted(source, request, destination, comm)


def verify(
    trace: Trace | FilePath, result: Result | FilePath, *, limit: float | None = None, comm: Any = None
) -> verification.Verification:
    """Check a result: propagate its initial orbitals under its potential, and compare the density with the trace.

    The propagator is not the one that the inversion uses. `limit` is the largest density error that passes, for each
    electron. By default it follows from the data's noise and from the error that the run has recorded.
    """
    with Team(comm) as team:
        return kind_of(team, _origin(result)).verify(team, _origin(trace), _origin(result), limit)


def simulate(
    model: FilePath | Mapping[str, Any],
    output: FilePath | None = None,
    *,
    stop: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    checkpoint_minutes: float = Destination.checkpoint_minutes,
    max_minutes: float | None = None,
    comm: Any = None,
) -> Trace:
    """Solve a model exactly: a TOML file, a built-in example's name, or a dictionary of the file's shape.

    In a dictionary, a Python function of (x, ...) or (x, ..., t) may stand for any formula of a field. `stop` replaces
    the model's last time. The other arguments are as for `invert`.
    """
    from .workflows import simulate as simulation

    destination = Destination(_path(output), resume, overwrite, checkpoint_every, checkpoint_minutes, max_minutes)
    destination.spare(None if isinstance(model, Mapping) else Path(model))
    with Team(comm) as team:
        return Trace.open(simulation.simulate(team, simulation.load(team, model, stop), destination))


def compare(result: Result | FilePath, xc: str | OwnFunctional, *, comm: Any = None) -> Comparison:
    """Evaluate a functional on the result's density at each frame, and measure how far it is from the exact v_xc.

    `xc` is "lda", "exact-exchange", the name of an LDA or GGA in libxc, or a callable that takes a `KohnShamState`.
    """
    with Team(comm) as team:
        return kind_of(team, _origin(result)).compare(team, _origin(result), xc, True, None)


def propagate(
    source: Result | FilePath | Mapping[str, Any],
    xc: str | OwnFunctional,
    output: FilePath | None = None,
    *,
    stop: float | None = None,
    dt: float | None = None,
    step: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    checkpoint_minutes: float = Destination.checkpoint_minutes,
    max_minutes: float | None = None,
    comm: Any = None,
) -> Trace:
    """The self-consistent run under a functional, from the initial state and v_ext of a result or a model.

    `xc` is as for `compare`. The frames are the source's, or `dt` apart. `step` fixes the time step, which is
    otherwise adapted. A model starts in its given orbitals, or else in the functional's ground state.
    """
    from .workflows.propagate import Propagation
    from .workflows.propagation_sources import open_source

    destination = Destination(_path(output), resume, overwrite, checkpoint_every, checkpoint_minutes, max_minutes)
    origin = source if isinstance(source, Mapping) else _origin(source)
    destination.spare(origin)
    with Team(comm) as team:
        start = open_source(team, origin, stop, dt)
        return Trace.open(Propagation(start, xc, step, destination).execute(dt))


def spectrum(
    result: Result | FilePath,
    time: float,
    *,
    count: int = 6,
    cut: float = PAPER_CUT,
    spin: str | None = None,
    comm: Any = None,
) -> Spectrum:
    """The spectrum of the force-balance operator K at the stored time nearest to `time`.

    It has the `count` eigenvalues nearest zero. Their modes are the changes of the potential that the density
    shows least. Sites where the diagonal of K is below `cut` times its peak are left out. With spin, `spin` is "up" or
    "down".
    """
    spin = spin or (result._prefix.rstrip("/") if isinstance(result, Result) else None)
    with Team(comm) as team:
        (found,) = spectra(team, _origin(result), [time], count, cut, spin, gather=True)
        return found


def plot(
    result: Result | Trace | FilePath,
    kind: str = "auto",
    *,
    fields: Sequence[str] | str | None = None,
    times: Sequence[float] | float | None = None,
    along: str | None = None,
    change: bool = False,
    beside: Result | Trace | FilePath | None = None,
    own: Mapping[str, ArrayLike] | None = None,
    limits: ArrayLike | None = None,
    value_range: tuple[float, float] | None = None,
    log: bool = False,
    through: ArrayLike | None = None,
    xc: str | OwnFunctional | None = None,
) -> Any:
    """Draw a result or a trace, and return the matplotlib Figure. Call it on one rank.

    Args:
        result: What to draw.
        kind: "lines", "slices", "map" (space against time), "errors", or a crystal's "bands". By default, lines in 1D
            and slices beyond.
        fields: One name or several, such as "density", "current", "v_xc" or "v_ks_error".
        times: One time or several. By default, three frames whose densities differ most. A map spans the times.
        along: The line or the plane, such as "x" or "xz". It passes through the heaviest atom, or the densest point.
        change: Show what has changed since the first frame.
        beside: The exact result or trace. The figure then sets the density and the dipole beside its own.
        own: Your own arrays by name, each shaped as the grid or as `(frames, *grid)`. They are drawn beside v_xc, or if
            that is not shown, beside the last field. Beside a potential they are shifted to its mean.
        limits: (low, high) for each axis that is shown. By default the figure ends where the electrons do.
        value_range: (low, high) for the last field's axis or colours.
        log: Use logarithmic scales for densities, currents and changes.
        through: The points of a path, in place of `along`. For "slices", three points of a plane.
        xc: The functional whose bands are drawn beside the exact ones. By default it is the LDA.
    """
    from .pictures.bands import bands_figure
    from .pictures.comparison import propagation_figure
    from .pictures.view import Look
    from .workflows import plotting
    from .workflows.crystal_checks import band_structure

    look = Look(
        [fields] if isinstance(fields, str) else fields,
        along,
        bool(change),
        {str(name): numeric(f"own: {name}", values) for name, values in (own or {}).items()},
        None if limits is None else pairs("limits", limits),
        None if value_range is None else pairs("value_range", numeric("value_range", value_range, (2,)))[0],
        log,
        None if through is None else numeric("through", through).reshape(len(through), -1).tolist(),  # type: ignore[arg-type]
    )
    moments, shown = None if times is None else numeric("times", times).ravel().tolist(), plotting.open_stored(result)
    if kind == "bands":
        with Team(MPI.COMM_SELF) as team:
            return bands_figure(band_structure(team, _origin(shown), xc), look.value_range, shown._prefix[:-1] or None)
    if beside is None:
        return plotting.figure_of(shown, kind, look, moments)
    if kind != "auto" or look != Look(along=along):
        raise InputError("beside: shows the density and the dipole, and takes only times and along")
    return propagation_figure(shown, plotting.open_stored(beside), moments, along)
