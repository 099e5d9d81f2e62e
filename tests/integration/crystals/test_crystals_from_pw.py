"""Crystals from pw.x itself, against its own v_xc, k-points and bands."""

from xml.etree import ElementTree

import numpy as np
import pytest

import codes
import dense
import vkshpc
from vkshpc.crystals.crystal import KPoints
from vkshpc.crystals.symmetry import reduced
from vkshpc.readers.files.espresso import SaveFolder

pytestmark = [pytest.mark.slow, pytest.mark.peer, pytest.mark.skipif(not codes.HAS_ESPRESSO, reason="needs pw.x")]


def check(result, answers, limit=3e-3):
    for channel, exact in zip(result._channels(), answers, strict=True):
        error, missed = dense.over_the_electrons(channel.v_xc[0], channel.v_ks_error[0], exact, channel.density[0])
        assert error < limit and missed < 0.05


@pytest.mark.parametrize("name", ["silicon", "aluminium", "arsenic", "distorted silicon", "magnetised aluminium"])
def test_a_cube_gives_the_potential_with_the_k_points_of_pw(imported, tmp_path, name):
    cubes, answers = codes.crystal(tmp_path, *codes.CRYSTALS[name], spins=(1, 2) if "magnet" in name else (0,))
    trace, theirs = imported(*cubes, *codes.import_options(tmp_path)), SaveFolder(tmp_path / codes.SAVED).kpoints
    points, weights, rotations = (trace.read(f"crystal/{each}") for each in ("kpoints", "weights", "rotations"))
    first, second = (
        reduced(each, rotations) for each in (KPoints(points, weights), KPoints(theirs[:, :3], theirs[:, 3]))
    )
    np.testing.assert_allclose(first.weights, second.weights)
    check(result := vkshpc.invert(trace), answers)
    assert not result.warnings and vkshpc.verify(trace, result)
    assert vkshpc.compare(result, "pbe").typical[0] < 3e-3 < 0.008 < vkshpc.compare(result, "lda").typical[0]


@pytest.mark.parametrize("name", ["silicon", "magnesium", "magnetised aluminium"])
def test_a_save_folder_needs_no_options(imported, tmp_path, name):
    _, answers = codes.crystal(tmp_path, *codes.CRYSTALS[name], spins=(1, 2) if "magnet" in name else (0,))
    check(result := vkshpc.invert(imported(tmp_path / codes.SAVED)), answers)
    assert ["core correction" in text for text in result.warnings] == [True] * (name == "magnesium")
    assert vkshpc.compare(result, "pbe").typical[0] < 3e-3
    if name == "silicon":
        root = ElementTree.parse(tmp_path / codes.SAVED / "data-file-schema.xml")
        theirs = np.sort([float(word) for each in root.iter("eigenvalues") for word in each.text.split()])
        assert np.ptp(np.sort(result.read("bands/energies"), None) - theirs) < 1e-4


def test_a_wrong_mesh_is_named(imported, tmp_path):
    cubes, answers = codes.crystal(tmp_path, *codes.CRYSTALS["silicon"])
    check(result := vkshpc.invert(imported(*cubes, *codes.import_options(tmp_path), "--kshift", "0,0,0")), answers, 1)
    assert "mesh" in result.warnings[0]


def test_a_hard_pseudopotential_does_as_well_as_a_soft_one_at_gamma(imported, tmp_path):
    """The save folder of a run at Gamma has half of the waves, and gives a trace on a plain grid."""
    _, answers = codes.crystal(tmp_path, "si8.pw.in", codes.HARDER)
    check(result := vkshpc.invert(imported(tmp_path / codes.SAVED)), answers, 1e-3)
    assert result.cell is None and result.attributes["version"] == 3


def test_a_damaged_or_unsuitable_save_folder_is_refused(refused, tmp_path):
    codes.run_input(tmp_path, "pw.x", "-in", "aluminium.pw.in", {})
    description = (folder := tmp_path / codes.SAVED) / "data-file-schema.xml"
    text, density = description.read_text(), SaveFolder(folder).density_file
    for old, new, words in (
        (">scf<", ">bands<", "run 'scf' again"),
        ("</output>", "", "finished run"),
        ("kind>smearing", "kind>tetrahedra", "tetrahedra"),
    ):
        description.write_text(text.replace(old, new))
        assert words in refused(folder)
    description.write_text(text)
    density.write_bytes(density.read_bytes()[:-100])
    assert density.name in refused(folder)
