import json
import shlex
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from ase.io.cube import read_cube
from ase.units import Bohr
from matplotlib.image import imread
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import vkshpc
from support import blind


@pytest.fixture(scope="module")
def results(tmp_path_factory, line, plane, space):
    """By dimension. The names need escaping in XML."""
    folder = tmp_path_factory.mktemp("results")
    for dimension, source in enumerate((line, plane, space), 1):
        trace = blind(source, slice(5), v_ext="r^2 / 2", interaction="soft-coulomb")
        vkshpc.invert(trace, folder / f"a&b <{dimension}>.h5")
    return {dimension: folder / f"a&b <{dimension}>.h5" for dimension in (1, 2, 3)}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_xdmf_through_vtk(command, results, tmp_path, dimension):
    command("export", results[dimension], "-o", tmp_path / "out.xdmf")
    result, reader = vkshpc.Result(results[dimension]), vtkXdmfReader()
    assert len(ElementTree.parse(tmp_path / "out.xdmf").findall(".//Time")) == 5
    reader.SetFileName(str(tmp_path / "out.xdmf"))
    reader.UpdateInformation()
    reader.UpdateTimeStep(result.time[-1])
    mesh = reader.GetOutputDataObject(0)
    points = vtk_to_numpy(mesh.GetPoints().GetData())
    index = tuple(abs(points[:, k, None] - axis).argmin(1) for k, axis in enumerate(result.axes))
    assert len(points) == result.density[0].size
    for name in ("v_ks", "v_ks_error", "v_xc", "v_ext", "density", "resolved"):
        np.testing.assert_array_equal(vtk_to_numpy(mesh.GetPointData().GetArray(name)), result.frame(name, -1)[index])


def test_cubes_through_ase(command, results, tmp_path):
    command("export", results[3], "-o", tmp_path / "v.cube", "--field", "v_xc", "--time", "0,0.04")
    result = vkshpc.Result(results[3])
    with open(tmp_path / "v.00001.cube") as file:
        found = read_cube(file)
    np.testing.assert_allclose(found["data"], result.v_xc[-1], rtol=1e-10)
    np.testing.assert_allclose(found["origin"] / Bohr, [axis[0] for axis in result.axes])
    np.testing.assert_allclose(found["atoms"].cell.lengths() / Bohr, [len(x) * (x[1] - x[0]) for x in result.axes])
    assert "--overwrite" in command("export", results[3], "-o", tmp_path / "v.cube", status=2).err


def test_csv_through_pandas(command, results, tmp_path):
    command("export", results[3], "-o", tmp_path / "out.csv", "--time", 0.04)
    table, result = pd.read_csv(tmp_path / "out.csv"), vkshpc.Result(results[3])
    index = tuple(np.searchsorted(axis, table[name] - 1e-9) for name, axis in zip("xyz", result.axes, strict=True))
    np.testing.assert_allclose(table["v_ks"], result.v_ks[-1][index], rtol=1e-12)
    np.testing.assert_allclose(table["v_ks_error"], result.v_ks_error[-1][index], rtol=1e-12)
    assert len(table) == 19 * 18 * 17


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kind", ["auto", "lines", "map", "errors", "spectrum", "animation"])
def test_every_kind_of_plot(command, results, tmp_path, dimension, kind):
    command(
        "plot",
        results[dimension],
        "--kind",
        kind,
        "-o",
        picture := tmp_path / ("a.gif" if kind == "animation" else "a.png"),
    )
    assert imread(picture)[..., :3].std() > 0.02


def test_unresolved_sites_are_masked_and_do_not_set_the_scale(results):
    result = vkshpc.Result(results[2])
    panel = vkshpc.plot(result, fields=["v_ks"], times=[0]).axes[0]
    (image,), shown = panel.collections, result.v_ks[0][result.resolved[0]]
    assert image.get_clim() == (shown.min(), shown.max()) and image.get_array().count() == len(shown)
    assert "bohr" in panel.get_xlabel()


def test_info(command, results):
    facts = json.loads(command("info", results[1], "--json").out)
    assert facts["status"] == "complete" and len(facts["input_checksum"]) == 32
    assert facts["settings"]["scheme"] == "default" and facts["versions"]["vkshpc"] == vkshpc.__version__
    assert all(name in command("info").out for name in ("MPI", "PETSc", "SLEPc", "HDF5", "BLAS"))


@pytest.mark.parametrize("name", ["simulate", "invert", "verify", "spectrum", "import", "export", "plot", "info"])
def test_help_has_an_example(command, capsys, name):
    with pytest.raises(SystemExit):
        command(name, "--help")
    assert f"example:\n  vkshpc {name} " in capsys.readouterr().out


def test_dry_run_and_thinning(command, trace_file, tmp_path):
    plan = command("invert", trace_file, "-o", out := tmp_path / "out.h5", "--dry-run").out
    assert all(word in plan for word in ("memory per rank", "output size", "process grid")) and not out.exists()
    assert "thinned" in command("invert", trace_file, "-o", out, "--store-every", 6).err
    np.testing.assert_allclose(vkshpc.Result(out).time, [0, 0.06, 0.12, 0.18, 0.2])
    assert vkshpc.verify(trace_file, out).replay < 1e-6


@pytest.mark.slow
def test_the_change_since_the_first_frame(command, results, tmp_path):
    result = vkshpc.Result(results[1])
    (curve,) = vkshpc.plot(result, fields="density", times=0.04, change=True).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), result.density[-1] - result.density[0])
    for name in ("a.png", "a.gif"):
        command("plot", results[2], "--change", "-o", tmp_path / name)
    assert "--change" in command("plot", results[2], "--change", "--kind", "errors", "-o", "b.png", status=2).err


def test_pictures_explain_themselves(results):
    figures = [vkshpc.plot(results[dimension], kind, fields="v_xc") for dimension, kind in ((1, "map"), (2, "slices"))]
    assert len({figure.axes[0].collections[0].cmap.name for figure in figures}) == 1
    for figure in figures:
        assert "Hartree" in figure.axes[-1].texts[0].get_text() and not figure.axes[-1].get_ylabel()
        assert any("grey" in text.get_text() for text in figure.texts)
    curves = vkshpc.plot(results[1], fields="v_ext").axes[0].lines
    assert len({curve.get_linewidth() for curve in curves}) == len(curves) == 3


def test_the_errors_of_one_frame(line):
    result = vkshpc.invert(blind(line, slice(1), derivatives=False, orbitals=False))
    figures, profile = vkshpc.plot(result, "errors").axes
    assert result.read("diagnostics/worst_error")[0] in [pytest.approx(bar.get_width()) for bar in figures.patches]
    np.testing.assert_array_equal(profile.lines[0].get_ydata(), result.v_ks_error[0])


def test_the_suggested_command_runs_and_the_stop_is_a_time_of_the_run(command, trace_file, tmp_path):
    printed = command("invert", trace_file, "-o", out := tmp_path / "it's $my.h5", "--stop", 0.069).err
    assert "passed" in command(*shlex.split(printed.split("`")[-2])[1:]).out
    assert json.loads(command("spectrum", out, "--time", 0.069, "--json").out)["time"] == 0.06
    assert "outside the run" in command("spectrum", out, "--time", 0.08, status=2).err
