from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from ase.io.cube import read_cube
from ase.units import Bohr
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import vkshpc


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


@pytest.mark.parametrize("kinetic", ["sinc", "fourier"])
def test_a_field_of_a_grid_at_any_points(command, tmp_path, kinetic):
    def density(x, y):
        return np.exp(np.cos(x) + np.sin(x - 2 * y) / 2)

    x, y = np.linspace(0, 2 * np.pi, 30, endpoint=False), np.linspace(0, np.pi, 24, endpoint=False)
    vkshpc.Trace(density(x[:, None], y), [x, y], occupations=[2], kinetic=kinetic).save(tmp_path / "trace.h5")
    np.save(tmp_path / "points.npy", points := np.random.default_rng(0).random((300, 2)) * [6, 3])
    command(
        "export", tmp_path / "trace.h5", "--field", "density", "--at", tmp_path / "points.npy", "-o", tmp_path / "n.npy"
    )
    np.testing.assert_allclose(np.load(tmp_path / "n.npy"), [density(*points.T)], atol=1e-3)
    if kinetic == "sinc":
        with pytest.raises(vkshpc.InputError, match="x = 9, y = 1 lies outside"):
            vkshpc.Trace.open(tmp_path / "trace.h5").at("density", [[9, 1]])
