"""Invert a trace, and print what each step cost as JSON. The scaling benchmarks run this under mpiexec."""

from __future__ import annotations

import json
import resource
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from vkshpc.hamiltonian.hamiltonian import Hamiltonian
from vkshpc.inversion.checks.steps import Step
from vkshpc.inversion.problem import Problem
from vkshpc.inversion.run import Inversion
from vkshpc.inversion.settings import Settings
from vkshpc.parallel.backend import PETSc
from vkshpc.parallel.team import Team
from vkshpc.readers.trace import OpenTrace
from vkshpc.workflows.kinds import kind_of
from vkshpc.workflows.output import Destination
from vkshpc.workflows.plan import Request, memory_per_rank

EVENTS = ("VksKProduct", "VksCycle", "VksPropagate")
readings: list[dict[str, float]] = []
products: list[int] = []


def counted(hamiltonian: Hamiltonian, potential: Any, orbitals: Any, generator: Any = Hamiltonian.generator) -> Any:
    products.extend([orbitals.itemsize] * len(orbitals))
    return generator(hamiltonian, potential, orbitals)


def _counters(problem: Problem) -> dict[str, float]:
    calls = {name: PETSc.Log.Event(name).getPerfInfo()["count"] for name in EVENTS}
    with_h = {"h_products": len(products), "h_bytes": sum(products)}
    return asdict(problem.hamiltonian.team.work) | calls | with_h | {"seconds": time.perf_counter()}


def measured(inversion: Inversion, advance: Any = Inversion.advance) -> Step:
    """From the start of one step to that of the next, so that its checks, error bars and record count too."""
    readings.append(_counters(inversion.problem))
    return advance(inversion)


if __name__ == "__main__":
    path, bars, stop = Path(sys.argv[1]), sys.argv[2] == "on", float(sys.argv[3])
    Inversion.advance, Hamiltonian.generator = measured, counted
    with Team() as team:
        PETSc.Log.begin()
        trace = OpenTrace(team, path)
        destination = Destination(path.with_suffix(".result.h5"), overwrite=True)
        request = Request(Settings(), stop=stop, error_bars=bars)
        kind_of(team, path).run(trace, request, destination).execute()
        # The first steps are short ones, and cost differently.
        later = readings[min(4, len(readings) - 2) :]
        mine = {name: (later[-1][name] - later[0][name]) / (len(later) - 1) for name in later[0]}
        mine |= {
            "memory": 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
            "estimate": memory_per_rank(trace, bars),
        }
        everyone = team.collect(mine)
        if team.rank == 0:
            print(json.dumps({name: [found[name] for found in everyone] for name in mine}))
