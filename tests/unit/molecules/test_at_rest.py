"""Ground states, against exact potentials, published levels and energies, and functionals whose potential is known."""

import numpy as np
import pytest

import helium
import vkshpc
from atoms import H2, around, missed, molecule, on_axis, solved, typical

gto, dft = (pytest.importorskip(f"pyscf.{name}") for name in ("gto", "dft"))


@pytest.fixture(scope="module")
def atom():
    return solved("He", "aug-cc-pvtz", diffuse=1)


def test_helium_has_its_exact_potential_levels_and_energies(atom):
    """Umrigar and Gonze, Phys. Rev. A 50, 3827, and Savin, Umrigar and Gonze, Chem. Phys. Lett. 288, 391."""
    (weights, exact), line = helium.exact(2, 0, 0), on_axis(helium.RADII)
    errors, bars = atom.at("v_xc", line)[0] - exact, atom.at("v_ks_error", line)[0]
    assert typical(errors, weights) < 0.004 and missed(errors, bars, weights) < 0.05
    assert np.average(bars, weights=weights) < 0.01 and not atom.warnings
    np.testing.assert_allclose(atom.energies[:2], [-0.90372, -0.15773], atol=0.004)
    assert atom.kinetic_correlation[0] == pytest.approx(0.036643, abs=0.002)
    assert atom.xc_energy[0] == pytest.approx(-1.066676, abs=0.005)
    assert atom.at("v_xc", on_axis(np.array([4.0]))).item() == pytest.approx(-1 / 4, abs=0.02)


def test_the_parts_add_up_and_give_the_energies(atom):
    line, shells = on_axis(helium.RADII), 4 * np.pi * helium.RADII**2 * np.diff(helium.RADII)[0]
    n, hole, kinetic, response, v_xc, v_x, v_c, hartree = (
        atom.at(name, line)[0]
        for name in ("density", "v_hole", "v_kinetic", "v_response", "v_xc", "v_x", "v_c", "v_hartree")
    )
    np.testing.assert_allclose([hole + kinetic + response, v_x + v_c], [v_xc, v_xc], atol=1e-12)
    np.testing.assert_allclose(v_x, -hartree / 2, atol=2e-3)
    assert shells * n @ kinetic == pytest.approx(atom.kinetic_correlation[0], abs=2e-4)
    assert shells * n @ (hole / 2 + kinetic) == pytest.approx(atom.xc_energy[0], abs=1e-3)


def test_the_parts_by_force_add_up_within_the_bars():
    result, (points, weights) = vkshpc.invert(vkshpc.simulate(molecule(H2, "cc-pvtz")), parts=True), around((-0.7, 0.7))
    n, kinetic, interaction, v_c = (
        result.at(name, points)[0] for name in ("density", "v_c_kinetic", "v_c_interaction", "v_c")
    )
    assert typical(kinetic + interaction - v_c, n * weights) < 0.004 < typical(v_c, n * weights) / 3
    assert result.kinetic_correlation[0] == pytest.approx(0.0332, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    "symbol, gaps, highest, kinetic",
    [("Be", {0: -3.884, 2: 0.1327}, -0.3426, 14.5942), ("Ne", {0: -30.02, 1: -0.8575}, -0.7945, 128.609)],
)
def test_the_levels_of_larger_atoms_are_those_from_monte_carlo(symbol, gaps, highest, kinetic):
    result = solved(symbol, "cc-pcvtz", "ccsd")
    top = result.energies[len(result.occupations) - 1]
    assert top == pytest.approx(highest, abs=0.01) and result.kinetic_energy[0] == pytest.approx(kinetic, abs=0.01)
    assert [result.energies[k] - top for k in gaps] == pytest.approx([*gaps.values()], abs=0.01, rel=2e-3)


def test_one_electron_has_no_correlation():
    result, (points, _) = solved("H", "cc-pvtz").spin("up"), around()
    np.testing.assert_allclose(result.at("v_xc", points), -result.at("v_hartree", points), atol=1e-6)


