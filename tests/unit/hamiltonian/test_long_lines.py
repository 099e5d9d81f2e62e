"""Long 1D grids with finite differences, whose matrices are all banded."""

import tracemalloc

import numpy as np
import pytest

import dense
import vkshpc
from support import blind, box, error_against, honesty_against
from vkshpc.basis.algebra import from_complex
from vkshpc.hamiltonian.eigenstates import lowest_states
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.inversion.extension import Extension
from vkshpc.inversion.solvers.choice import choose_solver
from vkshpc.orbitals.orbitals import Orbitals
from vkshpc.response.balance import BalanceOperator
from vkshpc.space.grid import Grid

X = np.linspace(-9, 8, 90)


@pytest.fixture(params=["fd3", "fd7", "fd13"])
def both(request, team, monkeypatch):
    """One short line, held dense and banded."""
    grid = Grid((X,), request.param)
    usual = hamiltonian_on(team, grid)
    monkeypatch.setattr("vkshpc.hamiltonian.hamiltonian.LONGEST_DENSE", 0)
    return usual, hamiltonian_on(team, grid)


@pytest.mark.parametrize("weight", [1e-12, 1e-6, 1.0])
def test_the_banded_solve_is_the_dense_one(both, weight):
    orbitals = from_complex(np.array([X**k * np.exp(0.3j * k * X - X**2 / 4) for k in range(2)]))
    changes = []
    for hamiltonian in both:
        operator = BalanceOperator(Orbitals(hamiltonian, orbitals, np.array([2.0, 1.0])))
        system = (solver := choose_solver(hamiltonian.space, "auto")).system(operator, weight)
        changes.append(system.correct(operator(np.sin(X) + X**2), np.cos(X / 2), 0, 0).change)
    assert solver.name == "banded"
    np.testing.assert_allclose(*changes, atol=1e-6 * np.ptp(changes[0]))


def test_the_other_operators_are_the_dense_ones(both):
    field, density = np.sin(X) + X, np.exp(-(X**2))
    for apply in (lambda each: each.space.gradient(field), lambda each: Extension(each.space)(field, density, 1e-6)):
        np.testing.assert_allclose(*map(apply, both), atol=1e-11)
    assert both[0].kinetic_limit <= both[1].kinetic_limit < 1.001 * both[0].kinetic_limit
    wells = -1 / np.sqrt((X - 4) ** 2 + 1) - 1 / np.sqrt((X + 5) ** 2 + 1)
    exact = np.linalg.eigvalsh(dense.kinetic([X], both[1].space.grid.kinetic) + np.diag(wells))[:3]
    np.testing.assert_allclose(lowest_states(both[1], wells, 3)[0], exact, atol=1e-10)


@pytest.fixture(scope="module")
def long():
    well = "-3 / sqrt(x^2 + 1) + 0.1 * x * sin(2 * t)"
    model = {"grid": box((-300, 300, 4000), kinetic="fd7"), "time": {"stop": 0.4, "step": 0.01}}
    return vkshpc.simulate(model | {"potential": {"external": well}, "electrons": {"occupations": [2, 2]}})


@pytest.mark.slow
@pytest.mark.parametrize("frames, given", [(slice(None), True), (slice(None), False), (slice(1), False)])
def test_4000_points_need_no_matrix_of_the_grid(long, frames, given):
    trace = blind(long, frames, derivatives=given, orbitals=given, v_ext="0", interaction="none")
    tracemalloc.start()
    result = vkshpc.invert(trace)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2 / 2 and error_against(long, result) < 1e-5
    assert honesty_against(long, result)["missed"] <= 0.01
