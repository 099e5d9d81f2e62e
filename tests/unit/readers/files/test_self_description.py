"""What a file says of itself: its times, units, period, spin, columns and counts."""

import h5py
import numpy as np
import pytest

import vkshpc
from samples import AXES, LINES, SPACED, TIMES, VOLUMES, X, blob, cube, periodic_cube

FEMTOSECOND, BOHR = 41.341373335, 0.529177210903


def titled(folder, titles, volumes=VOLUMES, stem="n"):
    for number, (title, values) in enumerate(zip(titles, volumes, strict=False), 1):
        (folder / f"{stem}.{number}.cube").write_text(cube(values).replace("title\n", f"{title}\n", 1))
    return folder / f"{stem}.*.cube"


@pytest.mark.parametrize(
    "form, unit",
    [
        ("t = {0:14.7E} au = {1:14.7E} fs", 1),
        ("step 3, time: {0} fs", FEMTOSECOND),
        ("Time (as) = {0:.4f}", FEMTOSECOND / 1e3),
        ("density at t={0}", 1),
    ],
)
def test_times_in_titles(imported, tmp_path, form, unit):
    files = titled(tmp_path, [form.format(time, time / FEMTOSECOND) for time in TIMES])
    np.testing.assert_allclose(imported(files).time, TIMES * unit, atol=1e-9)
    np.testing.assert_allclose(imported(files, "--step-dt", 0.5).time, 0.5 * np.arange(1, 5))
    assert "replaces its own times" in imported.messages


@pytest.mark.parametrize("title", ["T = 300 K", "written at time: 12:30:05", "dt = 0.1", "CPU time = 3.5 s"])
def test_what_is_no_time_of_the_frame(refused, tmp_path, title):
    assert "holds no times" in refused(titled(tmp_path, [title] * 4))


def test_times_in_the_comments_of_tables(imported, tmp_path):
    for number, (time, line) in enumerate(zip(TIMES, LINES, strict=True)):
        np.savetxt(tmp_path / f"n{number}.dat", np.column_stack([X, line]), header=f"t = {time}")
    np.testing.assert_allclose(imported(tmp_path / "n*.dat").time, TIMES)


def test_units_in_a_cubes_title(imported, tmp_path):
    trace = imported(titled(tmp_path, ["coordinates in Angstrom, density in 1/A^3"]))
    np.testing.assert_allclose(trace.axes[0], AXES[0] / BOHR)


@pytest.mark.parametrize("kind, points", [("DIM-GROUP\n3 1", 8), ("", 8), ("MOLECULE", 9), ("DIM-GROUP\n0 1", 9)])
def test_the_period_of_an_xsf_file(imported, tmp_path, kind, points):
    line = np.exp(3 * np.cos(np.pi * np.arange(9) / 4))
    line[-1] = line[0]
    values, cell = np.einsum("i,j,k", line, line, line), "\n".join(" ".join(map(str, row)) for row in 4 * np.eye(3))
    head = f"{kind}\nPRIMVEC\n{cell}\nBEGIN_BLOCK_DATAGRID3D\ngrids\nDATAGRID_3D_DENSITY\n9 9 9\n0 0 0\n{cell}"
    np.savetxt(tmp_path / "n.xsf", values.reshape(-1, 9), header=head, footer="END_DATAGRID_3D", comments="")
    trace = imported(tmp_path / "n.xsf", "--occupations", 2, "--renormalise", "--values", "per-bohr")
    assert trace.density.shape == (1, points, points, points)


@pytest.mark.parametrize("option, title", [("--down", " SPIN DENSITY"), ("--spin-density", "no hint")])
@pytest.mark.parametrize("electrons", [(2, 1), (1, 0), (0, 1)])
def test_a_total_and_a_spin_density(imported, tmp_path, option, title, electrons):
    up, down = VOLUMES * electrons[0] / 2, VOLUMES[::-1] * electrons[1] / 2
    files = titled(tmp_path, ["ELECTRON DENSITY"] * 4, up + down), titled(tmp_path, [title] * 4, up - down, "m")
    trace = imported(files[0], option, files[1], "--dt", 0.25)
    assert list(trace.spins) == [spin for spin, count in zip(("up", "down"), electrons, strict=True) if count]
    for spin in trace.spins:
        np.testing.assert_allclose(trace.spin(spin).density, {"up": up, "down": down}[spin], atol=2e-6)


def test_one_spins_density_is_no_difference(imported, tmp_path):
    files = [titled(tmp_path, [f"{spin} spin density"], VOLUMES / 2, spin) for spin in ("alpha", "beta")]
    assert list(imported(files[0], "--down", files[1]).spins) == ["up", "down"]


def test_a_spin_density_above_the_total_is_refused(refused, tmp_path):
    files = titled(tmp_path, ["total"]), titled(tmp_path, ["other"], VOLUMES * 3, "m")
    assert "exceeds the total" in refused(files[0], "--spin-density", files[1])