@pytest.mark.slow
def test_an_open_shell_is_inverted_by_spin_alike_from_two_methods():
    (first, second), (points, weights) = (solved("Li", "cc-pcvdz", method) for method in ("ccsd", "fci")), around()
    for spin in ("up", "down"):
        difference = (first.spin(spin).at("v_xc", points) - second.spin(spin).at("v_xc", points))[0]
        assert typical(difference, weights * first.spin(spin).at("density", points)[0]) < 2e-3
    assert first.spin("up").energies[1] == pytest.approx(-0.1981, abs=0.002), "the measured ionisation energy"


@pytest.mark.slow
def test_a_stretched_bond_has_its_peak_in_any_basis():
    """Midway, v_xc is the ionisation energy less one over the distance from the atoms."""
    for basis in ("cc-pvdz", "cc-pvtz", "aug-cc-pvtz"):
        result = solved("H 0 0 -5; H 0 0 5", basis)
        peak, bar = (result.at(name, np.zeros((1, 3))).item() for name in ("v_xc", "v_ks_error"))
        assert abs(peak - 0.3) < 1.5 * bar < 0.5
    assert peak == pytest.approx(0.3, abs=0.01)


@pytest.mark.slow
def test_unlike_atoms_have_a_step_of_the_difference_of_their_ionisation_energies():
    trace = vkshpc.simulate(molecule("Li 0 0 0; H 0 0 10", "6-31g"))
    lithium, hydrogen = (result := vkshpc.invert(trace)).at("v_response", on_axis(np.array([-3.0, 10.0])))[0]
    assert hydrogen - lithium == pytest.approx(0.5 - 0.196, abs=0.01) and vkshpc.verify(trace, result)


def test_a_static_field_and_a_stated_ionisation_energy():
    trace = vkshpc.simulate(molecule(H2, "cc-pvdz", "hf", field="0.05 * z", ionisation_energy=0.7))
    result, (points, _) = vkshpc.invert(trace), around((-0.7, 0.7), 50)
    assert result.energies[0] == pytest.approx(-0.7) and np.ptp(result.at("v_c", points)) < 1e-5
    assert vkshpc.verify(trace, result).replay < 1e-6 and result.dipole[0, 2] < -0.1
    nuclei = sum(-1 / np.linalg.norm(points - [0, 0, z], axis=1) for z in (-0.7, 0.7))
    np.testing.assert_allclose(result.at("v_ext", points)[0], nuclei + 0.05 * points[:, 2])


@pytest.mark.slow
def test_a_correlated_density_alone_gives_nearly_the_potential_of_its_wave_function():
    system, (points, weights) = gto.M(atom="Be", basis="cc-pcvdz", verbose=0), around()
    result = vkshpc.invert(vkshpc.Trace.from_pyscf(system, system.RHF().run().CCSD().run().make_rdm1(ao_repr=True)))
    whole, weights = solved("Be", "cc-pcvdz", "ccsd"), weights * result.at("density", points)[0]
    assert result.attributes["method"] == "static" and "only roughly" in result.warnings[-1] and "v_hole" not in result
    errors = result.at("v_xc", points)[0] - whole.at("v_xc", points)[0]
    assert typical(errors, weights) < vkshpc.compare(whole, "lda").typical[0] / 10


@pytest.mark.slow
def test_the_density_of_a_functional_gives_its_potential_within_the_bars():
    system, (points, weights) = gto.M(atom="Li", spin=1, basis="cc-pcvdz", verbose=0), around()
    result = vkshpc.invert(vkshpc.Trace.from_pyscf(system, dft.KS(system, xc="slater").run().make_rdm1()))
    for spin in result.spins:
        n, v_xc, bars = (result.spin(spin).at(name, points)[0] for name in ("density", "v_xc", "v_ks_error"))
        errors = v_xc + np.cbrt(6 * n / np.pi)
        assert typical(errors, n * weights) < 0.07 and missed(errors, bars, n * weights) < 0.05


def test_the_fit_to_the_density_checks_the_balances():
    trace = vkshpc.simulate(molecule("He", "cc-pvtz"))
    (weights, exact), line = helium.exact(2, 0, 0), on_axis(helium.RADII)
    result = vkshpc.invert(trace, method="static")
    errors = result.at("v_xc", line)[0] - exact
    assert typical(errors, weights) < 0.01 and missed(errors, result.at("v_ks_error", line)[0], weights) < 0.05
