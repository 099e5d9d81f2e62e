"""File systems without locks, large blocks, and little memory."""

import gzip
import resource
import shutil
import subprocess

import h5py
import numpy as np
import pytest

import vkshpc
from support import blind, python, run, shaken
from vkshpc.storage.block_writer import chunk_shape

pytestmark = pytest.mark.slow


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("error", [37, 524], ids=["NFS", "Cray DVS"])
def test_a_file_system_without_locks(trace_file, tmp_path, error):
    (tmp_path / "flock.c").write_text(
        f"#include <errno.h>\nint flock(int a, int b) {{ errno = {error}; return -1; }}\n"
    )
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "flock.so", "flock.c"], cwd=tmp_path, check=True)
    place = {"cwd": tmp_path, "env": {"LD_PRELOAD": str(tmp_path / "flock.so")}}
    assert "unable to lock" in python("-c", "import h5py; h5py.File('trace.h5')", status=1, **place).stderr
    run("invert", "trace.h5", "-o", "out.h5", "--max-minutes", 1e-9, status=75, **place)
    run("invert", "trace.h5", "-o", "out.h5", "--resume", ranks=2, **place)
    run("export", "out.h5", "-o", "out.xdmf", **place)
    assert vkshpc.verify(trace_file, tmp_path / "out.h5")


def test_a_command_typed_in_a_shell_from_srun(trace_file, tmp_path):
    task = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_TASK_PID": "1"}
    words = ("invert", trace_file, "-o", tmp_path / "out.h5")
    assert "separate copies" in run(*words, env=task, status=2).stderr
    run(*words, env=task | {"SLURM_PTY_PORT": "40000"})
    assert len(vkshpc.Result(tmp_path / "out.h5").frames) == 21


def test_blocks_and_chunks_are_split_where_they_are_too_large(plane, tmp_path):
    (trace := blind(plane, slice(3))).save(tmp_path / "trace.h5")
    script = (
        "import sys; from vkshpc.storage import block_writer, packing; from vkshpc.cli.main import main; "
        "block_writer.LARGEST_PIECE = 1000; packing.CHUNK_VALUES = 100; sys.exit(main())"
    )
    words = ("invert", "trace.h5", "-o", "out.h5", "--currents", "--checkpoint-every", 2)
    python("-c", script, *words, ranks=3, cwd=tmp_path, env={"VKSHPC_SERIAL_HDF5": "1"})
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["current"].chunks == (1, 1, 4, 24)
        np.testing.assert_allclose(file["current"], vkshpc.invert(trace, currents=True).current, atol=1e-8)
    assert chunk_shape((9, 3, 564, 564, 564), 8) == (1, 1, 1, 564, 564)


@pytest.mark.parametrize(
    "name, head, filler, megabytes, message",
    [
        ("a.csv.gz", b"", b"0,1,2,3\n", 1100, "1 GiB"),
        ("a.csv.gz", b"", b"0,1,2,3\n", 900, "memory"),
        ("a.csv.gz", b"", b"\n", 900, "blank lines"),
        ("a.cube.gz", b"\n\n0 0 0 0\n640 1 0 0\n640 0 1 0\n640 0 0 1\n", b"1 1 1 1\n", 600, "memory"),
    ],
)
def test_a_small_gzip_that_unpacks_to_too_much(tmp_path, name, head, filler, megabytes, message):
    (tmp_path / name).write_bytes(gzip.compress(head) + gzip.compress(filler * (2**20 // len(filler))) * megabytes)
    error = run("import", name, "-o", "out.h5", cwd=tmp_path, status=2, preexec_fn=cap).stderr
    assert message in error and name in error


def test_a_long_axis_that_cannot_fit(tmp_path):
    x = np.linspace(-8, 8, 16000)
    vkshpc.Trace(np.exp(-(x**2)) / np.pi**0.5, x, occupations=[1]).save(tmp_path / "trace.h5")
    error = run("invert", "trace.h5", "-o", "out.h5", cwd=tmp_path, status=2, preexec_fn=cap).stderr
    assert "GB of memory" in error and "Traceback" not in error


def test_a_large_table_needs_little_more_memory_than_its_size(tmp_path):
    x = np.linspace(-8, 8, 500)
    rows = np.column_stack([np.arange(700).repeat(500), np.tile(x, 700), np.tile(np.exp(-(x**2)) / np.pi**0.5, 700)])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="t,x,n")
    script = (
        "import tracemalloc; from vkshpc.cli.main import main; tracemalloc.start(); "
        "assert main() == 0; print(tracemalloc.get_traced_memory()[1])"
    )
    peak = int(python("-c", script, "import", "a.csv", "-o", "out.h5", cwd=tmp_path).stdout)
    assert peak < 1.5 * (tmp_path / "a.csv").stat().st_size


@pytest.mark.parametrize("key, height", [("external", "1e10"), ("external", "1e8"), ("initial", "1e10")])
def test_walls_beyond_double_precision(line, key, height):
    model = shaken()
    model["potential"][key] = f"x^2 + {height} * step(abs(x) - 5)"
    with pytest.raises(vkshpc.InputError, match=f"potential.{key}.*too steep"):
        vkshpc.simulate(model)
    with pytest.raises(vkshpc.InputError, match="v_ext.*too steep"):
        vkshpc.invert(blind(line), v_ext="1e10 * step(abs(x) - 5)")
