"""The window fit under mpiexec."""

import signal
import subprocess

import numpy as np
import pytest

import dense
import vkshpc
from samples import PlaneWaveModel
from support import ENVIRONMENT, TIME_OUT, blind, box, error_against, pulsed, python_command, run, thinned


@pytest.fixture(scope="module")
def small():
    """Two orbitals go whole to two ranks, and in blocks to three."""
    model = pulsed(2, stop=1.5, phase="0.05 * y") | {"grid": box((-5.5, 5.5, 19), (-5, 5, 17), kinetic="fd9")}
    model["potential"]["absorber"] = "0.002 * r^2"
    return vkshpc.simulate(model)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_far_frames_under_an_absorber(small, tmp_path, ranks):
    thinned(small, 10, absorber=small.read("absorber")).save(trace := tmp_path / "trace.h5")
    run("invert", trace, "-o", tmp_path / "result.h5", "--tolerance", 1e-6, ranks=ranks)
    run("verify", trace, tmp_path / "result.h5", "--limit", 1e-4, ranks=ranks)
    result = vkshpc.Result(tmp_path / "result.h5")
    assert result.read("diagnostics/window").all() and error_against(small, result) < 2e-2


@pytest.mark.slow
def test_counts_give_one_answer_on_any_number_of_ranks(tmp_path):
    model = pulsed(2, stop=2) | {"grid": box((-5.5, 5.5, 19), (-5, 5, 17), kinetic="fd9")}
    measured = vkshpc.simulate(model | {"measurement": {"shots": 1e5}})
    thinned(measured, 5, shots=10**5).save(tmp_path / "trace.h5")
    results = []
    for ranks in (1, 2, 3):
        run("invert", tmp_path / "trace.h5", "-o", tmp_path / f"{ranks}.h5", ranks=ranks)
        results.append(vkshpc.Result(tmp_path / f"{ranks}.h5"))
    for other in results[1:]:
        assert (abs(other.v_ks - results[0].v_ks) < other.v_ks_error / 2)[other.resolved].all() and other.resolved.any()
        assert np.median(abs(np.log(other.v_ks_error / results[0].v_ks_error))) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_plane_waves_in_time(tmp_path, ranks):
    model, times = PlaneWaveModel((18, 16), 5.0, 12.0, [2, 2]), 0.25 * np.arange(5)
    model.trace(times).save(trace := tmp_path / "trace.h5")
    run("invert", trace, "-o", tmp_path / "result.h5", "--tolerance", 1e-6, ranks=ranks)
    run("verify", trace, tmp_path / "result.h5", "--limit", 1e-4, ranks=ranks)
    frames = vkshpc.Result(tmp_path / "result.h5").on_frames()
    for time, *fields in zip(times, frames.v_ks, frames.v_ks_error, strict=True):
        typical, missed = dense.over_the_electrons(*fields, model.potential(time), frames.density[0])
        assert typical < 5e-3 and missed < 0.05


@pytest.mark.slow
def test_a_signal_ends_a_long_solve_and_the_run_resumes(tmp_path):
    """Force balance gives up at once, and the options make the solve of the fit endless."""
    source = vkshpc.simulate(pulsed(2, stop=0.6))
    blind(source).save(tmp_path / "trace.h5")
    words = "invert", tmp_path / "trace.h5", "-o", tmp_path / "result.h5"
    endless = ["-window_ksp_convergence_test", "skip", "-window_ksp_max_it", 10**8, "-window_ksp_monitor"]
    endless += ["-window_ksp_norm_type", "preconditioned"]
    program = "import sys; from vkshpc.inversion.balance import step; step.STEP_ITERATIONS = 0; "
    program += "from vkshpc.cli.main import main; sys.exit(main(sys.argv[1:]))"
    command = python_command(
        "-c", program, *words, *endless, "-window_ksp_type", "richardson", "-window_ksp_richardson_scale", 1e-9
    )
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        try:
            assert any("KSP" in line for line in job.stdout), "the solve has begun"
            job.send_signal(signal.SIGTERM)
            said = job.communicate(timeout=TIME_OUT)[1]
        finally:
            job.kill()
    assert job.returncode == 75 and "after a checkpoint" in said
    run(*words, "--resume")
    assert error_against(source, vkshpc.Result(tmp_path / "result.h5")) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_method_is_forced_or_refused_on_all_ranks(tmp_path, ranks):
    source = vkshpc.simulate(pulsed(2, stop=0.3))
    blind(source).save(trace := tmp_path / "trace.h5")
    words = "invert", trace, "-o", tmp_path / "result.h5", "--method"
    assert run(*words, "static", ranks=ranks, status=2).stderr.count("cannot serve") == 1
    assert "method: window, since it was asked for" in run(*words, "window", ranks=ranks).stderr
    assert error_against(source, vkshpc.Result(tmp_path / "result.h5")) < 1e-3
