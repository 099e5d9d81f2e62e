"""Units, counts, columns and options: a file is read as it is meant, or the user is asked."""

import gzip
import io
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from ase import Atoms
from ase.calculators.vasp import VaspChargeDensity
from ase.units import Bohr, Hartree
from scipy.io import netcdf_file, savemat

from samples import AXES, LINES, SPACED, TIMES, VOLUMES, X, blob, check, cube, long_table

FS = 0.024188843265857
PLANES = np.array([blob((X, X), frame) for frame in range(4)])


def octopus_columns(names, coordinates, values):
    """As Octopus' io_function_inc.F90 writes a real field: the header has Im, and the rows do not."""
    lines = ["#" + names[0].rjust(10) + "".join(name.rjust(23) for name in [*names[1:], "Re", "Im"])]
    for k, row in enumerate(np.column_stack([*coordinates, values])):
        lines += [""] * int(len(names) > 1 and (k == 0 or row[0] != coordinates[0][k - 1]))
        spelled = (f"{value:.14E}".split("E") for value in row)
        lines.append("".join(f"{mantissa}E{int(power):+04d}".rjust(23) for mantissa, power in spelled))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("names", ["x", "z", "xy", "yz"])
def test_octopus_lines_and_planes_in_a_round_box(imported, tmp_path, names):
    points = np.meshgrid(*[X] * len(names), indexing="ij")
    inside, fields = sum(axis**2 for axis in points) < 4.1**2, LINES if len(names) == 1 else PLANES
    for frame, field in enumerate(fields):
        (folder := tmp_path / f"td.{50 * frame:07d}").mkdir()
        (folder / "density.z=0").write_text(octopus_columns(names, [axis[inside] for axis in points], field[inside]))
    check(imported(tmp_path, "--dt", 0.25), fields * inside, [X] * len(names))
    assert imported(folder / "density.z=0").density.shape == (1, *inside.shape)
    assert ("become" in imported.messages) == (names[0] != "x")


def xsf(values, axes, title="density", structure="ATOMS\nHe 0 0 0\n"):
    rows = [[axis[0] for axis in axes], *np.diag([np.ptp(axis) for axis in axes])]
    head = " ".join(map(str, values.shape)) + "\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
    body = "\n".join(map(str, values.T.ravel()))
    grid = f"BEGIN_DATAGRID_3D_function\n{head}{body}\nEND_DATAGRID_3D\n"
    return f"{structure}BEGIN_BLOCK_DATAGRID_3D\n{title}\n{grid}END_BLOCK_DATAGRID_3D\n"


@pytest.mark.parametrize("name, unit", [("b", 1), ("A", Bohr)])
def test_the_units_in_the_title_of_an_xsf_block(imported, refused, tmp_path, name, unit):
    scaled = VOLUMES[0] / unit**3, [axis * unit for axis in AXES]
    (path := tmp_path / "a.xsf").write_text(xsf(*scaled, f"units: coords = {name}, function = {name}^-3"))
    check(imported(path), VOLUMES[:1], AXES)
    for title in ("units: coords = ft", "all in bohr"):
        path.write_text(xsf(*scaled, title))
        assert "--length-unit" in refused(path)


@pytest.mark.parametrize("kind, shape", [("POLYMER", (8, 9, 9)), ("SLAB", (8, 8, 9)), ("CRYSTAL", (8, 8, 8))])
def test_only_periodic_xsf_axes_lose_their_last_plane(imported, tmp_path, kind, shape):
    axes = [np.linspace(-4, 4, 9)] * 3
    text = xsf(blob(axes, 0), axes, structure=f"{kind}\nPRIMVEC\n8 0 0\n0 8 0\n0 0 8\nPRIMCOORD\n1 1\n2 0 0 0\n")
    (path := tmp_path / "a.xsf").write_text(text)
    assert imported(path).density.shape == (1, *shape)
    path.write_text(text.replace("PRIMVEC\n8", "PRIMVEC\n9"))
    assert imported(path).density.shape == (1, 9, *shape[1:])


def in_units(length=Bohr):
    return long_table() * [FS, length, 1 / length]


