"""More ranks and larger grids: speed, memory, and a cost model checked against counts."""

from __future__ import annotations

import json
import shutil
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from math import ceil, log, prod
from pathlib import Path

import numpy as np

from cases import line, trap, write_trace
from measure import HERE, ROUNDS, invert, python, ratio, table
from vkshpc.parallel.bands import band_groups
from vkshpc.parallel.layout import BATCH_VALUES, compact_grid, process_grid

# The projection's assumed network, for each rank.
BYTES_PER_SECOND, LATENCY = 5e8, 3e-6


def probe(trace: Path, ranks: int, bars: str = "on", stop: float = np.inf) -> dict[str, np.ndarray]:
    """Each rank's mean cost of a step, and its peak memory. A direct child would inherit this process' peak."""
    printed = python(HERE / "probe.py", trace, bars, stop, ranks=ranks, launched=True)[1]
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


def model(
    shape: tuple[int, ...], orbitals: int, count: int, stencil: bool, usual: dict[str, float]
) -> dict[str, float]:
    """What a rank sends in a step. `usual` has a step's products with K and, for each orbital, with H, and its cycles.

    Products with K and cycles have single precision. `halos` is the part that is sent while a stencil is computed.
    """
    groups = band_groups(count, orbitals, shape, stencil)
    outer = process_grid(shape, count)
    inner = (compact_grid if stencil and groups > 1 else process_grid)(shape, count // groups)
    own, block = orbitals / groups, prod(shape) / count * groups
    with_k, with_h, cycles = usual["VksKProduct"], usual["h_products"], usual["VksCycle"]

    def halo(grid: tuple[int, ...], reach: int) -> np.ndarray:
        """The values and the messages for one field."""
        sides, size = 2 - 2 / np.array(grid), prod(shape) / prod(grid)
        return np.array([reach * size * sides @ np.divide(grid, shape), sides.sum()])

    transposes = 2 * np.array([block * sum(1 - 1 / parts for parts in inner), sum(parts - 1 for parts in inner)])
    field = halo(inner, 4) if stencil else transposes
    batches = -(-own // max(1, BATCH_VALUES // (2 * block)))
    cost = field * [2 * own * usual["h_bytes"] + 4 * with_k, batches * with_h + with_k]
    halos = cost[0] * stencil
    # K takes the orbitals' own halos, or whole lines, once a step.
    cost += field * [4 * 2 * own, 1]
    # Each product with K, and each propagation, takes fields to the groups and sums back.
    partners = groups * prod(max(1, a / b) for a, b in zip(inner, outer, strict=True)) - 1
    moved = np.array([2 * 4 * with_k + 8 * (7 * usual["VksPropagate"] + 1), 2 * (with_k + usual["VksPropagate"]) + 1])
    cost += moved * [block * (1 - 1 / count), partners] * (groups > 1)
    # The check of orthonormality needs all orbitals on each block.
    cost += np.array([8 * 2 * own * block * (1 - 1 / count), partners]) * (groups > 1)
    # A cycle fills the margins six times on each grid that is distributed, and the penalty does so once a product.
    levels = max(1, ceil(log(2 * count, 8)))
    cost += halo(outer, 1) * [
        4 * (6 * cycles * sum(0.25**k for k in range(levels)) + with_k),
        6 * cycles * levels + with_k,
    ]
    # Before a solve, filters and the extension into the tails transpose a few fields.
    cost += [8 * 4 * prod(shape) / count * sum(1 - 1 / parts for parts in outer), 2 * sum(parts - 1 for parts in outer)]
    # The coarsest distributed grid is summed over all ranks.
    gathered = 2 * 4 * cycles * prod(shape) / 8**levels
    return {"bytes": cost[0], "messages": cost[1], "halos": halos, "gathered": gathered}


def traffic(options: Namespace) -> None:
    """Counts on oversubscribed ranks check the model. The projection takes its computing time from one rank here."""
    shape, orbitals, rows, projected = (50, 48, 47), 4, [], []
    for kinetic in ("fd9", "sinc"):
        trace = write_trace(trap(48, orbitals, 10, kinetic=kinetic), options.folder / f"traffic-{kinetic}.h5")
        for count in (1, 2, 4, 8, 16, 32):
            found = {name: values.mean() for name, values in probe(trace, count, "off").items()}
            groups = band_groups(count, orbitals, shape, kinetic == "fd9")
            found |= {name: found[name] * groups / orbitals for name in ("h_products", "h_bytes")}
            predicted, seconds = model(shape, orbitals, count, kinetic == "fd9", found), found["seconds"]
            if count == 1:
                # With sinc, each product's work grows with the axes' length too. Over half of a step is such work.
                each = seconds / (orbitals * prod(shape)) * (1 if kinetic == "fd9" else (1 + 256 / 48) / 2)
                continue
            cells = [f"{found[name]:.3g} ({found[name] / predicted[name]:.2f})" for name in ("bytes", "messages")]
            rows.append([f"`{kinetic}`", count, groups, *cells, found["reductions"], found["VksCycle"]])
        for count in (64, 256, 1000, 1024):
            cost = model((256,) * 3, 50, count, kinetic == "fd9", found)
            groups = band_groups(count, 50, (256,) * 3, kinetic == "fd9")
            work = each * 50 * 256**3 / count
            waiting = work * (ceil(50 / groups) * groups / 50 - 1)
            network = (cost["bytes"] + cost["gathered"]) / BYTES_PER_SECOND
            network += LATENCY * (cost["messages"] + found["reductions"] * ceil(50 / groups) * log(count, 2))
            total = work + waiting + network
            # Products with H and K are about half of the work, and only they can hide a halo.
            hidden = min(cost["halos"] / BYTES_PER_SECOND, work / 2)
            shares = [work / total, waiting / total, work / (total - hidden), work / (total - 0.9 * network)]
            projected.append([f"`{kinetic}`", count, groups, cost["bytes"] / 1e9, total, *shares])
    table(["form", "ranks", "groups", "bytes (over model)", "messages (over model)", "reductions", "cycles"], rows)
    print("A projection, not a measurement: 256^3 with 50 orbitals, for each rank and step.\n")
    header = ["form", "ranks", "groups", "GB sent", "s a step", "share computing", "share idle"]
    table([*header, "computing, with halos hidden", "computing, on a network ten times as fast"], projected)
