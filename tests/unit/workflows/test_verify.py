import json

import numpy as np
import pytest

import vkshpc
from support import blind, edit, shaken


@pytest.fixture
def files(line, tmp_path):
    """A trace with v_ext, so that its result has a v_xc."""
    blind(line, slice(21), v_ext=line.read("v_ext")[:21], interaction="none").save(tmp_path / "trace.h5")
    vkshpc.invert(tmp_path / "trace.h5", tmp_path / "result.h5", stop=0.15)
    return tmp_path / "trace.h5", tmp_path / "result.h5"


def add(path, **changes):
    def change(file):
        for name, values in changes.items():
            file[name][...] += values

    edit(path, change)


def failure(command, trace, result):
    found = vkshpc.verify(trace, result)
    assert not found and not found.passed
    printed = command("verify", trace, result, status=3)
    assert "failed: " + found.failures[0] in printed.out and found.failures[0] in printed.err
    return "; ".join(found.failures)


def test_a_good_result_passes_and_says_how_much_was_compared(command, files):
    assert vkshpc.verify(*files) and vkshpc.verify(*files).failures == ()
    printed = command("verify", *files).out
    assert "passed" in printed and "16 of 21, t = 0 to 0.15" in printed
    facts = json.loads(command("verify", *files, "--json").out)
    assert (facts["passed"], facts["frames"], facts["trace_frames"], facts["failures"]) == (True, 16, 21, [])


def test_a_small_added_field_fails(command, files, line):
    add(files[1], v_ks=1e-3 * line.axes[0], v_xc=1e-3 * line.axes[0])
    assert "does not give the density that it records" in failure(command, *files)
    assert vkshpc.verify(*files).replay < 1e-4 and vkshpc.verify(*files, limit=1e-3)


@pytest.mark.parametrize("change", [1e-3, np.nan])
def test_a_v_xc_that_disagrees_fails(command, files, line, change):
    add(files[1], v_xc=change * np.exp(-(line.axes[0] ** 2)))
    assert failure(command, *files).startswith("v_xc is not v_ks - v_ext - v_hartree")


def test_the_result_of_a_similar_trace_fails(command, files, tmp_path):
    model = shaken(stop=0.2)
    model["potential"]["external"] += " + 0.01 * x * t"
    vkshpc.simulate(model, tmp_path / "other.h5")
    assert "another trace" in failure(command, tmp_path / "other.h5", files[1])
    assert vkshpc.verify(tmp_path / "other.h5", files[1]).replay < 1e-4


def test_a_trace_that_shares_only_the_first_frame_fails(command, files, tmp_path):
    vkshpc.simulate(shaken(stop=0.2, step=0.0137), tmp_path / "other.h5")
    assert "another trace, with a frame at t = 0.01" in failure(command, tmp_path / "other.h5", files[1])


@pytest.mark.parametrize("options", [{"scheme": "paper"}, {"store_every": 4}, {"tolerance": 1e-4}])
def test_rougher_runs_pass_by_their_own_measure(line, options):
    trace = blind(line, slice(41))
    assert vkshpc.verify(trace, vkshpc.invert(trace, **options))


@pytest.mark.parametrize("shots", [3, 100, 10000])
def test_a_pass_means_that_the_counts_explain_the_misfit(shots):
    x, times = np.linspace(-6, 6, 41), np.linspace(0, 0.2, 11)
    exact = np.exp(-((x - 0.5 * np.sin(times)[:, None]) ** 2))
    exact /= exact.sum(1, keepdims=True)
    counted = np.random.default_rng(0).multinomial(shots, exact) / shots
    trace, noise = (
        vkshpc.Trace(counted / 0.3, x, times, occupations=[1], shots=shots),
        abs(counted - exact).sum(1).max(),
    )
    if shots < 10:
        with pytest.raises(vkshpc.NotFollowedError, match="counts are too few"):
            vkshpc.invert(trace)
        return
    found = vkshpc.verify(trace, result := vkshpc.invert(trace))
    assert found.passed and found.replay < 1.3 * noise and found.limit < 2 * noise
    shifted = vkshpc.Trace(np.roll(counted, 1 + 1 * (shots < 1000), 1) / 0.3, x, times, occupations=[1], shots=shots)
    assert not vkshpc.verify(shifted, result)


@pytest.fixture(scope="module")
def counted():
    """Forty frames of an electron that swings in a trap, and their result."""
    x, times = np.linspace(-6, 6, 41), np.linspace(0, 1, 40)
    exact = np.exp(-((x - 0.5 * np.sin(times)[:, None]) ** 2))

    def trace(shape=1.0):
        shares = exact * shape / (exact * shape).sum(1, keepdims=True)
        counts = np.random.default_rng(0).multinomial(1000, shares) / 1000
        return vkshpc.Trace(counts / 0.3, x, times, occupations=[1], shots=1000)

    return x, trace, vkshpc.invert(trace())


def test_noise_does_not_hide_a_damaged_potential(command, counted, tmp_path):
    x, trace, result = counted
    trace().save(tmp_path / "trace.h5")
    result.save(tmp_path / "result.h5")
    command("verify", tmp_path / "trace.h5", tmp_path / "result.h5")
    add(tmp_path / "result.h5", v_ks=0.03 * x)
    assert "does not give the density that it records" in failure(
        command, tmp_path / "trace.h5", tmp_path / "result.h5"
    )


def test_a_misfit_that_each_frames_noise_would_explain_fails_if_it_lasts(counted):
    x, trace, result = counted
    found = vkshpc.verify(trace(1 + 0.1 * np.sin(5 * x)), result)
    assert found.replay < found.limit and "the misfit is no noise" in found.failures[0]


def test_error_bars_that_leave_out_a_better_potential_fail(command, tmp_path):
    trace, result = tmp_path / "trace.h5", tmp_path / "result.h5"
    x, times = np.linspace(-7, 7, 47), np.linspace(0, 2, 41)
    density = np.exp(-((x - 0.5 * np.cos(times)[:, None]) ** 2)) / np.sqrt(np.pi)
    noisy = density * (1 + 1e-5 * np.random.default_rng(0).normal(size=density.shape) * (times > 0)[:, None])
    known = {"occupations": [1], "v_ext": x**2 / 2, "interaction": "none"}
    vkshpc.Trace(noisy, x, times, **known).save(trace)
    vkshpc.invert(trace, result)
    vkshpc.Trace(density, x, times, **known).save(trace, overwrite=True)
    assert vkshpc.verify(trace, result)

    def overstate(file):
        file["v_ks_error"][...] *= 1e-4
        file["initial/orbitals"][...] = np.sqrt(density[:1]) + 0j

    edit(result, overstate)
    assert "v_ext gives the density better" in failure(command, trace, result)


def test_a_v_ext_that_is_only_a_part_of_the_potential_passes(line):
    trace = blind(line, slice(21), v_ext=line.read("v_ext")[0], interaction="none")
    found = vkshpc.verify(trace, vkshpc.invert(trace))
    assert found.passed and found.potential > 0.1
