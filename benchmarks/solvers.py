"""The K product against dgemm, and the preconditioners against each other."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from cases import trap, write_trace
from measure import best_time, invert, table
from vkshpc.basis.algebra import from_complex
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.inversion.solvers.choice import choose_solver
from vkshpc.inversion.solvers.solver import Solves
from vkshpc.orbitals.orbitals import Orbitals
from vkshpc.parallel.team import Team
from vkshpc.response.balance import BalanceOperator
from vkshpc.space.grid import Grid

KINDS = ("jacobi", "cycle", "multigrid")


def packets(team: Team, points: int, count: int) -> BalanceOperator:
    """K for moving Gaussians around the centre of a cube."""
    hamiltonian = hamiltonian_on(team, Grid((np.linspace(-6, 6, points),) * 3))
    x, y, z = hamiltonian.space.coordinates()
    angles = 2 * np.pi * np.arange(count) / count
    orbitals = np.array(
        [np.exp(0.3j * (x - y) - ((x - np.cos(a)) ** 2 + (y - np.sin(a)) ** 2 + z**2) / 2) for a in angles]
    )
    return BalanceOperator(
        Orbitals(hamiltonian, from_complex(orbitals) * np.sqrt(hamiltonian.space.grid.cell), np.ones(count))
    )


def kernel(options: Namespace) -> None:
    with Team() as team:
        operator, matrix, rates = packets(team, 64, 8), np.random.default_rng(0).random((1500, 1500)), []
        for _ in range(4):
            product = best_time(lambda: operator(operator.density), 4)
            rates.append([4 * 8 * 3 * 64**4 / product / 1e9, 2 * 1500**3 / best_time(lambda: matrix @ matrix, 2) / 1e9])
    ours, peak = np.max(rates, axis=0)
    table(["K at 64^3 with 8 orbitals, GFlop/s", "dgemm, GFlop/s", "ratio"], [[ours, peak, ours / peak]])


def iterations(options: Namespace) -> None:
    rows = []
    for points in (32, 64, 96):
        with Team() as team:
            operator, counts = packets(team, points, 1), []
            x, y, z = operator.hamiltonian.space.coordinates()
            right = operator(x**2 + np.sin(x * y) + z)
            for kind in KINDS[points > 64 :]:
                began = team.work.iterations
                Solves(choose_solver(operator.space, kind))(operator, right, 1e-7, 1e-13 * operator.density.max())
                counts.append(team.work.iterations - began)
        rows.append([f"{points}^3", *["not run", *counts][-len(KINDS) :]])
    table(["cold solve to 1e-7", *KINDS], rows)


def preconditioners(options: Namespace) -> None:
    rows = []
    for points, orbitals, steps in ((25, 1, 40), (25, 4, 40), (48, 1, 10)):
        trace = write_trace(trap(points, orbitals, steps), options.folder / f"trap{points}x{orbitals}.h5")
        jacobi, cycle, multigrid = (invert(trace, "--solver", kind) for kind in KINDS)
        rows.append([points, orbitals, jacobi / cycle, multigrid / cycle])
    table(["points", "orbitals", "`jacobi` over `cycle`", "`multigrid` over `cycle`"], rows)
