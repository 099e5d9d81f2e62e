"""The reference potentials, and a functional's score on them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import vkshpc
from support import ENVIRONMENT, ROOT, TIME_OUT, run
from vkshpc.workflows.references import BUILT_IN, _jobs

pytestmark = pytest.mark.slow
SET = """
[pair]
bases = ["cc-pvdz", "6-31g"]
molecule = { atoms = "He 0 0 0", method = "hf" }
potential.external = "0.05 * z * sin(t)"
time = { stop = 1, step = 0.5 }

[shells]
quick = true
bases = ["6-31g", "3-21g"]
molecule = { atoms = "Be 0 0 0", method = "hf" }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The job script makes it, after a first job that has no time for anything."""
    (place := tmp_path_factory.mktemp("references")).joinpath("set.toml").write_text(SET)
    (place / "scontrol").write_text('#!/bin/sh\necho "$@" >>calls\n')
    (place / "scontrol").chmod(0o755)
    path = os.pathsep.join([str(place), str(Path(sys.executable).parent), os.environ["PATH"]])
    words = "bash", ROOT / "jobs" / "references.slurm", "my set", "--set", "set.toml"
    for minutes, status in (("1e-9", 75), ("50", 0)):
        env = ENVIRONMENT | {"PATH": path, "VKSHPC_LAUNCHER": "mpiexec -n 2", "VKSHPC_MINUTES": minutes}
        assert (
            subprocess.run(words, cwd=place, env=env, stdin=subprocess.DEVNULL, timeout=TIME_OUT).returncode == status
        )
    assert not (place / "calls").exists()
    return place / "my set"


def scores(command, *words):
    found = json.loads(command("score", *words, "--json").out)
    return {case: {name: found[name][k] for name in list(found)[2:]} for k, case in enumerate(found["case"])}


def test_exchange_is_exact_for_hartree_fock_and_serves_one_orbital_only(command, folder):
    (name, found), *others = scores(command, folder, "--xc", "exact-exchange").items()
    assert (
        name == "pair" and not others and "shells is left out" in command("score", folder, "--xc", "exact-exchange").err
    )
    assert max(found["error"], found["change_error"]) < 1e-5 < min(found["change"], found["basis"]) / 10


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_score_is_what_compare_finds(folder, tmp_path, ranks):
    found = json.loads(run("score", folder, "--xc", "lda", "--json", "--plot", tmp_path / "a.png", ranks=ranks).stdout)
    typical = [np.sqrt(np.mean(vkshpc.compare(folder / f"{case}.h5", "lda").typical ** 2)) for case in found["case"]]
    np.testing.assert_allclose(found["error"], typical, rtol=1e-6)
    assert found["change"][1] is None and (tmp_path / "a.png").stat().st_size > 10_000


def test_a_function_from_the_users_script_and_no_second_basis(command, folder, tmp_path):
    shutil.copy(folder / "pair.h5", tmp_path)
    (script := tmp_path / "mine.py").write_text("def none(state):\n    return 0 * state.density + state.time\n")
    found = scores(command, tmp_path, "--xc", f"{script}:none")["pair"]
    assert found["change_error"] == pytest.approx(found["change"]) and found["basis"] is None
    for name, words in (
        (f"{script}:other", "no function 'other'"),
        (script, "name the function"),
        ("no.py:f", "no.py"),
    ):
        assert words in command("compare", tmp_path / "pair.h5", "--xc", name, status=2).err


def test_a_result_records_a_model_that_makes_it_again(folder):
    model = json.loads((result := vkshpc.Result(folder / "check" / "pair.h5")).attributes["model"])
    assert model["molecule"]["basis"] == "6-31g"
    np.testing.assert_allclose(vkshpc.simulate(model).dipole, result.dipole, atol=1e-7)


def test_what_is_there_is_kept_and_what_is_wrong_is_refused(command, folder, tmp_path):
    before, words = (folder / "shells.h5").stat().st_mtime_ns, ("--set", folder.parent / "set.toml", "-o", folder)
    assert "2 of 2" in command("references", "--quick", *words).err
    assert (folder / "shells.h5").stat().st_mtime_ns == before
    assert "has no case 'shell'" in command("references", "shell", *words, status=2).err
    assert "holds no result" in command("score", tmp_path, "--xc", "lda", status=2).err


def test_every_built_in_model_is_valid_in_both_bases(tmp_path):
    jobs = _jobs(ROOT / "examples" / BUILT_IN, [], False, tmp_path)
    assert all(
        first.model.gaussians.size > second.model.gaussians.size
        for first, second in zip(jobs[::2], jobs[1::2], strict=True)
    )
