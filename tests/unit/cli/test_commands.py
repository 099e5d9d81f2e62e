"""Batches, and options that must act or be named as unused."""

import csv
import warnings

import numpy as np
import pytest

import vkshpc
from support import blind, python, run
from vkshpc.cli import commands
from vkshpc.pictures.view import Look, View

X = np.linspace(-6, 6, 41)


def swinging(times, reach=0.5):
    return np.exp(-((X - reach * np.sin(times)[:, None]) ** 2)) / np.sqrt(np.pi)


def still(path, times=(0.0,)):
    vkshpc.Trace(swinging(np.array(times)), X, times, occupations=[1]).save(path)
    return path


def summary(folder):
    with open(folder / "summary.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def result_file(line, tmp_path_factory):
    path = tmp_path_factory.mktemp("commands") / "result.h5"
    vkshpc.invert(blind(line, slice(9), v_ext=line.v_ext[:9]), path)
    return path


@pytest.mark.parametrize("options", [(), ("--static",)])
def test_a_bad_file_does_not_stop_a_batch(command, tmp_path, options):
    paths = [still(tmp_path / f"{name}.h5") for name in "abc"]
    paths[1].write_bytes(paths[1].read_bytes()[:900])
    command("invert", *paths, tmp_path / "none.h5", "-o", tmp_path / "out", *options, status=2)
    assert [row["status"] == "complete" for row in summary(tmp_path / "out")] == [True, False, True, False]


def test_a_static_batch_keeps_to_its_range(command, tmp_path):
    scan = still(tmp_path / "scan.h5", np.arange(4.0))
    command("invert", scan, "--static", "--start", 1, "--stop", 2, "-o", tmp_path / "out")
    assert [float(row["time"]) for row in summary(tmp_path / "out")] == [1, 2]


def test_names_stay_text_in_the_summary(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("invert", *(still(name) for name in ("=1+1.h5", "@a.h5")), "-o", "out")
    rows = summary(tmp_path / "out")
    assert rows[0]["trace"] == "'=1+1.h5" and not any(cell[:1] in ("=", "@") for row in rows for cell in row.values())


def test_a_summary_is_short_and_says_that_a_level_has_a_free_constant(command, tmp_path):
    lines = command("invert", still(tmp_path / "a.h5"), "-o", tmp_path / "b.h5").err.splitlines()
    (level,) = (line for line in lines if "highest occupied level" in line)
    assert "arbitrary constant" in level and max(len(line) for line in lines if str(tmp_path) not in line) < 130


@pytest.mark.parametrize(
    "words, unused",
    [
        (("--max-change", 2), "--max-change"),
        (("--interaction", "none", "--softening", 2), "--softening"),
        (("--static", "--store-every", 2), "--store-every"),
    ],
)
def test_an_option_without_effect_is_named(command, tmp_path, words, unused):
    printed = command("invert", still(tmp_path / "a.h5"), "-o", tmp_path / "out", *words).err
    assert f"warning: {unused} is not used" in printed


def test_a_map_and_a_film_span_the_times_asked_for(command, result_file, tmp_path):
    from PIL import Image

    command("plot", result_file, "-o", tmp_path / "a.gif", "--time", "0.02,0.04", "--field", "density")
    with Image.open(tmp_path / "a.gif") as film:
        assert film.n_frames == 3
    view = View(vkshpc.Result(result_file), Look(), 1)
    np.testing.assert_allclose(view.time[view.spread(100, [0.02, 0.04])], [0.02, 0.03, 0.04])


def test_both_spins_are_drawn():
    times = np.linspace(0, 0.2, 9)
    spins = {"up": swinging(times), "down": swinging(times, -0.5)}
    trace = vkshpc.Trace(spins, X, times, occupations={"up": [1], "down": [1]})
    panels = vkshpc.plot(vkshpc.invert(trace), times=[0.2]).axes
    assert trace.spins == ("up", "down") and len(panels) == 4
    for panel, spin in zip(panels, spins, strict=False):
        assert spin in panel.get_ylabel()
        np.testing.assert_allclose(panel.lines[0].get_ydata()[10:-10], trace.spin(spin).density[-1, 10:-10], atol=1e-5)


def test_objects_offer_what_their_files_hold(line, result_file):
    result = vkshpc.Result(result_file).on_frames()
    assert result.status == "complete" and list(result.occupations) == list(line.occupations) == [2, 1]
    np.testing.assert_allclose(result.v_ext, line.v_ext[:9])
    np.testing.assert_allclose(abs(result.orbitals), abs(line.orbitals), atol=1e-6)
    assert list(result.diagnostics["frame"]) == [*range(9)] and result.diagnostics["density_error"].max() < 1e-6


def test_a_library_s_warning_does_not_reach_the_user(command, result_file, monkeypatch, recwarn):
    facts = commands.file_facts
    monkeypatch.setattr(commands, "file_facts", lambda path: warnings.warn("noise", stacklevel=1) or facts(path))
    monkeypatch.setattr("sys.warnoptions", [])
    command("info", result_file)
    assert not recwarn.list


@pytest.mark.slow
def test_a_plot_prints_one_line(result_file, tmp_path):
    assert len(run("plot", result_file, "-o", tmp_path / "a.png").stderr.splitlines()) == 1


def test_inverting_a_density_on_a_grid_loads_nothing_for_other_work(tmp_path):
    times = np.linspace(0, 0.1, 11)
    vkshpc.Trace(swinging(times), X, times, occupations=[1]).save(tmp_path / "trace.h5")
    script = (
        "import sys; from vkshpc.cli.main import main; assert main() == 0; print(*sys.modules, file=open('m', 'w'))"
    )
    python("-c", script, "invert", "trace.h5", "-o", "result.h5", cwd=tmp_path)
    loaded = set((tmp_path / "m").read_text().split())
    others = (
        "matplotlib",
        "pyscf",
        "scipy.fft",
        "vkshpc.crystals.fit",
        "vkshpc.molecules.choice",
        "vkshpc.readers.programs",
    )
    assert "vkshpc.workflows.grid_run" in loaded and not loaded & {*others, "vkshpc.workflows.simulate"}
