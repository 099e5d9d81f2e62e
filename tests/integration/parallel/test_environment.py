import json
import os
import pty
import subprocess

import pytest
from petsc4py import PETSc

import vkshpc
from support import ENVIRONMENT, TIME_OUT, blind, error_against, python, python_command, run


@pytest.fixture
def invert(plane, tmp_path):
    blind(plane, slice(4)).save(tmp_path / "trace.h5")
    return lambda *words, **keywords: run("invert", "trace.h5", "-o", "out.h5", *words, cwd=tmp_path, **keywords)


@pytest.mark.slow
def test_the_default_solver_and_the_log_events(invert):
    report = invert("-ksp_view", "-log_view").stdout
    assert "type: minres" in report and "type: jacobi" in report and "type: python" in report
    assert all(event in report for event in ("VksKProduct", "VksPropagate", "VksSolve", "VksWrite"))


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 19, 0), reason="MINRES has QLP from PETSc 3.19")
def test_minres_runs_as_qlp(invert):
    """PETSc's monitor marks the iteration that changes over to QLP with a P."""
    watch = ("-ksp_minres_monitor", "-ksp_minres_trancond", 1, "--overwrite")
    assert "\nP " in invert(*watch).stdout and "\nP " not in invert(*watch, "-ksp_minres_qlp", "false").stdout


@pytest.mark.slow
@pytest.mark.parametrize("options", [("-ksp_type", "gmres"), ("-pc_type", "gamg")])
def test_petsc_options_reach_the_k_solver(invert, plane, tmp_path, options):
    invert(*options, ranks=2)
    result = vkshpc.Result(tmp_path / "out.h5")
    assert options[1] in result.attributes["solver"] and error_against(plane, result) < 1e-5


@pytest.mark.slow
def test_petsc_options_reach_lsqr_and_slepc(invert, tmp_path):
    assert "type: lsqr" in invert("--scheme", "paper", "-phase_ksp_view").stdout
    assert "type: gd" in run("simulate", "helium", "-o", "t.h5", "--stop", 0, "-eps_view", cwd=tmp_path).stdout


@pytest.mark.slow
def test_a_crippled_or_unknown_solver_is_not_silent(invert):
    assert "Traceback" not in invert("-ksp_type", "nonsense", status=2).stderr
    assert "residual" in invert("-ksp_max_it", 1, status=3).stderr


def test_a_launcher_from_another_mpi_is_refused(invert):
    assert "separate copies" in invert(env={"PMI_SIZE": "2", "PMI_RANK": "0"}, status=2).stderr


@pytest.mark.parametrize(
    "sabotage, message",
    [
        ("sys.modules['petsc4py'] = None", "apt-get install python3-petsc4py"),
        ("from petsc4py import PETSc; PETSc.ScalarType = complex", "needs real double precision"),
    ],
)
def test_an_unusable_petsc_is_explained(sabotage, message):
    script = f"import sys; {sabotage}; from vkshpc.cli.main import main; sys.exit(main(['info']))"
    assert message in python("-c", script, status=2).stderr


def test_importing_starts_nothing():
    assert python("-c", "import sys, vkshpc; print('petsc4py.PETSc' in sys.modules)").stdout == "False\n"


def test_ranks_do_not_oversubscribe_the_cores():
    facts = json.loads(
        run(
            "info", "--json", ranks=os.cpu_count() if os.cpu_count() < 5 else 2, env={"OPENBLAS_NUM_THREADS": ""}
        ).stdout
    )
    assert "threads" not in facts["BLAS"]


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_terminal_gets_a_progress_bar(trace_file, ranks):
    reader, terminal = pty.openpty()
    words = python_command("-m", "vkshpc", "invert", trace_file, "-o", trace_file.with_name("out.h5"), ranks=ranks)
    subprocess.run(words, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stderr=terminal, timeout=TIME_OUT, check=True)
    shown = os.read(reader, 65536).decode()
    assert "%|" in shown and "left" in shown
