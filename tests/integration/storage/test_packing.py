"""Results are rounded far below their error bars and compressed, and hold the fields that are asked for."""

import shutil

import h5py
import numpy as np
import pytest

import vkshpc
from support import blind, run

FIELDS = ("v_ks", "v_xc", "v_hartree", "v_ks_error", "density", "current", "resolved")


@pytest.fixture(scope="module")
def trace(space, tmp_path_factory):
    path = tmp_path_factory.mktemp("packing") / "trace.h5"
    blind(space, slice(4), v_ext="r^2 / 2", interaction="soft-coulomb").save(path)
    return path


@pytest.fixture(scope="module")
def unrounded(trace):
    return vkshpc.invert(trace)


@pytest.mark.parametrize("ranks, serial", [(1, "0"), (2, "0"), pytest.param(3, "1", marks=pytest.mark.slow)])
def test_plain_h5py_reads_what_the_run_had_in_memory(trace, unrounded, tmp_path, ranks, serial):
    words = "invert", trace, "-o", tmp_path / "out.h5", "--checkpoint-every", 3
    run(*words, ranks=ranks, env={"VKSHPC_SERIAL_HDF5": serial})
    with h5py.File(tmp_path / "out.h5") as file:
        assert all(file[name].compression == "gzip" and file[name].shape == unrounded.shape(name) for name in FIELDS)
        bulk = unrounded.density > 1e-3 * unrounded.density.max()
        for name in ("v_ks", "v_xc"):
            assert np.all(abs(file[name][()] - unrounded.read(name))[bulk] < 3 * unrounded.v_ks_error[bulk])
        for name in ("v_hartree", "density", "current"):
            np.testing.assert_allclose(file[name], unrounded.read(name), atol=1e-9, rtol=0)
        assert np.array_equal(file["resolved"], file["v_ks_error"][()] <= 0.05)


def test_rounding_follows_the_error_bars_and_costs_the_replay_nothing(trace, tmp_path):
    """The stated error is that of a Gaussian basis."""
    shutil.copy(trace, doubtful := tmp_path / "trace.h5")
    with h5py.File(doubtful, "r+") as file:
        file["basis_error"] = np.full(file["density"].shape[1:], 0.02)
    whole, stored = vkshpc.invert(doubtful), vkshpc.invert(doubtful, tmp_path / "out.h5")
    assert 1e-8 < abs(stored.v_xc - whole.v_xc).max() < 1e-4 * whole.v_ks_error.min()
    assert abs(stored.v_ks - whole.v_ks).max() < 1e-11
    np.testing.assert_allclose(stored.density, whole.density, rtol=1e-7)
    np.testing.assert_allclose(stored.v_ks_error, whole.v_ks_error, rtol=1e-2)
    replays = [vkshpc.verify(doubtful, each) for each in (stored, whole)]
    assert replays[0].passed and replays[0].replay < replays[1].replay + 1e-12
    with h5py.File(tmp_path / "out.h5") as file:
        sizes = [(file[name].id.get_storage_size(), file[name].nbytes) for name in FIELDS]
    assert np.divide(*np.sum(sizes, 0)) < 1 / 3


def test_only_the_fields_that_are_picked_are_stored(command, trace, unrounded, tmp_path):
    command("invert", trace, "-o", out := tmp_path / "out.h5", "--fields", "v_xc", "--stop", 0.02)
    assert "other settings" in command("invert", trace, "-o", out, "--resume", status=2).err
    command("invert", trace, "-o", out, "--fields", "v_xc", "--resume")
    with h5py.File(out) as file:
        assert {name for name in FIELDS if name not in file} == {"v_hartree", "current"}
        np.testing.assert_allclose(file["v_xc"][:, 9, 9, 8], unrounded.v_xc[:, 9, 9, 8], atol=1e-6)
    command("verify", trace, out)
    with pytest.raises(vkshpc.InputError, match="--fields has left it out"):
        vkshpc.Result(out).read("current")


@pytest.mark.parametrize("name, words", [("vxc", "unknown field 'vxc'"), ("v_c", "one orbital a spin")])
def test_a_field_that_cannot_be_had_is_refused_at_once(command, trace, tmp_path, name, words):
    assert words in command("invert", trace, "-o", tmp_path / "out.h5", "--fields", name, status=2).err
    assert not list(tmp_path.iterdir())


def test_a_dry_run_tells_the_size(command, trace, tmp_path):
    told = float(command("invert", trace, "--dry-run").out.partition("output size")[2].split()[1])
    command("invert", trace, "-o", tmp_path / "out.h5")
    assert 0.5 < 1e9 * told / (tmp_path / "out.h5").stat().st_size < 2


def test_a_result_that_cannot_fit_on_the_disk_is_refused_at_the_start(command, tmp_path):
    """The trace's frames are never written, so its file is small."""
    frames = 1 + shutil.disk_usage(tmp_path).free // 40**3
    with h5py.File(path := tmp_path / "trace.h5", "w") as file:
        file.attrs.update(format="vkshpc-trace", version=1)
        file.update({f"grid/{name}": np.arange(40.0) for name in "xyz"})
        file.update({"time": 100.0 * np.arange(frames // 100 + 2), "initial/occupations": [1.0]})
        file.create_dataset("density", (len(file["time"]), 40, 40, 40), float, chunks=(1, 40, 40, 40))
    message = command("invert", path, "-o", tmp_path / "out.h5", status=2).err
    assert "GB free" in message and "--fields" in message and list(tmp_path.iterdir()) == [path]
