"""Cubes of a density from a Gaussian basis. PySCF makes them here, and CP2K in test_real_codes.py."""

import numpy as np
import pytest

import dense
import vkshpc
from samples import gth_hydrogen, periodic_cube
from vkshpc.readers.files.basis_sets import read_basis

gto, dft = (pytest.importorskip(f"pyscf.{name}") for name in ("gto", "dft"))
ATOMS, BOX = [(1, 5, 5, 4.3), (1, 5, 5, 5.7)], 10.0
CP2K = "# two sets\nH SMALL-q1 SMALL\n1\n1 0 0 1 1\n0.5 1.0\nH PAIR\n1\n1 0 0 2 1\n1.5 0.3\n0.3 0.8\n"
NWCHEM = 'BASIS "ao basis" PRINT\nH S\n1.5D0 0.3\n0.3 0.8\nEND\n'


@pytest.fixture(scope="module")
def cube():
    """Slater exchange alone, which differs from the correction's LDA."""
    atoms = [(number, place) for number, *place in ATOMS]
    molecule = gto.M(atom=atoms, unit="bohr", basis="gth-dzvp", pseudo="gth-pade", verbose=0)
    matrix = dft.RKS(molecule, xc="slater").run(conv_tol=1e-11).make_rdm1()

    def write(folder, points=40, shift=0):
        x = BOX / points * np.arange(points)
        places = np.stack(np.meshgrid(x, x, x, indexing="ij"), -1).reshape(-1, 3)
        images = BOX * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        basis = sum(molecule.eval_gto("GTOval", places + image) for image in images)
        density = np.roll(np.einsum("pa,pa->p", basis @ matrix, basis).reshape((points,) * 3), shift, 2)
        moved = [(number, a, b, (c + x[shift]) % BOX) for number, a, b, c in ATOMS]
        path = periodic_cube(folder / "n.cube", density, BOX, moved, "-Quickstep-")
        return path, "--kinetic", "fourier", "--renormalise", "--pseudo", gth_hydrogen(folder)

    return write


def errors(result):
    density = result.density[0]
    return dense.over_the_electrons(result.v_xc[0], result.v_ks_error[0], -np.cbrt(3 * density / np.pi), density)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 20])
def test_the_basis_is_corrected_also_across_a_face_of_the_box(imported, cube, tmp_path, shift):
    result = vkshpc.invert(imported(*cube(tmp_path, shift=shift), "--basis", "DZVP-GTH-q1"))
    typical, missed = errors(result)
    assert typical < 1e-2 and missed < 0.05 and "warning" not in imported.messages


@pytest.mark.slow
def test_without_the_correction_the_bars_hold_the_basis(imported, cube, tmp_path):
    result = vkshpc.invert(imported(*cube(tmp_path)))
    (typical, missed), said = errors(result), " ".join(result.warnings)
    assert typical > 3e-2 and missed < 0.05 and "--basis" in imported.messages and "--basis" in said
    assert "noisy" not in said and not result.resolved[result.density < 1e-3 * result.density.max()].any()


def test_a_coarse_grid_is_named(imported, cube, tmp_path):
    assert imported(*cube(tmp_path, 24)).read("basis_error").min() > 0.03 and "too coarse" in imported.messages


def test_what_a_correction_needs(refused, cube, tmp_path):
    words = cube(tmp_path, 24)
    assert "give them with --pseudo" in refused(*words[:-2], "--basis", "gth-dzvp")
    assert "with a basis for H" in refused(*words, "--basis", "no-such-basis")
    assert "give one of them" in refused(*words, "--basis", "gth-dzvp", "--cutoff", "20Ry")
    periodic_cube(words[0], np.full((8, 8, 8), 2 / BOX**3), BOX, ATOMS)
    assert "alone in its box" in refused(*words, "--basis", "gth-dzvp")


@pytest.mark.parametrize("text, name", [(CP2K, ":pair"), (NWCHEM, "")])
def test_a_basis_from_a_file(tmp_path, text, name):
    (path := tmp_path / "sets").write_text(text)
    assert read_basis([f"{path}{name}"], [1]) == {"H": [[0, [1.5, 0.3], [0.3, 0.8]]]}


@pytest.mark.parametrize(
    "text, words", [(CP2K, "several basis sets"), ("H S\n1+1 2\n", "sets"), ("H A\n3\n", "no basis")]
)
def test_a_bad_basis_file(tmp_path, text, words):
    (path := tmp_path / "sets").write_text(text)
    with pytest.raises(vkshpc.InputError, match=words):
        read_basis([str(path)], [1])


def test_what_cp2k_ignores_in_a_basis_file(tmp_path):
    (path := tmp_path / "sets").write_text("H PAIR\n1\n1 0 0 2 1 0 1s\n1.5 0.3 0.0\n0.3 0.8 0.7\n0.1 0.1\n")
    assert read_basis([str(path)], [1]) == {"H": [[0, [1.5, 0.3], [0.3, 0.8]]]}


def test_the_valence_in_a_name_picks_the_set():
    family = "DZVP-MOLOPT-SR-GTH"
    try:
        two, ten, hydrogen = (gto.basis.load(f"{family}-q{q}", each) for q, each in ((2, "Mg"), (10, "Mg"), (1, "H")))
    except (RuntimeError, OSError):
        pytest.skip("this PySCF lacks CP2K's names")
    assert read_basis([f"{family}-q2"], [12, 1], valences={12: 2, 1: 1}) == {"Mg": two, "H": hydrogen}
    assert read_basis([f"{family}-q10".lower()], [12], valences={12: 10}) == {"Mg": ten} != {"Mg": two}
