"""Densities from PySCF, against the functional that made them."""

import numpy as np
import pytest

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
        result, n = vkshpc.invert(trace, error_bars=False, tolerance=1e-4), trace.density[0]
        misses = (result.v_xc[0] + (3 * n / np.pi) ** (1 / 3))[dense := n > 0.03 * n.max()]
        errors.append(abs(misses - np.average(misses, weights=n[dense])).max())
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
    [({"pseudo": None}, 1, "no GTH pseudopotential"), ({"spin": 2}, 1, "closed-shell"), ({}, 0.5, "summed over spins")],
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