@pytest.mark.parametrize(
    "header",
    [
        "t (fs),x (Angstrom),n",
        "t_fs,x_angstrom,n",
        "Time [fs],X [Å],Density [e/Å]",
        "t（fs）,x（Å）,n",
        "t/fs,x/A,rho (A^-1)",
        "time in fs,x in Ang,n_per_angstrom",
        "t,x,n\nfs,Angstrom,1/Angstrom",
        "Zeit (fs),Ort (Ångström),Dichte",
        "# t in fs, x in Angstrom\nt,x,n",
        "# units: fs, Angstrom\nt,x,n",
    ],
)
@pytest.mark.parametrize("options", [(), ("--time-unit", "fs"), ("--length-unit", "angstrom")])
def test_each_unit_that_a_table_states(imported, tmp_path, header, options):
    np.savetxt(path := tmp_path / "a.csv", in_units(), delimiter=",", header=header, comments="", encoding="utf-8")
    check(imported(path, *options), LINES, (X,))


def test_units_in_labels_arrays_and_potentials(imported, tmp_path):
    matrix = pd.DataFrame(
        LINES.T / (Bohr / 10), pd.Index(X * Bohr / 10, name="x (nm)"), [f"t={t * FS} fs" for t in TIMES]
    )
    matrix.to_csv(path := tmp_path / "a.csv")
    pd.DataFrame({"x": X * Bohr / 10, "v (eV)": X**2 * Hartree}).to_csv(tmp_path / "v.csv", index=False)
    check(trace := imported(path, "--v-ext", tmp_path / "v.csv"), LINES, (X,))
    np.testing.assert_allclose(trace.read("v_ext"), X**2, rtol=1e-6)
    np.savez(path := tmp_path / "a.npz", n=LINES / Bohr, t_fs=TIMES * FS, x_angstrom=X * Bohr)
    check(imported(path), LINES, (X,))


def test_an_unknown_unit_is_asked_for_and_an_option_has_the_last_word(imported, refused, tmp_path):
    long_table(t="t (fs)", x="x (cells)").to_csv(path := tmp_path / "a.csv")
    assert "--length-unit" in refused(path, "--time-unit", "fs")
    check(imported(path, "--time-unit", "au", "--length-unit", "bohr"), LINES, (X,))
    assert "in 'fs', but is read as --time-unit au" in imported.messages


def molecule(path, electrons, *numbers):
    atoms = "".join(f"{number} 0.0 0 0 {k}\n" for k, number in enumerate(numbers))
    path.write_text(cube(VOLUMES[0] * electrons / 2, str(len(numbers)), atoms))
    return path


def test_the_count_is_held_against_the_atoms(imported, refused, tmp_path):
    path = tmp_path / "a.cube"
    assert "its atoms have 14" in refused(molecule(path, 129.1, 7, 7))
    for electrons, doubted in ((14, False), (10, False), (9, False), (6, True)):
        assert imported(molecule(path, electrons, 7, 7)).read("initial/occupations").sum() == electrons
        assert ("its atoms suggest" in imported.messages) == doubted
    assert imported(molecule(path, 41.2, *[6, 1] * 6), "--renormalise").read("initial/occupations").sum() == 42
    imported(molecule(path, 200.3))
    assert "taken as 200" in imported.messages


def test_the_count_is_held_against_other_units(imported, refused, tmp_path):
    path = tmp_path / "a.cube"
    for atoms in ((8, 1, 1), ()):
        assert "--values" in refused(molecule(path, 8 / Bohr**3, *atoms))
        assert imported(path, "--values", "per-angstrom").read("initial/occupations").sum() == 8
        assert imported(molecule(path, 54, *[54] * bool(atoms))).read("initial/occupations").sum() == 54


def test_the_choice_of_a_column(imported, refused, tmp_path):
    for frame, line in enumerate(LINES):
        np.savetxt(tmp_path / f"n{frame}.dat", np.column_stack([X, line / 2, line / 2, line]))
    assert "--column" in refused(tmp_path / "n*.dat", "--dt", 0.25) and "--column" in refused(tmp_path / "n0.dat")
    check(imported(tmp_path / "n*.dat", "--dt", 0.25, "--column", 4), LINES, (X,))
    check(imported(tmp_path / "n0.dat", "--column", 4), LINES[:1], (X,))

    table = pd.DataFrame({"x": X, "up": LINES[0] / 2, "down": LINES[0] / 2, "Total": LINES[0]})
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert "'up', 'down', 'Total'" in refused(path) and "did you mean 'Total'" in refused(path, "--column", "Totl")
    check(imported(path, "--column", "total"), LINES[:1], (X,))

    points = [axis.ravel() for axis in np.meshgrid(*AXES, indexing="ij")]
    columns = np.column_stack([*points, *(factor * VOLUMES[0].ravel() for factor in (1, -1, 1e-3))])
    np.savetxt(path, columns, delimiter=",", header="x,y,z,density_qmc,vxc_qmc,error_qmc", comments="")
    check(imported(path), VOLUMES[:1], AXES)
    assert "not used: 'vxc_qmc', 'error_qmc'" in imported.messages
    np.savetxt(path, columns)
    check(imported(path, "--dimension", 3, "--column", 4), VOLUMES[:1], AXES)


