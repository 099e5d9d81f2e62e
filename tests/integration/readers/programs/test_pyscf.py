"""Densities from PySCF, against the functional that made them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dense
import vkshpc
from support import python

gto, dft = (pytest.importorskip(f"pyscf.{name}") for name in ("gto", "dft"))


@pytest.fixture(scope="module")
def molecule():
    """Its pseudopotentials have projectors, and suit a coarse grid."""
    return gto.M(
        atom="Mg 0 0 0; H 0 0 1.7; H 0 0 -1.7",
        basis="gth-tzv2p",
        pseudo={"Mg": "gth-pade-q2", "H": "gth-pade"},
        verbose=0,
    )


@pytest.mark.slow
def test_the_correction_recovers_another_functional(molecule):
    """Slater exchange differs from the correction's LDA by up to 0.07 Hartree."""
    matrix, errors = dft.RKS(molecule, xc="slater").run(conv_tol=1e-11).make_rdm1(), []
    for correct in (True, False):
        trace = vkshpc.Trace.from_pyscf(molecule, matrix, spacing=0.5, margin=6.5, correct=correct)
        result, n = vkshpc.invert(trace, tolerance=1e-4), trace.density[0]
        errors.append(dense.potential_error(result.v_xc, exact := -np.cbrt(3 * n / np.pi), n[None], 0.03))
        assert dense.over_the_electrons(result.v_xc[0], result.v_ks_error[0], exact, n)[1] < 0.05
    assert errors[0] < 1e-2 < errors[1] / 10 and trace.attributes["version"] == 2


def test_the_hamiltonian_on_the_grid_is_pyscfs(molecule):
    trace = vkshpc.Trace.from_pyscf(
        molecule, matrix := dft.RKS(molecule).run().make_rdm1(), spacing=0.22, margin=8.5, correct=False
    )
    cell, points = 0.22**3, np.stack(np.meshgrid(*trace.axes, indexing="ij"), -1).reshape(-1, 3)
    projectors = trace.read("nonlocal/projectors").reshape(-1, len(points))
    overlaps = cell * projectors @ molecule.eval_gto("GTOval", points)
    energy = cell * np.vdot(trace.density, trace.read("v_ext")) + np.vdot(
        matrix, overlaps.T @ trace.read("nonlocal/strengths") @ overlaps
    )
    assert abs(energy - np.vdot(matrix, dft.RKS(molecule).get_hcore() - molecule.intor("int1e_kin"))) < 1e-3


@pytest.mark.parametrize(
    "keywords, scale, words",
    [
        ({"pseudo": {"H1": "gth-pade"}, "atom": "H1 0 0 0; H2 0 0 0.74"}, 1, "no GTH pseudopotential"),
        ({"spin": 2}, 1, "pair of matrices"),
        ({}, 0.5, "summed over spins"),
    ],
)
def test_what_is_refused(keywords, scale, words):
    pair = gto.M(**{"atom": "H 0 0 0; H 0 0 0.74", "basis": "gth-szv", "pseudo": "gth-pade"} | keywords)
    with pytest.raises(vkshpc.InputError, match=words):
        vkshpc.Trace.from_pyscf(pair, scale * np.linalg.inv(pair.intor("int1e_ovlp")))


@pytest.mark.slow
def test_a_series_is_the_same_on_any_number_of_ranks(tmp_path):
    script = (
        "import sys, vkshpc; from pyscf import gto, scf; from mpi4py import MPI; "
        "pair = gto.M(atom='H 0 0 0; H 0 0 0.74', basis='gth-dzvp', pseudo='gth-pade', verbose=0); "
        "matrix = scf.RHF(pair).run().make_rdm1(); "
        "trace = vkshpc.Trace.from_pyscf(pair, [matrix] * 2, [0, 1], spacing=0.6, field='0.1 * t * z'); "
        "MPI.COMM_WORLD.rank or trace.save(sys.argv[1])"
    )
    traces = []
    for ranks in (1, 3):
        python("-c", script, path := tmp_path / f"{ranks}.h5", ranks=ranks, env={"OMP_NUM_THREADS": "1"})
        traces.append(vkshpc.Trace.open(path))
    np.testing.assert_allclose(traces[0].density, traces[1].density, atol=1e-6)
    np.testing.assert_allclose(np.diff(traces[1].read("v_ext"), axis=0)[0, 0, 0], 0.1 * traces[1].axes[2])


@pytest.mark.slow
def test_the_highest_level_of_ccsd_is_near_its_ionisation_energy():
    pair = gto.M(atom="H 0 0 -0.37; H 0 0 0.37", basis="gth-aug-tzv2p", pseudo="gth-pade", verbose=0)
    solution = pair.RHF().run().CCSD().run()
    trace = vkshpc.Trace.from_pyscf(pair, solution.make_rdm1(ao_repr=True), spacing=0.4, margin=7)
    result = vkshpc.invert(trace, gauge="asymptotic")
    assert abs(result.read("initial/energies")[0] + solution.ipccsd(nroots=1)[0]) < 0.025 and not result.warnings
    assert result.density[result.resolved].min() > 1e-4 * result.density.max()


@pytest.mark.slow
@pytest.mark.parametrize("atoms, spin", [("H 0 0 0", 1), ("H 0 0 -0.9; H 0 0 0; H 0 0 0.9", 1)])
def test_an_open_shell(atoms, spin):
    molecule = gto.M(atom=atoms, spin=spin, basis="gth-tzv2p", pseudo="gth-pade", verbose=0)
    matrices = dft.UKS(molecule, xc="slater").run(conv_tol=1e-11).make_rdm1()
    result = vkshpc.invert(vkshpc.Trace.from_pyscf(molecule, matrices, spacing=0.35), tolerance=1e-5)
    for name in ["up", "down"][: 1 + bool(molecule.nelec[1])]:
        own = result.spin(name)
        exact = -np.cbrt(6 * own.density[0] / np.pi)
        typical, missed = dense.over_the_electrons(own.v_xc[0], own.v_ks_error[0], exact, own.density[0])
        assert typical < 1e-2 and missed < 0.05