@pytest.mark.parametrize("name, time_last", [("n{}", 0), ("n{}", 1), ("site {}", 1), ("n[{}]", 0), ("{}", 0)])
def test_columns_that_are_sorted_as_text(imported, tmp_path, name, time_last):
    sites = np.arange(1, 13)
    filling, order = 1 + 0.1 * np.outer(1 + TIMES, np.cos(np.pi * (sites - 0.5) / 12)), sorted(sites, key=str)
    columns = [("t", TIMES), *((name.format(k), filling[:, k - 1]) for k in order)]
    names, values = zip(*columns[time_last:], *columns[:time_last], strict=True)
    np.savetxt(tmp_path / "n.csv", np.transpose(values), "%.12g", ",", header=",".join(names), comments="")
    np.testing.assert_allclose(imported(tmp_path / "n.csv", "--hopping", 1).density, filling, rtol=1e-9)


def histograms(sums):
    return np.array([np.random.default_rng(0).multinomial(k, n / n.sum()) for k, n in zip(sums, LINES, strict=True)])


@pytest.mark.parametrize("shots", [10**4, 10**8])
@pytest.mark.parametrize("separator, group, point", [",,.", ";,.", ";.,", ";'.", "; ,", "\t,."])
def test_grouped_thousands(imported, tmp_path, separator, group, point, shots):
    counts = histograms([shots] * 4)
    rows = [
        separator.join([f"{t:g}".replace(".", point), f"{x:g}".replace(".", point), f'"{k:_}"'.replace("_", group)])
        for t, frame in zip(TIMES, counts, strict=True)
        for x, k in zip(X, frame, strict=True)
    ]
    (tmp_path / "n.csv").write_text("\n".join([separator.join(["t", "x", "counts"]), *rows]))
    trace = imported(tmp_path / "n.csv", "--occupations", 2)
    np.testing.assert_allclose(trace.density, counts * 4 / shots)
    assert trace.attributes["shots"] == shots


def test_scaling_is_advised_only_for_a_count_that_is_nearly_right(refused, tmp_path):
    for factor, advised in ((1.02, True), (37.3, False)):
        np.save(tmp_path / "n.npy", LINES * factor)
        assert ("--renormalise" in refused(tmp_path / "n.npy", *SPACED, "--occupations", 2)) == advised
        np.save(tmp_path / "n.npy", LINES * np.array([1, factor, 1, 1])[:, None])
        assert ("--renormalise" in refused(tmp_path / "n.npy", *SPACED)) == advised


@pytest.mark.parametrize("sums", [[10**7, 10**6, 10**5, 10**4], [10**4, 10**7, 10**7, 10**6]])
def test_each_frame_has_its_own_counts(imported, tmp_path, sums):
    np.save(tmp_path / "n.npy", histograms(sums))
    trace = imported(tmp_path / "n.npy", *SPACED, "--occupations", 2)
    assert trace.read("frame_shots").tolist() == sums and trace.attributes["shots"] == min(sums)
    assert vkshpc.verify(trace, vkshpc.invert(trace, error_bars=False))


def test_a_program_with_atomic_orbitals(imported, tmp_path):
    x = np.arange(16) / 2 - 4
    path = periodic_cube(tmp_path / "n.cube", blob([x] * 3, 0), 8.0, title="STEP: 0  Cubefile created from ABACUS.")
    trace = imported(path, "--kinetic", "fourier")
    assert "atomic orbitals" in imported.messages and trace.read("basis_error").min() >= 0.029


@pytest.mark.parametrize("given, named", [((), True), (("--kinetic", "fourier"), False)])
def test_advice_on_a_cutoff_names_only_what_is_lacking(imported, tmp_path, given, named):
    x = np.arange(16) / 2 - 4
    imported(periodic_cube(tmp_path / "n.cube", blob([x] * 3, 0), 8.0, title="from PWScf"), *given)
    assert "--cutoff" in imported.messages and ("--kinetic fourier" in imported.messages) == named


@pytest.mark.parametrize("head", [b"", b"t,x,n\n0,1,2\n" * 60])
def test_bytes_are_not_quoted(refused, tmp_path, head):
    (tmp_path / "n.dat").write_bytes(head + np.random.default_rng(0).integers(1, 256, 3000, np.uint8).tobytes())
    said = refused(tmp_path / "n.dat")
    assert said.isascii() and said.strip().isprintable()


@pytest.mark.parametrize("link", ["external", "soft", "broken"])
def test_projectors_behind_a_link(tmp_path, link):
    given = {"occupations": [2], "kinetic": "fd3"}
    whole = vkshpc.Trace(LINES[0], X, **given, projectors=np.exp(-(X**2))[None], strengths=[[0.3]])
    for name in ("whole.h5", "linked.h5"):
        whole.save(tmp_path / name)
    with h5py.File(tmp_path / "linked.h5", "r+") as file:
        file.move("nonlocal", "elsewhere")
        target = "whole.h5" if link == "external" else "gone.h5"
        file["nonlocal"] = h5py.SoftLink("/elsewhere") if link == "soft" else h5py.ExternalLink(target, "/nonlocal")
    if link == "broken":
        with pytest.raises(vkshpc.InputError, match=r"link to gone\.h5"):
            vkshpc.invert(tmp_path / "linked.h5")
    else:
        np.testing.assert_allclose(vkshpc.invert(tmp_path / "linked.h5").v_ks, vkshpc.invert(whole).v_ks, atol=1e-9)