@pytest.mark.parametrize("separator", [",", "\t", " ", ";"])
@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("header", [True, False])
def test_a_column_of_text_is_ignored(imported, tmp_path, separator, place, header):
    (table := long_table()).insert(place, "note", ["good", "run-7", "He"] * 22 + ["3", "ok"])
    table.to_csv(path := tmp_path / "a.csv", sep=separator, index=False, header=header)
    check(imported(path), LINES, (X,))
    assert "not used" in imported.messages


def test_notes_that_are_mostly_empty_and_gaps_in_other_columns(imported, tmp_path):
    table = long_table().assign(error=[np.nan, 1e-3] * 34, note=[""] * 60 + ["kick, then wait"] + [""] * 7)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    check(imported(path), LINES, (X,))


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "n/a", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 20, 67])
@pytest.mark.parametrize("header", [True, False])
def test_a_bad_time_names_its_line(refused, tmp_path, cell, row, header):
    table = long_table().astype(object)
    table.loc[row, "t"] = cell
    table.to_csv(path := tmp_path / "a.csv", index=False, header=header)
    assert f"line {row + 1 + header}:" in refused(path)


def test_options_that_meet_a_files_own_times_and_axes(imported, refused, tmp_path):
    (long_table() + [3, 10, 0]).to_csv(path := tmp_path / "a.csv")
    check(imported(path, "--start-time", 0, "--spacing", 0.5), LINES, (X + 10,))
    check(imported(path, "--dt", 0.25, "--origin", -4), LINES, (X,))
    assert "replaces its own times" in imported.messages and "--dimension" in refused(path, "--dimension", 2)

    np.save(path := tmp_path / "a.npy", np.moveaxis(PLANES, 0, -1))
    check(imported(path, *SPACED, "--transpose"), PLANES, (X, X))
    (path := tmp_path / "a.cube").write_text(cube(VOLUMES[0]))
    imported(path, "--transpose", "--column", 2, "--down-occupations", 1)
    assert all(option in imported.messages for option in ("--transpose", "--column", "--down-occupations"))


@pytest.mark.parametrize(
    "name, write",
    [
        ("t.txt", lambda path: np.savetxt(path, TIMES)),
        ("t.txt", lambda path: np.savetxt(path, TIMES[None], delimiter=",")),
        ("t.txt", lambda path: pd.DataFrame({"step": range(4), "t (fs)": TIMES * FS, "E": 1.0}).to_csv(path)),
        ("t.npy", lambda path: np.save(path, TIMES)),
    ],
)
def test_a_file_of_times(imported, refused, tmp_path, name, write):
    write(tmp_path / name)
    np.save(path := tmp_path / "a.npy", LINES)
    check(imported(path, "--spacing", 0.5, "--times", tmp_path / name), LINES, (X,))
    np.save(path, LINES[:3])
    assert "4 times for 3 frames" in refused(path, "--spacing", 0.5, "--times", tmp_path / name)


def test_tables_with_the_axis_in_their_first_row_or_column(imported, tmp_path):
    path, timed = tmp_path / "a.txt", np.column_stack([TIMES, LINES])
    for matrix in (np.vstack([X, LINES]), np.vstack([X, LINES]).T, np.vstack([X, LINES]).T[::-1]):
        np.savetxt(path, matrix)
        check(imported(path, "--dt", 0.25), LINES, (X,))
    for corner in ("", "nan ", "0 "):
        np.savetxt(path, timed, header=corner + " ".join(map(str, X)), comments="")
        check(imported(path), LINES, (X,))
    sites = np.vstack([np.arange(17), LINES / 2])
    for place, matrix in (("first-row", sites), ("first-column", sites.T)):
        np.savetxt(path, matrix)
        check(imported(path, "--dt", 0.25, "--axis", place), LINES / 2, (np.arange(17),))


