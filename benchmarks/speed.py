"""One core, whole processes: against propagation alone, and against a forward run."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path

import numpy as np

import vkshpc
from cases import coupled, trap, write_trace
from measure import invert, python, result_of, table
from vkshpc.basis.algebra import from_complex
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.orbitals.densities import density_of
from vkshpc.orbitals.magnus import magnus_step
from vkshpc.parallel.team import Team
from vkshpc.space.grid import Grid

CASES = {"trap48x8": trap(48, 8, 40), "trap64x4fd9": trap(64, 4, 30, kinetic="fd9"), "coupled": coupled()}


def _propagation(path: Path) -> float:
    """The seconds that the inversion's own propagator takes for the frames and their densities, given the potential."""
    trace = vkshpc.Trace.open(path)
    potentials, grid = (
        np.broadcast_to(trace.read("answer"), trace.shape("density")),
        Grid(trace.axes, trace.attributes["kinetic"]),
    )
    orbitals, occupations = (
        from_complex(trace.read("initial/orbitals")) * grid.cell**0.5,
        trace.read("initial/occupations"),
    )
    with Team() as team:
        hamiltonian, began = hamiltonian_on(team, grid), time.perf_counter()
        for early, late, step in zip(potentials, potentials[1:], np.diff(trace.time), strict=False):
            orbitals = magnus_step(
                hamiltonian, orbitals, (early + late) / 2, (late - early) * step / 12, step, np.empty_like(orbitals)
            )
            density_of(orbitals, occupations)
        return time.perf_counter() - began


def floor(options: Namespace) -> None:
    rows = []
    for name, model in CASES.items():
        trace = write_trace(model, options.folder / f"{name}.h5")
        seconds, replay = invert(trace), python("-m", "vkshpc", "verify", trace, result_of(trace))[0]
        rows.append([name, seconds, seconds / _propagation(trace), seconds / replay])
    table(["case", "inversion, s", "over propagation alone", "over `verify`"], rows)
