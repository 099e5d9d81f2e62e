"""What an inversion is asked for, and what it will need, from its trace's header alone."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from ..analysis.gauge import GAUGES
from ..errors import InputError, reason, suggestion
from ..functionals.exchange import has_exact_exchange
from ..inversion.problem import STABLE_PHASE
from ..inversion.settings import Settings
from ..inversion.solvers.choice import solves_directly
from ..inversion.state import HISTORY
from ..inversion.window.equations import KEPT
from ..inversion.window.frames import window_bytes
from ..inversion.window.spline import START
from ..inversion.window.window import LEAD, TIED
from ..parallel.team import Team
from ..parallel.vectors import require_indices
from ..readers.trace import Channel, OpenTrace
from ..storage.hdf5 import Origin, label, opened
from .duration import duration
from .economy import check_names, packed_bytes, picked, size_text

# Measured with benchmarks/run.py memory. An orbital set is 2 N real fields.
INTERPRETER_BYTES = 1.3e8
ORBITAL_SETS, TWIN_SETS, EIGENSOLVER_SETS, RUN_FIELDS, MULTIGRID_FIELDS = 6, 3, 8, 80, 60
DENSE_MATRICES = 22


@dataclass(frozen=True)
class Request:
    """Which part of a trace to invert, how, and what to store."""

    settings: Settings = field(default_factory=Settings)
    start: float | None = None
    stop: float | None = None
    store_every: int | None = None
    currents: bool = False
    error_bars: bool = True
    gauge: str = "auto"
    adiabatic: bool = False
    parts: bool = False
    fields: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.gauge not in GAUGES:
            raise InputError(f"--gauge: unknown value '{self.gauge}'; {suggestion(str(self.gauge), GAUGES)}")
        check_names(self.fields or ())
        vars(self)["currents"] = self.currents or "current" in (self.fields or ())
        if self.store_every is not None and self.store_every < 1:
            raise InputError(f"--store-every: must be at least 1, not {self.store_every}")


def suits_one_rank(team: Team, trace: Origin, solver: str) -> bool:
    """A direct solve on a line is serial work, and sharing the rest of a step costs more than it saves."""

    def is_line() -> bool:
        with opened(trace) as data:
            return "grid/y" not in data

    if team.size == 1 or not solves_directly(1, solver):
        return False
    return team.on_root(is_line, lambda error: InputError(f"{label(trace)}: {reason(error)}"))


def memory_per_rank(trace: OpenTrace, error_bars: bool) -> float:
    """Bytes at the peak, for data without noise. Noise widens the window to at most 80 frames."""
    layout, fields = trace.space.layout, 0.0
    for channel in trace.channels:
        sets = ORBITAL_SETS + len(layout.pencils) + TWIN_SETS * error_bars
        sets += EIGENSOLVER_SETS * (f"{channel.prefix}initial/orbitals" not in trace.reader.data)
        fields += 2 * len(channel.occupations) * sets + RUN_FIELDS + 12 * len(channel.orders)
        fields += MULTIGRID_FIELDS * (trace.space.dimension > 1)
    matrices = 8 * sum(length**2 for length in layout.shape) * (DENSE_MATRICES if len(layout.shape) == 1 else 8)
    return INTERPRETER_BYTES + 8 * (fields * layout.largest_block + matrices * (not trace.space.banded))


def check_indices(trace: OpenTrace) -> None:
    """The longest vector is the static response's, with a field for each orbital, or a window's unknowns."""
    fields = max(len(channel.occupations) + 1 for channel in trace.channels)
    fields = max(fields, 2 * (KEPT + LEAD + START) * (len(trace.time) > 1))
    require_indices(fields * prod(trace.grid.shape), f"{trace.name}: the inversion")


def _groups(trace: OpenTrace, orbitals: int) -> str:
    inner = trace.hamiltonian if (shared := trace.hamiltonian.bands(orbitals)) is None else shared[0]
    return f"{trace.hamiltonian.groups(orbitals)}, of {' x '.join(map(str, inner.layout.process_grid))} ranks"


def _steps(trace: OpenTrace, first: int, last: int) -> int:
    """Those of force balance. The window fit takes fewer."""
    return (
        int(np.ceil(np.diff(trace.time[first : last + 1]) * trace.hamiltonian.kinetic_limit / STABLE_PHASE).sum()) + 4
    )


def _field_names(trace: OpenTrace, request: Request, channel: Channel) -> list[str]:
    interacts = trace.interaction is not None and trace.interaction.form != "none"
    splits = trace.knows_external and trace.interaction is not None
    lone = interacts and has_exact_exchange(channel.occupations)
    held = {"v_ks_error": request.error_bars, "v_ext": channel.moving_external, "v_hartree": interacts}
    held |= {"current": request.currents or interacts, "v_xc": splits, "v_x": lone, "v_c": lone and splits}
    held |= {"v_xc_adiabatic": request.adiabatic, "v_c_kinetic": request.parts}
    held["v_c_interaction" if lone else "v_xc_interaction"] = request.parts
    return picked(["v_ks", "density", "resolved", *(name for name, has in held.items() if has)], request.fields)


def result_bytes(trace: OpenTrace, request: Request) -> float:
    """The frames, the initial orbitals, and the state from which the run can go on."""
    (first, last), every, bars = trace.frame_range(request.start, request.stop), request.store_every, request.error_bars
    times, size = _steps(trace, first, last) + 1 if every is None else -(-(last - first) // every) + 1, 0.0
    for channel in trace.channels:
        names, stated = _field_names(trace, request, channel), channel.basis_error() if bars else None
        shares = channel.frame(first)[0] if stated is not None else np.ones(())
        accuracy = 0.0 if stated is None else trace.space.layout.dot(stated, shares) / trace.space.layout.total(shares)
        packed = packed_bytes(names, trace.space.dimension, accuracy, request.settings.tolerance)
        size += (times if last > first else 1) * (packed if trace.space.dimension > 1 else 8 * len(names) - 7)
        size += 8 * ((4 + 2 * bars) * len(channel.occupations) + HISTORY + 1 + 3 * bars)
    return size * prod(trace.grid.shape)


def plan(trace: OpenTrace, request: Request) -> dict[str, Any]:
    check_indices(trace)
    hamiltonian, (first, last) = trace.hamiltonian, trace.frame_range(request.start, request.stop)
    steps, bars = _steps(trace, first, last), request.error_bars
    most = max(len(channel.occupations) for channel in trace.channels)
    spanned = (KEPT + LEAD + TIED) * (steps - 4) / max(last - first, 1)
    window = window_bytes(spanned, most, hamiltonian) * len(trace.channels)
    return {
        "grid": " x ".join(map(str, trace.grid.shape)),
        "process grid": " x ".join(map(str, hamiltonian.layout.process_grid)),
        "groups that share the orbitals": " and ".join(
            _groups(trace, len(each.occupations)) for each in trace.channels
        ),
        "frames": last - first + 1,
        "steps": f"about {steps}",
        "time": duration(trace, steps * (last > first), bars),
        "memory per rank": f"about {memory_per_rank(trace, bars) / 1e9:.2g} GB",
        "more if the frames are fitted": f"about {window / 1e9:.2g} GB a rank, or twice that with noise",
        "output size": size_text(result_bytes(trace, request)),
    }
