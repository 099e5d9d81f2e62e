"""Any cell, in the files that ASE writes and reads, and in pictures."""

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.vasp import VaspChargeDensity
from ase.io import write
from ase.io.cube import read_cube_data
from ase.io.xsf import read_xsf
from ase.units import Bohr

import vkshpc
from bloch import TRICLINIC, Model
from vkshpc.cli.main import main

MODEL = Model(TRICLINIC, ((0.1, 0.2, 0.3),), (12, 13, 14), 4.0, (2, 1, 1))
POTENTIAL = MODEL.wells(2.5, 0.9)
DENSITY = MODEL.density(POTENTIAL, 2)
STATED = "--kpoints", "2,1,1", "--cutoff", "8Ry"


def written(path, values=DENSITY, model=MODEL):
    atoms = Atoms("He", scaled_positions=model.sites, cell=model.cell * Bohr, pbc=True)
    if path.suffix == ".cube":
        write(path, atoms, data=values)
    elif path.suffix == ".xsf":
        write(path, atoms, data=np.pad(values, (0, 1), "wrap") / Bohr**3, span_vectors=atoms.cell[:])
    else:
        charge = VaspChargeDensity(None)
        charge.atoms, charge.chg = [atoms], [values / Bohr**3]
        charge.write(str(path), "chgcar")
    return path


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    trace = vkshpc.Trace.from_cell(DENSITY, v_ext=0.98 * POTENTIAL, interaction="none", **MODEL.keywords())
    vkshpc.invert(trace, path := tmp_path_factory.mktemp("cell") / "result.h5")
    return path


@pytest.mark.parametrize("name", ["n.cube", "n.xsf", "CHGCAR"])
def test_a_left_handed_cell_is_read(imported, tmp_path, name):
    trace = imported(written(tmp_path / name), *STATED, "--error", written(tmp_path / f"error_{name}", DENSITY / 500))
    np.testing.assert_allclose(trace.cell, TRICLINIC, atol=2e-5)
    np.testing.assert_allclose(trace.density[0], DENSITY, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(trace.read("density_error"), DENSITY / 500, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(trace.read("atoms/positions"), MODEL.sites @ TRICLINIC, atol=1e-4)
    np.testing.assert_allclose(trace.points[3, 4, 5], np.divide([3, 4, 5], MODEL.shape) @ TRICLINIC, atol=1e-5)


def test_a_descending_axis_of_a_crystal_keeps_its_order(imported, tmp_path):
    model = MODEL._replace(cell=np.diag([4.5, -5, 5.5]))
    trace = imported(written(tmp_path / "n.cube", density := model.density(model.wells(2.5, 0.9), 2), model), *STATED)
    np.testing.assert_allclose(trace.density[0], density, rtol=1e-5)
    np.testing.assert_allclose(trace.cell, model.cell, atol=2e-5)


def test_what_is_not_stated_is_named(imported, tmp_path):
    assert imported(written(tmp_path / "n.cube")).attributes["cutoff"] > 4
    assert "give the source's with --cutoff" in imported.messages and "--kpoints" in imported.messages


def test_what_is_no_crystal_at_rest_is_refused(refused, tmp_path):
    first, second = (written(tmp_path / f"n{k}.cube") for k in (0, 1))
    assert "vector potential" in refused(first, second, "--dt", 0.1, *STATED)
    (both := tmp_path / "both.cube").write_text(first.read_text().rstrip() + "\n" + first.read_text())
    assert "vector potential" in refused(both, "--dt", 0.1, *STATED)
    assert "--kinetic fourier" in refused(first, "--kinetic", "fd9") and "whole cell" in refused(first, "--crop", "0:2")
    assert "with its unit" in refused(first, "--smearing", "0.02") and "needs --kpoints" in refused(
        first, "--kshift", "1,1,1"
    )
    other = written(tmp_path / "error.cube", DENSITY / 500, MODEL._replace(cell=TRICLINIC[:, ::-1]))
    assert "its cell is not that of" in refused(first, "--error", other)
    assert "standard errors" in refused(first, "--error", second)


def test_the_error_of_a_density_on_a_plain_grid_becomes_its_noise(imported, tmp_path):
    density = np.exp(-(np.linspace(-6, 6, 61) ** 2)) / np.sqrt(np.pi)
    for name, values in (("n", density), ("error", density / 100)):
        np.save(tmp_path / f"{name}.npy", values)
    trace = imported(tmp_path / "n.npy", "--spacing", 0.2, "--error", tmp_path / "error.npy")
    assert trace.attributes["relative_noise"] == pytest.approx(0.01) and trace.attributes["version"] == 1


def test_the_writers_keep_the_cell(result, tmp_path):
    stored = vkshpc.Result(result)
    for suffix in ("cube", "xsf", "xdmf", "csv"):
        assert main(["export", str(result), "--field", "v_ks", "-o", str(tmp_path / f"v.{suffix}"), "-q"]) == 0
    values, atoms = read_cube_data(tmp_path / "v.cube")
    np.testing.assert_allclose(atoms.cell[:] / Bohr, TRICLINIC, atol=1e-7)
    np.testing.assert_allclose(values, stored.v_ks[0], atol=1e-9)
    with open(tmp_path / "v.xsf") as file:
        values, _, spans, atoms = read_xsf(file, read_data=True)
    np.testing.assert_allclose(np.array([spans, atoms.cell[:]]) / Bohr, [TRICLINIC] * 2, atol=1e-6)
    np.testing.assert_allclose(values[:-1, :-1, :-1], stored.v_ks[0], atol=1e-9)
    with h5py.File(tmp_path / "v.grid.h5") as file:
        np.testing.assert_allclose(file["points"], stored.points)
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "v.csv", delimiter=",", skiprows=1)[:, 1:4], stored.points.reshape(-1, 3)
    )


