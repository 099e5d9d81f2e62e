"""Control groups, PETSc's indices, mandatory locks and slow builds, with stand-ins for the machines that have them."""

import builtins
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import vkshpc
from support import blind
from vkshpc.kernels import library
from vkshpc.parallel import vectors
from vkshpc.parallel.memory import node_memory
from vkshpc.storage import folder
from vkshpc.workflows import duration


@pytest.mark.parametrize(
    "line, limited, name",
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7", "memory.max"),
        ("4:memory:/slurm/uid_1/job_7/step_0", "memory/slurm/uid_1/job_7", "memory.limit_in_bytes"),
        ("0::/", "", "memory.max"),
    ],
)
def test_the_limit_of_any_control_group_above_counts(tmp_path, line, limited, name):
    group = tmp_path / "sys/fs/cgroup" / limited
    for path, text in {
        tmp_path / "proc/self/cgroup": f"7:cpu,cpuacct:/other\n{line}\n",
        group / name: "1000000\n",
        group / "step_0" / name: "max\n",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert node_memory(tmp_path) == 1e6 < node_memory(tmp_path / "elsewhere")


def test_orbitals_may_outnumber_petsc_s_indices(plane, monkeypatch):
    """As for 64 orbitals on 256^3 points: their real parts fit in one vector, and the whole of them does not."""
    trace = blind(plane, slice(1), False, False)
    whole = vkshpc.invert(trace)
    monkeypatch.setattr(vectors, "largest_index", lambda: 4 * plane.density[0].size)
    np.testing.assert_allclose(vkshpc.invert(trace).v_ks, whole.v_ks, atol=1e-9)


@pytest.mark.parametrize("options", [(), ("--dry-run",)])
def test_a_size_past_the_indices_is_refused_at_once(command, trace_file, tmp_path, monkeypatch, options):
    monkeypatch.setattr(vectors, "largest_index", lambda: 100)
    error = command("invert", trace_file, "-o", tmp_path / "out.h5", *options, status=2).err
    assert "--with-64-bit-indices" in error and len(error.splitlines()) == 1


def test_a_lock_may_be_mandatory(command, trace_file, tmp_path, monkeypatch):
    """On an SMB mount, a locked file cannot be opened a second time."""
    held = []

    def exclusive(path, *arguments, **keywords):
        if Path(path).name == folder.LOCK and any(not file.closed for file in held):
            raise PermissionError(13, "Permission denied")
        held.append(builtins.open(path, *arguments, **keywords))  # noqa: SIM115
        return held[-1]

    monkeypatch.setattr(folder, "open", exclusive, raising=False)
    command("invert", trace_file, "-o", tmp_path / "out.h5", "--checkpoint-every", 5)
    assert held and vkshpc.verify(trace_file, tmp_path / "out.h5") and not list(tmp_path.glob("*.checkpoint"))


def test_slow_loops_are_named(command, trace_file, tmp_path, monkeypatch):
    from vkshpc.workflows import describe

    monkeypatch.delenv("VKSHPC_KERNELS", raising=False)
    library.build_name()
    monkeypatch.setattr(library, "_load", lambda build: SimpleNamespace(processor_level=lambda: 2))
    for module in (library, describe):
        monkeypatch.setattr(module, "build_name", lambda: "plain")
    assert "GCC 11" in command("info").out
    assert "GCC 11" in command("invert", trace_file, "-o", tmp_path / "out.h5", "--stop", 0.02).err


@pytest.mark.parametrize("seconds, text", [(0.2, "1 s"), (87, "87 s"), (754, "13 min"), (1e6, "280 h")])
def test_a_dry_run_words_its_time(command, trace_file, monkeypatch, seconds, text):
    monkeypatch.setattr(duration, "_seconds", lambda *given, own=duration._seconds: seconds * (own(*given) > 0))
    assert f"about {text}, or" in command("invert", trace_file, "--dry-run").out
