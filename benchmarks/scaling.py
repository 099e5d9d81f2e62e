"""More ranks and larger grids: speed, memory, and a cost model checked against counts."""

from __future__ import annotations

import json
from argparse import Namespace
from math import prod
from pathlib import Path

import numpy as np

from cases import trap, write_trace
from measure import HERE, invert, python, table
from vkshpc.parallel.layout import BATCH_VALUES, process_grid

# The projection's assumed machine, for each rank.
FLOPS, BYTES_PER_SECOND, LATENCY = 1e10, 5e8, 3e-6


def probe(trace: Path, ranks: int, solver: str = "auto", stop: float = np.inf) -> dict[str, np.ndarray]:
    """Each rank's mean cost of a step, and its peak memory."""
    printed = python(HERE / "probe.py", trace, solver, stop, ranks=ranks)[1]
    return {name: np.array(values) for name, values in json.loads(printed).items()}


def ranks(options: Namespace) -> None:
    trace = write_trace(trap(64, 8, options.steps), options.folder / "trap64x8.h5")
    one, two = invert(trace), invert(trace, ranks=2)
    table(
        [f"trap, 64^3, 8 orbitals, {options.steps} frames: 1 rank, s", "2 ranks, s", "ratio"], [[one, two, one / two]]
    )


def memory(options: Namespace) -> None:
    trace = write_trace(trap(32, 4, 120), options.folder / "trap32long.h5")
    rows = []
    for count, frames in ((1, 12), (2, 12), (4, 12), (2, 120)):
        found = probe(trace, count, stop=0.005 * frames)
        rows.append([count, frames, found["memory"].max() / 1e6, found["estimate"].max() / 1e6])
    table(["trap, 32^3, 4 orbitals: ranks", "frames", "peak MB a rank", "dry run's MB"], rows)


def growth(options: Namespace) -> None:
    """The frames are close enough for the largest grid to need no inner steps."""
    rows, units = [], []
    for points, orbitals in ((32, 4), (48, 4), (64, 8), (96, 10)):
        found = probe(write_trace(trap(points, orbitals, 3, 0.002), options.folder / f"grow{points}.h5"), 2)
        seconds = found["seconds"].max()
        units.append(seconds / (orbitals * points**4))
        rows.append(
            [
                points,
                orbitals,
                seconds,
                units[-1] / units[0],
                found["memory"].sum() / 1e9,
                found["estimate"].sum() / 1e9,
            ]
        )
    table(
        ["points", "orbitals", "s a step, 2 ranks", "that / N L^4, over the first", "GB in all", "dry run's GB"], rows
    )


def model(shape: tuple[int, ...], orbitals: int, count: int, k_products: float, h_products: float) -> dict[str, float]:
    """The cost of a step for each rank, from the number of products with K and with H.

    Beside those products, a step makes one more with K for its row sums, moves the orbitals to lines
    twice (for its K and the one before), and applies about four passes of small kernels to one field.
    """
    block, splits = prod(shape) / count, [parts for parts in process_grid(shape, count) if parts > 1]
    batches = -(-orbitals // max(1, int(BATCH_VALUES // (2 * block))))
    fields_moved = 2 * (k_products + 2 + 2) + 2 * orbitals * (2 * h_products + 2)
    exchanges = 2 * (k_products + 2 + 1) + 2 * batches * h_products + 2
    return {
        "flops": 2 * block * sum(shape) * (2 * orbitals * (k_products + 2 + h_products) + 2),
        "bytes": 8 * block * fields_moved * sum(1 - 1 / parts for parts in splits),
        "messages": exchanges * sum(parts - 1 for parts in splits),
    }


def traffic(options: Namespace) -> None:
    """The model takes its numbers of products from the run on one rank, and predicts the others."""
    shape, orbitals, rows = (26, 24, 23), 2, []
    trace = write_trace(trap(24, orbitals, 5), options.folder / "traffic.h5")
    for count in (1, 2, 4, 8, 16):
        found = {name: values.mean() for name, values in probe(trace, count, "jacobi").items()}
        if count == 1:
            k_products = found["VksKProduct"]
            h_products = found["flops"] / (4 * orbitals * prod(shape) * sum(shape)) - k_products - 2 - 1 / orbitals
        predicted = model(shape, orbitals, count, k_products, h_products)
        cells = [
            f"{found[name]:.3g} ({found[name] / value:.2f})" if value else "0" for name, value in predicted.items()
        ]
        rows.append([count, " x ".join(map(str, process_grid(shape, count))), *cells, found["reductions"]])
    table(
        ["ranks", "process grid", "flops (over model)", "bytes (over model)", "messages (over model)", "reductions"],
        rows,
    )

    rows = []
    for count in (64, 256, 1024):
        cost = model((256,) * 3, 50, count, k_products=12, h_products=30)
        compute, network = cost["flops"] / FLOPS, cost["bytes"] / BYTES_PER_SECOND + cost["messages"] * LATENCY
        rows.append(
            [
                count,
                cost["flops"] / 1e9,
                cost["bytes"] / 1e9,
                cost["messages"],
                compute + network,
                compute / (compute + network),
            ]
        )
    print("A projection, not a measurement: 256^3 with 50 orbitals, for each rank and step.\n")
    table(["ranks", "GFlop", "GB sent", "messages", "s a step", "share computing"], rows)
