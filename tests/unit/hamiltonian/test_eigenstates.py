from itertools import product

import numpy as np
import pytest

import dense
import vkshpc
from support import box, run
from vkshpc.hamiltonian.eigenstates import lowest_states
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.parallel.shell import default_options
from vkshpc.space.grid import Grid


def trap_levels(points, dimension, count):
    x = np.linspace(-5, 5, points)
    line = np.linalg.eigvalsh(dense.axis_kinetic(x) + np.diag(x**2 / 2))[:6]
    return np.sort([sum(each) for each in product(line, repeat=dimension)])[:count]


@pytest.mark.parametrize("solver", [None, "krylovschur", "lobpcg", "lapack"])
@pytest.mark.parametrize("points, dimension, count", [(19, 2, 6), (23, 2, 10), (9, 3, 10)])
def test_degenerate_shells_are_whole_and_orthonormal(team, solver, points, dimension, count):
    hamiltonian = hamiltonian_on(team, Grid((np.linspace(-5, 5, points),) * dimension))
    with default_options({"eps_type": solver} if solver else {}):
        energies, states = lowest_states(hamiltonian, sum(x**2 for x in hamiltonian.space.coordinates()) / 2, count)
    np.testing.assert_allclose(energies, trap_levels(points, dimension, count), atol=1e-10)
    np.testing.assert_allclose(states.reshape(count, -1) @ states.reshape(count, -1).T, np.eye(count), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("points, dimension, count", [(19, 2, 3), (17, 3, 20)])
def test_a_closed_shell_simulates_with_the_symmetry_of_its_trap(points, dimension, count):
    trace = vkshpc.simulate(
        {
            "grid": box(*[(-5, 5, points)] * dimension),
            "time": {"stop": 0, "step": 1},
            "potential": {"external": "r^2 / 2"},
            "electrons": {"occupations": [2] * count},
        }
    )
    (density,) = trace.density
    assert trace.attributes["initial_energy"] == pytest.approx(
        2 * trap_levels(points, dimension, count).sum(), abs=1e-8
    )
    assert max(abs(density - other).max() for other in (density.T, density[::-1])) < 1e-9


def test_krylov_schur_serves_a_whole_inversion(tmp_path):
    x = np.linspace(-5, 5, 21)
    model = {"grid": box(*[(-5, 5, 21)] * 2), "time": {"stop": 0, "step": 1}, "potential": {"external": "r^2 / 2"}}
    density = vkshpc.simulate(model | {"electrons": {"occupations": [2, 2, 2]}}).density
    vkshpc.Trace(density, [x, x], occupations=[2, 2, 2]).save(tmp_path / "trace.h5")
    run("invert", tmp_path / "trace.h5", "-o", tmp_path / "result.h5", "-eps_type", "krylovschur")
    assert (
        dense.potential_error(vkshpc.Result(tmp_path / "result.h5").v_ks, (x[:, None] ** 2 + x**2) / 2, density) < 1e-6
    )
