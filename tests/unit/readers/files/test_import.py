import gzip

import numpy as np
import pandas as pd
import pytest
from ase import Atoms
from ase.io.cube import write_cube
from ase.units import Bohr

from samples import AXES, LINES, SPACED, TIMES, VOLUMES, X, check, cube, long_table


@pytest.mark.parametrize("name", ["td.{:07d}/density.cube", "density.{:010d}.cube", "rho_{}.cube"])
def test_cube_series_in_natural_order(imported, tmp_path, name):
    for frame, values in enumerate(VOLUMES):
        (path := tmp_path / "run" / name.format(50 * frame)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(cube(values))
    check(imported(tmp_path / "run", "--step-dt", 0.005), VOLUMES, AXES)
    trace = imported(*sorted((tmp_path / "run").rglob("*.cube")), "--dt", 0.25, "--kinetic", "fd9")
    check(trace, VOLUMES, AXES)
    assert trace.attributes["kinetic"] == "fd9" and trace.attributes["relative_noise"] == pytest.approx(1.3e-6)
    assert list(trace.read("initial/occupations")) == [2]


CUBES = {
    "plain": ({}, "utf-8"),
    "one a line": ({"per_line": 1}, "utf-8-sig"),
    "all on one line": ({"per_line": 999}, "utf-16"),
    "no atoms": ({"atoms": "0", "after": ""}, "utf-8"),
    "negative atoms": ({"atoms": "-1", "after": "1 1.0 0.0 0.0 0.0\n1 7\n"}, "utf-8"),
    "negative atoms without a list": ({"atoms": "-1"}, "utf-8"),
    "atoms counted but not listed": ({"atoms": "3", "after": ""}, "utf-8"),
    "Fortran doubles": ({"spell": lambda value: f"{value:.5E}".replace("E", "D")}, "utf-8"),
    "decimal commas": ({"spell": lambda value: f"{value:.5E}".replace(".", ",")}, "utf-16-le"),
}


@pytest.mark.parametrize("name", CUBES)
def test_appended_cubes_as_people_save_them(imported, tmp_path, name):
    style, encoding = CUBES[name]
    (path := tmp_path / "all.cube").write_text(
        "".join(cube(values, **style) for values in VOLUMES), encoding, newline="\r\n"
    )
    check(imported(path, "--dt", 0.25), VOLUMES, AXES)


def test_three_digit_exponents_and_gzip(imported, tmp_path):
    text = cube(VOLUMES[0]).replace(f"{VOLUMES[0, 0, 0, 0]:13.5E}", " 0.33004-101", 1)
    (path := tmp_path / "a.cube.gz").write_bytes(gzip.compress(text.encode()))
    assert imported(path).density[0, 0, 0, 0] == 0.33004e-101


GOOD = cube(VOLUMES[0])


@pytest.mark.parametrize(
    "text, message",
    [
        (GOOD.replace("\n7 ", "\n-7 "), "negative voxel count"),
        (GOOD.replace("7 1.000000 0.000000", "7 0.000000 1.000000"), "not those of a 3D cell"),
        (GOOD.replace("-2.0 -2.0", "-2.0 -2.0 3"), "several values a voxel"),
        (cube(VOLUMES[0], "-1", "1 1.0 0.0 0.0 0.0\n2 5 6\n"), "several values a voxel"),
        (cube(VOLUMES[1] - VOLUMES[0]), "difference density"),
        (GOOD[:-300], "truncated"),
        (GOOD[:-3], "truncated"),
        (GOOD + GOOD[:40], "truncated"),
        (GOOD.replace("\n7 ", "\n7000000 "), "header claims 7000000 x 6 x 5"),
        (GOOD + cube(VOLUMES[0, 1:]), "grid has changed"),
        (GOOD + GOOD.replace("-3.0 -2.0", "-3.5 -2.0"), "grid has changed"),
        (GOOD + cube(1.1 * VOLUMES[1]), "drifted"),
        (cube(1.2 * VOLUMES[0]), "number of electrons is 2.4"),
        (cube(VOLUMES[0], spell=lambda value: "*******"), "overflowed"),
        ("hello\n", "not a cube file"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_an_unusable_cube_is_named(refused, tmp_path, text, message):
    (path := tmp_path / "a.cube").write_text(text)
    error = refused(path, "--dt", 1)
    assert message in error and "a.cube" in error


def test_a_missing_frame_is_named(refused, imported, tmp_path):
    for frame in (0, 1, 3):
        (tmp_path / f"n{10 * frame}.cube").write_text(cube(VOLUMES[frame]))
    assert "frame is missing" in refused(tmp_path / "n*.cube", "--dt", 1)
    assert list(imported(tmp_path / "n*.cube", "--step-dt", 0.1).time) == [0, 1, 3]


def test_a_cube_written_by_ase(imported, tmp_path):
    steps = np.array([axis[1] - axis[0] for axis in AXES])
    with open(tmp_path / "a.cube", "w") as file:
        write_cube(
            file, Atoms("H", cell=steps * VOLUMES.shape[1:] * Bohr), VOLUMES[0], origin=np.array([-3, -2, -2]) * Bohr
        )
    check(imported(tmp_path / "a.cube"), VOLUMES[:1], AXES)


def test_xsf_in_angstrom_with_x_running_fastest(imported, refused, tmp_path):
    rows = [[axis[0] * Bohr for axis in AXES], *np.diag([np.ptp(axis) * Bohr for axis in AXES])]
    head = "BEGIN_DATAGRID_3D_n\n7 6 5\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
    grids = [head + " ".join(map(str, values.T.ravel() / Bohr**3)) + "\nEND_DATAGRID_3D\n" for values in VOLUMES]
    text = "# a comment\nATOMS\n1 0 0 0\nBEGIN_BLOCK_DATAGRID_3D\nrun\n" + "".join(grids) + "END_BLOCK_DATAGRID_3D\n"
    (path := tmp_path / "a.xsf").write_text(text.replace("7 6 5", "7 6 6"))
    assert "truncated" in refused(path, "--dt", 0.25)
    path.write_text(text)
    check(imported(path, "--dt", 0.25), VOLUMES, AXES)


TABLES = {
    "matrix": (lambda path: np.savetxt(path, LINES), SPACED),
    "matrix with times": (lambda path: np.savetxt(path, np.column_stack([TIMES, LINES]), delimiter=","), SPACED[2:]),
    "pandas default": (lambda path: pd.DataFrame(LINES).to_csv(path), SPACED),
    "pandas without index": (lambda path: pd.DataFrame(LINES).to_csv(path, index=False), SPACED),
    "pandas labelled": (lambda path: pd.DataFrame(LINES, TIMES, X).to_csv(path), ()),
    "points by frames": (lambda path: pd.DataFrame(LINES.T, pd.Index(X, name="x"), TIMES).to_csv(path), ()),
    "transposed": (lambda path: np.savetxt(path, LINES.T), (*SPACED, "--transpose")),
    "German spreadsheet": (
        lambda path: pd.DataFrame(LINES, TIMES, X).to_csv(path, sep=";", decimal=",", encoding="utf-16"),
        (),
    ),
    "rows": (lambda path: np.savetxt(path, long_table()), ()),
    "rows with an index": (lambda path: long_table(t="Time (a.u.)", n="Density").to_csv(path), ()),
    "rows shuffled": (
        lambda path: long_table()[["n", "x", "t"]].sample(frac=1, random_state=0).to_csv(path, sep="\t"),
        (),
    ),
    "rows quoted": (lambda path: long_table().to_csv(path, decimal=",", index=False, quoting=1), ()),
    "rows under a title": (
        lambda path: np.savetxt(path, long_table(), header="run 7, final\n\nt x n", comments=""),
        (),
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(imported, tmp_path, name):
    write, options = TABLES[name]
    write(tmp_path / "table.csv")
    check(imported(tmp_path / "table.csv", *options), LINES, (X,), rtol=1e-12)


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda path: np.savetxt(path, LINES), "give --spacing"),
        (lambda path: path.write_text("1,n/a,3,4\n" + "1,2,3,4\n" * 3), "line 1: 'n/a'"),
        (lambda path: pd.DataFrame(LINES, TIMES, ["n/a", *X[1:]]).to_csv(path), "line 1: the label 'n/a'"),
        (lambda path: pd.DataFrame(LINES * [*[1] * 16, np.nan], TIMES, X).to_csv(path), "rows fill 17"),
        (lambda path: pd.DataFrame(LINES * [np.nan, *[1] * 16], TIMES, X).to_csv(path), "'-4.0' holds no numbers"),
        (lambda path: path.write_text("t,x,n\n0,1,\n0,2,\n"), "rows fill 2"),
        (lambda path: np.savetxt(path, LINES.T[:, [0, 1, 2, 3] * 2]), "--transpose"),
        (lambda path: long_table().iloc[:-3].to_csv(path), "grid has changed"),
        (lambda path: path.write_text(long_table().to_csv()[:-28]), "line 69"),
        (lambda path: long_table(t="t (steps)").to_csv(path), "--time-unit"),
        (lambda path: path.write_text(long_table().to_csv().replace("\n30,0.25,", "\n30,oops,")), "line 32: 'oops'"),
    ],
)
def test_an_unusable_table_is_named(refused, tmp_path, write, message):
    write(tmp_path / "table.csv")
    assert message in refused(tmp_path / "table.csv")


def test_numpy_files_with_units_cropping_and_spin(imported, refused, tmp_path):
    np.save(sites := tmp_path / "sites.npy", LINES * 0.5)
    assert "2 if per-site" in refused(sites, *SPACED, "--occupations", 2)
    units = ("--dt", 0.25 * 24.188843, "--time-unit", "as", "--spacing", 0.5 * Bohr, "--length-unit", "angstrom")
    trace = imported(sites, *units, "--values", "per-site", "--crop", "-1.9:", "--v-ext", "-2 / sqrt(1 + x^2)")
    np.testing.assert_allclose(trace.density, LINES[:, 1:], rtol=1e-7)
    np.testing.assert_allclose(trace.time, TIMES, rtol=1e-7)
    np.testing.assert_allclose(trace.read("v_ext"), -2 / np.hypot(1, X[1:]), rtol=1e-7)

    np.savez(tmp_path / "all.npz", n=LINES, t=TIMES, x=X, v_ext=X**2, occupations=[1, 1])
    check(trace := imported(tmp_path / "all.npz"), LINES, (X,))
    assert list(trace.read("initial/occupations")) == [1, 1] and trace.read("v_ext")[0] == 16

    np.save(tmp_path / "up.npy", LINES)
    trace = imported(tmp_path / "up.npy", "--down", sites, *SPACED)
    assert list(trace.read("up/initial/occupations")) == [1, 1] and list(trace.read("down/initial/occupations")) == [1]


def test_unusable_numpy_files(refused, tmp_path):
    np.save(path := tmp_path / "a.npy", LINES)
    path.write_bytes(path.read_bytes().replace(b"(4, 17), }" + b" " * 10, b"(40000000000, 17), }"))
    assert "header claims" in refused(path, *SPACED)
    np.save(path, np.array([{}], object))
    assert "not real numbers" in refused(path, *SPACED)
