import json
import re

import numpy as np
import pytest

import vkshpc
from support import ROOT, edit, replace


def poke(name, index, value):
    return lambda file: file[name].__setitem__(index, value)


def scaled(name, factor):
    return lambda file: replace(file, name, file[name][()] * factor)


FAULTS = {
    "dataset 'density' is missing": lambda file: file.pop("density"),
    "dataset 'time' is missing": lambda file: file.pop("time"),
    "dataset 'grid/x' is missing": lambda file: file.pop("grid"),
    "dataset 'initial/occupations' is missing": lambda file: file.pop("initial/occupations"),
    "density: has shape (21, 58)": lambda file: replace(file, "density", file["density"][:, 1:]),
    "density_dot: has shape (20, 59)": lambda file: replace(file, "density_dot", file["density_dot"][1:]),
    "initial/orbitals: has shape": lambda file: replace(file, "initial/orbitals", file["initial/orbitals"][:1]),
    "v_ext: has shape": lambda file: file.__setitem__("v_ext", np.zeros(5)),
    "density: holds complex128": scaled("density", 1j),
    "density: holds NaN or infinity at frame 17": poke("density", (17, 30), np.nan),
    "density_ddot: holds NaN or infinity at frame 20": poke("density_ddot", (20, 3), np.inf),
    "initial/orbitals: holds NaN": poke("initial/orbitals", (1, 3), np.nan),
    "density: is negative (-0.001) at t = 0.09, x = -6.5": poke("density", (9, 2), -1e-3),
    "particle number drifts": scaled("density", np.linspace(1, 1.02, 21)[:, None]),
    "occupations sum to 6": scaled("initial/occupations", 2),
    "integrates to 0 electrons": scaled("density", 0),
    "initial/occupations: must be a list of positive": poke("initial/occupations", 1, -1),
    "linearly dependent": lambda file: replace(file, "initial/orbitals", file["initial/orbitals"][()][[0, 0]]),
    "grid/x: is uneven": poke("grid/x", 5, -5.7),
    "grid/x: coordinates do not increase": scaled("grid/x", -1),
    "time: does not increase from frame 4": poke("time", 5, 0.04),
    "format version 5 is newer": lambda file: file.attrs.update(version=5),
    "attribute 'format' is 'other'": lambda file: file.attrs.update(format="other"),
    "did you mean 'fourier'": lambda file: file.attrs.update(kinetic="furier"),
    "'coulomb' needs a 3D grid": lambda file: file.attrs.update(interaction="coulomb"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_trace_is_named_and_nothing_is_written(command, trace_file, message):
    edit(trace_file, FAULTS[message])
    error = command("invert", trace_file, "-o", trace_file.with_name("out.h5"), "-q", status=2).err
    assert message in error and str(trace_file) in error and error.count("\n") == 1
    assert list(trace_file.parent.iterdir()) == [trace_file]


def test_files_that_are_no_traces(command, trace_file, tmp_path):
    out = tmp_path / "out.h5"
    assert "no such file" in command("invert", tmp_path / "none.h5", "-o", out, status=2).err
    assert "folder does not exist" in command("invert", trace_file, "-o", tmp_path / "a" / "b.h5", status=2).err
    assert "also the input" in command("invert", trace_file, "-o", trace_file, "--overwrite", status=2).err
    trace_file.write_bytes(trace_file.read_bytes()[:5000])
    assert "cannot be read as HDF5" in command("invert", trace_file, "-o", out, status=2).err


def test_round_off_negatives_and_foreign_attributes_are_accepted(command, trace_file, tmp_path):
    edit(trace_file, poke("density", (3, 0), -1e-14))
    edit(trace_file, lambda file: file.attrs.update(format=np.bytes_("vkshpc-trace"), version=[1]))
    command("invert", trace_file, "-o", tmp_path / "out.h5")
    assert vkshpc.verify(trace_file, tmp_path / "out.h5").replay < 1e-9


def test_a_result_is_not_overwritten_unasked(command, trace_file, tmp_path):
    (out := tmp_path / "out.h5").write_text("precious")
    assert "--overwrite" in command("invert", trace_file, "-o", out, status=2).err
    command("invert", trace_file, "-o", out, "--resume", status=2)
    assert out.read_text() == "precious"
    command("invert", trace_file, "-o", out, "--overwrite")
    assert len(vkshpc.Result(out).frames) == 21


def test_a_density_that_cannot_be_followed_exits_with_3(command, trace_file, tmp_path):
    edit(trace_file, lambda file: file["density"].__setitem__(slice(15, None), file["density"][15:][:, ::-1]))
    error = command("invert", trace_file, "-o", tmp_path / "out.h5", "--checkpoint-every", 4, status=3).err
    assert re.search(r"t = 0\.1(4\d+|5), near x = ", error)
    assert vkshpc.Result(tmp_path / "out.h5").time[-1] == pytest.approx(0.14)
    printed = command("verify", trace_file, tmp_path / "out.h5", "--json", status=3).out
    assert json.loads(printed)["replay"] < 1e-9 and "not followed to its end" in json.loads(printed)["failures"][0]
    assert "not followed" in command("info", tmp_path / "out.h5").out


@pytest.mark.parametrize(
    "words, message",
    [
        (["invrt"], "did you mean 'invert'"),
        (["invert", "a.h5", "--resum"], "did you mean '--resume'"),
        (["invert", "a.h5", "-stop", "3"], "did you mean '--stop'"),
        (["invert", "a.h5", "--scheme", "papr"], "did you mean 'paper'"),
        (["invert", "a.h5", "-o", "b.h5", "--stop", "nan"], "--stop"),
        (["invert", "a.h5", "-o", "b.h5", "--checkpoint-every", "0"], "must be positive"),
        (["simulate", "wavepaket", "-o", "b.h5"], "wavepacket"),
    ],
)
def test_usage_errors_suggest_the_fix(command, words, message):
    assert message in command(*words, status=2).err


MODEL = (ROOT / "examples" / "wavepacket.toml").read_text()


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("[potential]", "[potentail]", "did you mean 'potential'"),
        ("points", "piints", "unknown key 'grid.x.piints'; did you mean 'points'"),
        ("points = 115", "points = 1e12", "from 2 to 8192"),
        ('step = "pi / 1600"', "", "key 'time.step' is missing"),
        ('"pi / 1600"', "1e-300", "more than the limit"),
        ('x^2 / 2"\n\n', "__import__('os').system('true')\"\n\n", "is not allowed"),
        ('x^2 / 2"\n\n', 'x.real"\n\n', "is not allowed"),
        ('x^2 / 2"\n\n', 'cosine(x)"\n\n', "did you mean 'cos'"),
        ('x^2 / 2"\n\n', 'y"\n\n', "unknown name 'y'"),
        ('x^2 / 2"\n\n', '0,5 * x"\n\n', "with a point"),
        ('x^2 / 2"\n\n', '9^9^9^9"\n\n', "NaN or infinite"),
        ('x^2 / 2"\n\n', '1 / abs(x)"\n\n', "x = 0"),
        ('x^2 / 2"\n\n', 'i * x"\n\n', "must be real"),
        ("[1]", "[1, 1]", "1 orbitals for 2 occupations"),
        ("[1]", "[1", "not valid TOML"),
        ("[grid]", "version = 2\n[grid]", "newer"),
    ],
)
def test_a_bad_model_is_named(command, tmp_path, old, new, message):
    assert old in MODEL
    (model := tmp_path / "model.toml").write_text(MODEL.replace(old, new))
    assert message in command("simulate", model, "-o", tmp_path / "out.h5", status=2).err
    assert list(tmp_path.iterdir()) == [model]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_models_as_people_save_them(tmp_path, encoding):
    (model := tmp_path / "model.toml").write_text("# Schrödinger\n" + MODEL, encoding, newline="\r\n")
    np.testing.assert_array_equal(vkshpc.simulate(model, stop=0).density, vkshpc.simulate("wavepacket", stop=0).density)
