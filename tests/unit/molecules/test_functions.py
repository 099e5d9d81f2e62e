"""The functions at points, and the integrals over them, against PySCF's exact integrals and finite differences."""

import numpy as np
import pytest

from vkshpc.basis.gaussians import Gaussians
from vkshpc.molecules.auxiliary import COLUMNS, ROWS, Auxiliary
from vkshpc.molecules.external import FieldMatrix
from vkshpc.molecules.quadrature import Quadrature
from vkshpc.molecules.shapes import Remembering
from vkshpc.molecules.stiffness import Stiffnesses
from vkshpc.potentials.formula import space_time

gto = pytest.importorskip("pyscf.gto")
POINTS = np.random.default_rng(0).normal(size=(7, 3))


@pytest.fixture
def points(team):
    gaussians = Gaussians.of(gto.M(atom="He 0 0 0; H 0.3 0 1.4", charge=1, basis="cc-pvdz", unit="bohr"))
    return Quadrature(team, gaussians, Auxiliary.around(gaussians))


@pytest.mark.parametrize("cartesian", [False, True])
def test_general_contractions_and_ghosts_keep_their_functions(cartesian):
    molecule = gto.M(atom="Be 0 0 0; ghost-H 0 1 1", basis="cc-pvtz", cart=cartesian)
    gaussians = Gaussians.of(molecule)
    np.testing.assert_allclose(gaussians.at(POINTS, 0)[0], molecule.eval_gto("GTOval", POINTS).T, atol=1e-12)
    np.testing.assert_allclose(gaussians.core, molecule.intor("int1e_kin") + molecule.intor("int1e_nuc"), atol=1e-11)


def test_the_derivatives_of_the_auxiliary_functions(points):
    auxiliary, shifts = points.auxiliary, 1e-5 * np.eye(3)
    slopes = np.array([auxiliary.at(POINTS + shift, 1) - auxiliary.at(POINTS - shift, 1) for shift in shifts]) / 2e-5
    np.testing.assert_allclose(auxiliary.at(POINTS, 2)[1:], [*slopes[:, 0], *slopes[ROWS, 1 + COLUMNS]], atol=1e-6)


def test_any_field_has_its_matrix(points):
    field = FieldMatrix(points, space_time("t * z + exp(-(t + 1) * r^2)", "field", 3))
    molecule = points.gaussians.molecule
    for time in (0.0, 0.5, 0.6):
        bell = gto.M(atom="X 0 0 0", basis={"X": [[0, [time + 1, 1]]]})
        both = gto.conc_mol(molecule, bell)
        exact = both.intor("int3c1e", shls_slice=(0, molecule.nbas, 0, molecule.nbas, molecule.nbas, both.nbas))[..., 0]
        exact = exact / bell.eval_gto("GTOval", np.zeros((1, 3))).item() + time * molecule.intor("int1e_r")[2]
        np.testing.assert_allclose(field(time), exact, atol=1e-4)


def test_a_remembered_function_stays_exact_and_is_seldom_called(team):
    x, calls = np.linspace(0, 1, 200), []
    function = Remembering(team, lambda field: calls.append(1) or np.cumsum(field), 1e-7)
    for time in np.linspace(0, 2, 400):
        np.testing.assert_allclose(function(field := np.exp(np.sin(3 * time * x))), np.cumsum(field), rtol=1e-6)
    assert len(calls) < 40


def test_the_solve_with_k_finds_a_potential_from_its_force(points):
    x, y, z = points.places.T
    first, density = (np.exp(-2 * np.linalg.norm(points.places - [0, 0, shift], axis=1)) for shift in (0, 0.4))
    potential = np.exp(-(x**2 + y**2 + (z - 0.5) ** 2) / 4)
    force = -potential * np.array([x, y, z - 0.5]) / 2
    found = Stiffnesses(points, first)(density).solve(points.moments(density * force))
    assert points.typical(points.smooth(found) - potential, density) < 0.01 * points.typical(potential, density)