def chgcar(path, skew=0.0, spin=False):
    cell = np.diag([len(axis) * (axis[1] - axis[0]) * Bohr for axis in AXES]) + skew
    written = VaspChargeDensity(None)
    written.atoms, written.chg = [Atoms("H2", [(0, 0, 0), (1, 0, 0)], cell=cell)], [VOLUMES[0] / Bohr**3]
    written.chgdiff, written.aug = [0 * VOLUMES[0]] * spin, "augmentation occupancies   1   2\n 0.1E+00 0.2E+00\n"
    written.augdiff = written.aug
    written.write(str(path), format="chgcar")
    return path


def test_a_chgcar_written_by_ase(imported, refused, tmp_path):
    for name, spin in (("CHGCAR", False), ("h2.vasp", True)):
        check(trace := imported(chgcar(tmp_path / name, spin=spin)), VOLUMES[:1], [axis - axis[0] for axis in AXES])
        assert trace.attributes["kinetic"] == "fourier" and ("magnetisation" in imported.messages) == spin
    assert "LOCPOT" in refused(chgcar(tmp_path / "LOCPOT"))


def netcdf(path):
    with netcdf_file(path, "w") as file:
        file.createDimension("x", 3)


def hexagonal(path):
    x, y = np.meshgrid(X, X)
    np.savetxt(path, np.column_stack([(x + y / 2).ravel(), y.ravel(), PLANES[0].ravel()]), header="x y n")


@pytest.mark.parametrize(
    "name, write, message",
    [
        ("a.h5", lambda path: h5py.File(path, "w").close(), "HDF5"),
        ("a.cube", lambda path: h5py.File(path, "w").close(), "HDF5"),
        ("a.nc", netcdf, "NetCDF"),
        ("a.mat", lambda path: savemat(path, {"n": LINES}), "MATLAB"),
        ("a.npy", lambda path: path.write_bytes(pickle.dumps(LINES)), "pickle"),
        ("a.npy", lambda path: np.savetxt(path, LINES), "not a NumPy file"),
        ("a.xyz", lambda path: Atoms("H2").write(path), "XYZ"),
        ("POSCAR", lambda path: Atoms("H2", cell=[3, 3, 3]).write(path), "POSCAR, which holds no density"),
        ("a.json", lambda path: long_table().to_json(path), "JSON"),
        ("a.txt", lambda path: path.write_text("grid\n3 4\n1.0\n" + "1 2 3 4 5\n" * 9 + "1 2\n"), "supported formats"),
        ("a.txt", hexagonal, "not rectangular"),
    ],
)
def test_a_whole_file_of_another_kind_is_named(refused, tmp_path, name, write, message):
    write(tmp_path / name)
    error = refused(tmp_path / name)
    assert message in error and "truncated" not in error


@pytest.mark.parametrize("name", ["a.csv.gz", "a.xsf.gz", "a.cube.gz"])
@pytest.mark.parametrize("filler", [b"\n", b"#\n", b" "])
def test_endless_filler_is_refused(refused, tmp_path, name, filler):
    (path := tmp_path / name).write_bytes(gzip.compress(filler * 2**20) * 70)
    assert name in refused(path)


def test_a_long_table_is_read_in_batches(imported, tmp_path):
    x, frames = np.linspace(-6, 6, 500), np.arange(80)
    lines = np.array([blob((x,), frame / 10) for frame in frames])
    text = io.StringIO()
    np.savetxt(text, np.column_stack([frames.repeat(500), np.tile(x, 80), lines.ravel()]), header="t x n")
    (path := tmp_path / "a.dat").write_text(text.getvalue().replace("e-01\n", "D-01\n", 50))
    np.testing.assert_array_equal(imported(path).density, lines)


def test_no_input_is_overwritten(command, tmp_path):
    for name, values in (("n", LINES), ("v", X**2), ("t", TIMES)):
        np.save(tmp_path / f"{name}.npy", values)
    words = (
        "import",
        tmp_path / "n.npy",
        "--spacing",
        0.5,
        "--v-ext",
        tmp_path / "v.npy",
        "--times",
        tmp_path / "t.npy",
    )
    for name in "nvt":
        assert "also the input" in command(*words, "-o", tmp_path / f"{name}.npy", "--overwrite", status=2).err
