"""What an inversion will need, from its trace's header alone."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from ..files.trace import OpenTrace
from ..inversion.stepping.stepper import HISTORY, STABLE_PHASE

# Measured with benchmarks/run.py memory. An orbital set is 2 N real fields.
INTERPRETER_BYTES = 1.3e8
ORBITAL_SETS, EIGENSOLVER_SETS, WORK_FIELDS, MULTIGRID_FIELDS = 6, 8, 80, 60


def memory_per_rank(trace: OpenTrace) -> float:
    """Bytes at the peak, for data without noise. Noise widens the window to at most 80 frames."""
    layout, fields = trace.lattice.layout, 0.0
    for channel in trace.channels:
        sets = ORBITAL_SETS + len(layout.pencils)
        sets += EIGENSOLVER_SETS * (f"{channel.prefix}initial/orbitals" not in trace.reader.data)
        fields += 2 * len(channel.occupations) * sets + WORK_FIELDS + 12 * len(channel.orders)
        fields += MULTIGRID_FIELDS * (trace.lattice.dimension > 1)
    matrices = 8 * sum(length**2 for length in layout.shape)
    return INTERPRETER_BYTES + 8 * (fields * layout.largest_block + matrices)


def plan(
    trace: OpenTrace, start: float | None, stop: float | None, store_every: int | None, currents: bool
) -> dict[str, Any]:
    lattice, (first, last) = trace.lattice, trace.frame_range(start, stop)
    steps = int(np.ceil(np.diff(trace.time[first : last + 1]) * lattice.kinetic_limit / STABLE_PHASE).sum()) + 4
    stored = steps + 1 if store_every is None else -(-(last - first) // store_every) + 1
    interacts = trace.interaction is not None and trace.interaction.form != "none"
    each_step = 2 + trace.channels[0].moving_external + interacts + (currents or interacts) * lattice.dimension
    each_step += trace.knows_external and trace.interaction is not None
    fields = sum(
        stored * (each_step + 1 / 8) + 4 * len(channel.occupations) + HISTORY + 1 for channel in trace.channels
    )
    size = 8 * fields * prod(trace.grid.shape)
    return {
        "grid": " x ".join(map(str, trace.grid.shape)),
        "process grid": " x ".join(map(str, lattice.layout.process_grid)),
        "frames": last - first + 1,
        "steps": f"at least {steps}",
        "memory per rank": f"about {memory_per_rank(trace) / 1e9:.2g} GB",
        "output size": f"about {size / 1e9:.2g} GB, and twice that while checkpoints are joined",
    }
