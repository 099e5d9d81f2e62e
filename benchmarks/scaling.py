"""More ranks and larger grids: speed, memory, and a cost model checked against counts."""

from __future__ import annotations

import json
import shutil
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from math import prod
from pathlib import Path

import numpy as np

from cases import line, trap, write_trace
from measure import HERE, ROUNDS, invert, python, ratio, table
from vkshpc.parallel.layout import BATCH_VALUES, process_grid

# The projection's assumed machine, for each rank.
FLOPS, BYTES_PER_SECOND, LATENCY = 1e10, 5e8, 3e-6


def probe(trace: Path, ranks: int, solver: str = "auto", stop: float = np.inf) -> dict[str, np.ndarray]:
    """Each rank's mean cost of a step, and its peak memory. A direct child would inherit this process' peak."""
    printed = python(HERE / "probe.py", trace, solver, stop, ranks=ranks, launched=True)[1]
    return {name: np.array(values) for name, values in json.loads(printed).items()}


def ranks(options: Namespace) -> None:
    """Two serial copies side by side show how much of a second core the machine gives.

    Ranks that work in step go at the pace of the slower core, and so does the slower copy.
    """
    trace = write_trace(trap(64, 8, options.steps), options.folder / f"trap64x8x{options.steps}.h5")
    shutil.copy(trace, copy := trace.with_stem("copy"))
    times = []
    for _ in range(ROUNDS):
        with ThreadPoolExecutor() as pool:
            times.append([invert(trace), invert(trace, ranks=2), *sorted(pool.map(invert, [trace, copy]))])
    one, two, quicker, slower = np.transpose(times)
    runs = {
        "1 rank": (one, 1),
        "2 ranks": (two, 1),
        "the slower of two copies": (slower, 2),
        "the quicker": (quicker, 2),
    }
    rows = [
        [name, seconds.mean(), ratio(count * one, seconds), ratio(seconds, count * two)]
        for name, (seconds, count) in runs.items()
    ]
    table(
        [f"trap, 64^3, 8 orbitals, {options.steps} frames", "s", "work a second, over 1 rank's", "2 ranks' over that"],
        rows,
    )


def helium(options: Namespace) -> None:
    """Medians, since the difference of two best times would hang on one lucky run."""
    trace, runs = write_trace("helium", options.folder / "helium.h5"), ([], ["--stop", 0])
    times = [[[invert(trace, *stop, ranks=count) for count in (1, 2)] for stop in runs] for _ in range(15)]
    seconds = np.subtract(*np.median(times, 0))
    table(["`helium` without its start: 1 rank, s", "2 ranks, s", "ratio"], [[*seconds, seconds[0] / seconds[1]]])


def memory(options: Namespace) -> None:
    trace = write_trace(trap(32, 4, 120), options.folder / "trap32long.h5")
    rows = []
    for count, frames in ((1, 12), (2, 12), (4, 12), (2, 120)):
        found = probe(trace, count, stop=0.005 * frames)
        rows.append([count, frames, found["memory"].max() / 1e6, found["estimate"].max() / 1e6])
    table(["trap, 32^3, 4 orbitals: ranks", "frames", "peak MB a rank", "dry run's MB"], rows)


def growth(options: Namespace) -> None:
    """The step shrinks with the spacing's square, as the stability limit does, so that all steps are alike."""
    rows, units = [], []
    for points, orbitals in ((32, 4), (48, 4), (64, 4), (80, 4), (128, 16)):
        model = trap(points, orbitals, 3 if points > 100 else 8, 0.005 * (64 / points) ** 2, "fd9")
        found = probe(write_trace(model, options.folder / f"grow{points}.h5"), 2)
        units.append((seconds := found["seconds"].max()) / (orbitals * points**3))
        sizes = [found[name].sum() / 1e9 for name in ("memory", "estimate")]
        rows.append([points, orbitals, seconds, units[-1] / units[0], *sizes])
    header = [
        "points, `fd9`",
        "orbitals",
        "s a step, 2 ranks",
        "that / N L^3, over the first",
        "GB in all",
        "dry run's GB",
    ]
    table(header, rows)

    rows = []
    for points in (1000, 4000, 8000):
        trace = write_trace(line(points), options.folder / f"line{points}.h5")
        rows.append([points, 1e3 * (invert(trace) - invert(trace, "--stop", 0)) / 200])
    table(["1D, `fd7`: points", "ms a step"], rows)


def model(shape: tuple[int, ...], orbitals: int, count: int, k_products: float, h_products: float) -> dict[str, float]:
    """The cost of a step for each rank, with more ranks than orbitals, from the numbers of products with K and with H.

    Beside those products, a step makes one more with K for its row sums, moves the orbitals to lines
    once, and applies about six passes of small kernels to one field. The penalty's margins count only as messages.
    """
    block, splits = prod(shape) / count, [parts for parts in process_grid(shape, count) if parts > 1]
    batches = -(-orbitals // max(1, int(BATCH_VALUES // (2 * block))))
    small = 2 * (k_products + 1 + 6)
    return {
        "flops": block * sum(shape) * (2 * orbitals * (k_products + 1 + h_products) + 2 * 6),
        "bytes": 8 * block * (small + 2 * orbitals * (2 * h_products + 1)) * sum(1 - 1 / parts for parts in splits),
        "messages": sum(
            (small + 2 * batches * h_products + 1) * (parts - 1) + k_products * (2 - 2 / parts) for parts in splits
        ),
    }


def traffic(options: Namespace) -> None:
    """The model takes its numbers of products from each run."""
    shape, rows = (26, 24, 23), []
    trace = write_trace(trap(24, 1, 5), options.folder / "traffic.h5")
    for count in (2, 4, 8, 16):
        found = {name: values.mean() for name, values in probe(trace, count, "jacobi").items()}
        predicted = model(shape, 1, count, found["VksKProduct"], found["h_products"])
        cells = [f"{found[name]:.3g} ({found[name] / value:.2f})" for name, value in predicted.items()]
        rows.append([count, " x ".join(map(str, process_grid(shape, count))), *cells, found["reductions"]])
    header = [
        "ranks",
        "process grid",
        "flops (over model)",
        "bytes (over model)",
        "messages (over model)",
        "reductions",
    ]
    table(header, rows)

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
