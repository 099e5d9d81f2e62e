import numpy as np
import pytest

import dense
import vkshpc
from support import blind, box, error_against
from vkshpc.basis.algebra import from_complex, to_complex
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.inversion.initial.phases import Phases
from vkshpc.inversion.solvers.choice import choose_solver
from vkshpc.inversion.solvers.solver import Solves
from vkshpc.space.grid import Grid


def first_frame(model):
    return vkshpc.simulate(model | {"time": {"stop": 0, "step": 1}})


def check_consistent(source, result):
    cell = np.prod([x[1] - x[0] for x in source.axes])
    orbitals = result.read("initial/orbitals") * np.sqrt(cell)
    flat = orbitals.reshape(len(orbitals), -1)
    rho = dense.density_matrix(orbitals, result.read("initial/occupations"))
    density, rate, _ = dense.motion(dense.kinetic(source.axes), rho)
    assert abs(flat.conj() @ flat.T - np.eye(len(flat))).max() < 1e-12
    assert abs(density - source.density[0].ravel() * cell).sum() < 1e-11
    assert abs(rate - source.read("density_dot")[0].ravel() * cell).sum() < 1e-7


@pytest.mark.parametrize("case", ["line", "plane"])
def test_a_poor_guess_is_made_consistent(request, case):
    source = request.getfixturevalue(case)
    true = source.read("initial/orbitals")
    x = np.ix_(*source.axes)[0]
    guess = 3 * (true * np.exp(-0.3j * x)).real * np.exp(0.05 * x - 0.02 * x**2) + 0.1 * abs(true[0])
    result = vkshpc.invert(blind(source, slice(1), guess=guess))
    check_consistent(source, result)
    assert 0.1 < result.read("initial/moved") < 1


def test_a_consistent_guess_is_left_alone(line):
    result = vkshpc.invert(blind(line, slice(1)))
    assert result.read("initial/moved") < 1e-12


@pytest.mark.parametrize("occupations", [[1], [1, 1]])
def test_phases_of_a_fast_packet_from_zero(occupations):
    electrons = {"occupations": occupations, "phase": "6 * x + 0.2 * x^2"}
    source = first_frame({"grid": box((-8, 8, 121)), "potential": {"external": "x^2 / 2"}, "electrons": electrons})
    result = vkshpc.invert(blind(source, orbitals=False))
    check_consistent(source, result)
    assert error_against(source, result) < 1e-5


def test_lsqr_gives_each_orbital_its_own_phase(team, plane):
    hamiltonian, occupations = hamiltonian_on(team, Grid(plane.axes)), plane.read("initial/occupations")
    true = plane.read("initial/orbitals") * np.sqrt(hamiltonian.space.grid.cell)
    x, y = np.ix_(*plane.axes)
    start = true * np.exp(0.02j * np.array([np.sin(x + y), x - y, 0 * x + np.cos(y)]))
    phases, aim = (
        Phases(hamiltonian, Solves(choose_solver(hamiltonian.space, "auto")), occupations),
        plane.read("density_dot")[0] * hamiltonian.space.grid.cell,
    )
    found = to_complex(phases.newton(phases.separate, from_complex(start), aim, 1e-14, 1e-7))
    rate = dense.motion(dense.kinetic(plane.axes), dense.density_matrix(found, occupations))[1]
    assert abs(rate - aim.ravel()).sum() < 1e-6
    np.testing.assert_allclose(abs(found), abs(start), atol=1e-15)
    for before, after in zip(start, found, strict=True):
        assert np.angle(after / before).flat[(before.real**2 + before.imag**2).argmax()] == pytest.approx(0, abs=1e-12)


GROUND_STATES = {
    "atom": (box((-15, 15, 91), kinetic="fd13"), "-3 / sqrt(1 + x^2)", {"occupations": [2, 1]}),
    "periodic": (box((0, "2 * pi * 23 / 24", 24), kinetic="fourier"), "cos(x)", {"occupations": [2, 2, 2]}),
    "closed shell": (box((-6, 6, 27), (-6, 6, 27)), "r^2 / 2", {"occupations": [2, 2, 2]}),
    "half-filled shell": (box((-6, 6, 27), (-6, 6, 27)), "r^2 / 2", {"occupations": [1, 2, 1]}),
    "open shell": (
        box((-6, 6, 29), (-6, 6, 29)),
        "r^2 / 2",
        {"occupations": [2, 2], "orbitals": ["exp(-r^2 / 2)", "(x + y / 2) * exp(-r^2 / 2)"]},
    ),
    "3D shell": (box(*[(-5, 5, 21)] * 3), "r^2 / 2", {"occupations": [2, 2, 2, 2]}),
}


@pytest.mark.parametrize("name", GROUND_STATES)
def test_one_frame_gives_the_static_potential(name):
    grid, potential, electrons = GROUND_STATES[name]
    filled = electrons | {"occupations": sorted(electrons["occupations"], reverse=True)}
    source = first_frame({"grid": grid, "potential": {"external": potential}, "electrons": filled})
    result = vkshpc.invert(blind(source, derivatives=False, orbitals=False, occupations=electrons["occupations"]))
    assert len(result.time) == 1 and not result.warnings
    assert error_against(source, result) < 2e-5