def wells_at(places):
    offsets = places[:, None] - (np.indices((7, 7, 7)).reshape(3, -1).T - 3 + MODEL.sites) @ TRICLINIC
    return -0.98 * 2.5 * np.exp(-(offsets**2).sum(-1) / (2 * 0.9**2)).sum(1)


def test_a_field_at_any_points_and_along_a_path(result):
    corners = np.array([[0.0, 0, 0], [3, 1, -2], [3, 5, 1]])
    np.testing.assert_allclose(vkshpc.Result(result).at("v_ext", corners)[0], wells_at(corners), atol=1e-4)
    places, values = vkshpc.plot(result, fields="v_ext", through=corners).axes[0].lines[0].get_data()
    assert places[-1] == pytest.approx(14**0.5 + 5)
    np.testing.assert_allclose(np.interp([0, 14**0.5, places[-1]], places, values), wells_at(corners), atol=2e-3)


@pytest.mark.slow
def test_planes_are_cartesian_and_take_own_arrays(result):
    own, atom = {"mine": 0.98 * POTENTIAL}, (MODEL.sites @ TRICLINIC)[0]
    for keywords, at in (
        ({"along": "xz"}, atom[::2]),
        ({}, (0, 0)),
        ({"through": [atom, [3, 1, 2], [0, 4, 1]]}, (0, 0)),
    ):
        first, second = vkshpc.plot(result, "slices", fields="v_ext", own=own, **keywords).axes[:2]
        (mesh,), (mine,) = first.collections, second.collections
        lowest = np.unravel_index(mesh.get_array().argmin(), np.subtract(mesh.get_coordinates().shape[:2], 1))
        assert mesh.get_array().min() == pytest.approx(wells_at(atom[None]).item(), abs=5e-3)
        assert keywords.get("along") is None or np.allclose(mesh.get_coordinates()[lowest], at, atol=0.1)
        np.testing.assert_allclose(mine.get_array(), mesh.get_array(), atol=1e-9)
    assert vkshpc.compare(result, "lda").plot().axes[0].get_xlabel().startswith("along the bond")
    with pytest.raises(vkshpc.InputError, match="one line"):
        vkshpc.plot(result, "slices", through=[[0, 0, 0], [1, 1, 1], [2, 2, 2]])


@pytest.mark.slow
def test_the_bands_are_those_of_the_potential(result):
    panel = vkshpc.plot(result, "bands").axes[0]
    gamma = panel.get_xticks()[[each.get_text() for each in panel.get_xticklabels()].index("\u0393")]
    drawn = sorted(
        line.get_ydata()[0] for line in panel.lines if line.get_xdata()[0] == gamma and len(line.get_xdata()) > 2
    )
    np.testing.assert_allclose(
        np.diff(drawn[:5]), 27.211386 * np.diff(MODEL.states(POTENTIAL, np.zeros(3))[0][:5]), atol=0.01
    )