def test_cartesian_functions_with_d_projectors_are_refused():
    molecule = gto.M(atom="Zn 0 0 0", basis="gth-szv-molopt-sr", pseudo="gth-pade", cart=True, verbose=0)
    with pytest.raises(vkshpc.InputError, match="cart=False"):
        vkshpc.Trace.from_pyscf(molecule, np.eye(molecule.nao))


@pytest.mark.slow
def test_in_time_the_bars_grow_and_the_basis_is_blamed_for_a_correlation_that_is_not_there():
    pair = gto.M(atom="H 0 0 -0.37; H 0 0 0.37", basis="gth-dzvp", pseudo="gth-pade", verbose=0)
    field, times = pair.RHF().run(conv_tol=1e-13), np.arange(31) / 10
    frame, core, z = field.mo_coeff, field.get_hcore(), pair.intor("int1e_r")[2]

    def rate(time, orbital):
        hartree = field.get_j(dm=np.outer(frame @ orbital, frame @ orbital.conj()).real)
        return -1j * frame.T @ (core + hartree + 0.05 * np.sin(time) ** 2 * z) @ frame @ orbital

    orbitals = solve_ivp(rate, (0, 3), np.eye(pair.nao)[0] + 0j, "DOP853", times, rtol=1e-12, atol=1e-13).y.T @ frame.T
    matrices = 2 * np.einsum("tp,tq->tpq", orbitals, orbitals.conj())
    result = vkshpc.invert(vkshpc.Trace.from_pyscf(pair, matrices, times, spacing=0.5, field="0.05 * sin(t)^2 * z"))
    assert any("change of v_" in text and "within what the Gaussian basis makes" in text for text in result.warnings)
    (first, last), n = result.v_ks_error[[0, -1]], result.density[-1] * result.resolved[-1]
    growth = np.sqrt((last**2 - first**2).clip(1e-12))
    assert dense.over_the_electrons(result.v_c[-1], growth, result.v_c[0], n)[1] < 0.05


def hydrogen_molecule(**keywords):
    return gto.M(atom="H 0 0 -0.37; H 0 0 0.37", **{"basis": "gth-dzvp", "pseudo": "gth-pade"} | keywords, verbose=0)


@pytest.mark.parametrize("keywords", [{}, {"basis": "cc-pvdz", "pseudo": None}])
def test_a_matrix_among_orbitals_is_refused(keywords):
    field = (molecule := hydrogen_molecule(**keywords)).RHF().run()
    for matrix in (np.diag(field.mo_occ), field.MP2().run().make_rdm1()):
        with pytest.raises(vkshpc.InputError, match="MO basis"):
            vkshpc.Trace.from_pyscf(molecule, matrix)
        if keywords:
            with pytest.raises(vkshpc.InputError, match=r"\(MO\)"):
                vkshpc.Trace.from_wave_function(molecule, [(matrix, None)])


@pytest.mark.parametrize("correct", [True, False])
def test_an_electron_of_either_spin(correct):
    atoms = [gto.M(atom="H 0 0 0", basis="gth-dzvp", pseudo="gth-pade", spin=spin, verbose=0) for spin in (1, -1)]
    keywords = {"spacing": 0.5, "margin": 5, "correct": correct}
    up, down = (vkshpc.Trace.from_pyscf(atom, dft.UKS(atom).run().make_rdm1(), **keywords) for atom in atoms)
    assert list(down.spins) == ["down"]
    np.testing.assert_allclose(down.spin("down").density, up.spin("up").density, atol=1e-6)


@pytest.mark.slow
def test_the_correction_does_not_distort_an_excited_state():
    orbitals = dft.RKS(molecule := hydrogen_molecule()).run().mo_coeff[:, :2]
    keywords = {"density_matrix": orbitals @ orbitals.T, "spacing": 0.35, "margin": 7}
    plain, corrected = (vkshpc.Trace.from_pyscf(molecule, **keywords, correct=each) for each in (False, True))
    assert abs(corrected.density - plain.density).sum() < 0.08 * plain.density.sum()
    assert np.average(corrected.read("basis_error"), weights=plain.density[0]) > 0.01


@pytest.mark.slow
def test_a_gga_on_a_grid_that_aliases_the_density():
    matrix = dft.RKS(molecule := hydrogen_molecule(basis="gth-aug-tzv2p"), xc="blyp").run().make_rdm1()
    trace = vkshpc.Trace.from_pyscf(molecule, matrix, spacing=0.4, margin=7, correct=False)
    bulk = trace.density[0] > 1e-3 * trace.density.max()
    places = np.stack(np.meshgrid(*trace.axes, indexing="ij"), -1)[bulk]

    def terms(points):
        given = dft.numint.eval_rho(molecule, dft.numint.eval_ao(molecule, points, deriv=1), matrix, xctype="GGA")
        local, by_square = dft.libxc.eval_xc("blyp", given)[1][:2]
        return np.vstack([2 * by_square * given[1:], local])

    slopes = [(terms(places + shift) - terms(places - shift))[k] / 2e-4 for k, shift in enumerate(1e-4 * np.eye(3))]
    own = vkshpc.compare(vkshpc.invert(trace, error_bars=False, tolerance=1e-3), "blyp").v_xc[0][bulk]
    assert dense.potential_error(own[None], terms(places)[3] - sum(slopes), trace.density[:, bulk]) < 0.04
