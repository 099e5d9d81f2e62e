import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dense
import vkshpc
from support import blind, error_against, honesty_against, shaken, six_digits
from vkshpc.inversion.data.rounding import rounding_of, rounding_of_frames
from vkshpc.inversion.data.stencil import Stencil, hermite_stencil


@given(st.integers(0, 999), st.floats(0, 1))
def test_stencils_are_exact_for_polynomials_on_uneven_frames(seed, fraction):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.uniform(0.6, 1, 20)) / 10
    at, curve = times[0] + fraction * np.ptp(times), np.polynomial.Polynomial(random.normal(size=8))
    exact = [curve.deriv(order)(at) for order in range(3)]
    first, weights = Stencil().weights(times, at)
    np.testing.assert_allclose(weights @ curve(times[first : first + weights.shape[1]]), exact, rtol=1e-7, atol=1e-7)
    first, weights = hermite_stencil(times, at)
    values = np.transpose([curve.deriv(order)(times[first : first + weights.shape[1]]) for order in range(3)])
    np.testing.assert_allclose(np.tensordot(weights, values, 2), exact, rtol=1e-7, atol=1e-7)


def test_rounding_is_recognised(line):
    density = line.density[0]
    assert rounding_of(density) == (0, 0)
    assert rounding_of(six_digits(density)) == (pytest.approx(1.3e-6), 0)
    assert rounding_of(density.round(5)) == (0, pytest.approx(2.9e-6 / density.max(), rel=1e-3))
    assert rounding_of(density.astype(np.float32).astype(float))[0] == pytest.approx(2.5e-8)


@given(st.floats(0.01, 100), st.integers(3, 11))
def test_decimals_are_found_under_any_scale(scale, decimals):
    density = 0.08 / np.cosh(0.08 * np.arange(-256, 257)) ** 2
    relative, absolute = rounding_of(density.round(decimals) * scale)
    assert relative == 0 and absolute == pytest.approx(0.29 * 10.0**-decimals / 0.08, rel=0.01)
    assert rounding_of(density * scale) == (0, 0)


@pytest.mark.parametrize("scale", [12.5, 0.529177**-3])
def test_digits_are_found_under_a_scale(line, scale):
    for rounded in (six_digits(line.density[0]), line.density[0].astype(np.float32).astype(float)):
        true = np.std(rounded / line.density[0])
        relative, absolute = rounding_of(scale * rounded)
        assert true / 3 < relative < 10 * true and absolute == 0


def test_rounding_is_found_in_frames_with_scales_of_their_own(line):
    rounded = line.density[:20].round(7)
    found = rounding_of_frames(rounded / rounded.sum(1, keepdims=True))
    assert found == (0, pytest.approx(2.9e-8 / rounded.max(), rel=0.05))
    assert rounding_of_frames(line.density[:20]) == (0, 0)


@pytest.mark.slow
def test_rounded_site_occupations_of_one_frame(command, tmp_path):
    x = 0.08 * np.arange(-256, 257)
    np.save(tmp_path / "n.npy", np.round(0.08 / np.cosh(x) ** 2, 10) / 0.08)
    command("import", tmp_path / "n.npy", "--spacing", 0.08, "--kinetic", "fd5", "-o", tmp_path / "trace.h5")
    in_memory = vkshpc.Trace(np.load(tmp_path / "n.npy"), x, occupations=[2], kinetic="fd5")
    for result in map(vkshpc.invert, (tmp_path / "trace.h5", in_memory)):
        (miss,), (resolved,) = result.v_ks + 1 / np.cosh(x) ** 2, result.resolved
        assert result.attributes["absolute_noise"] == pytest.approx(3.6e-10, rel=0.05)
        assert abs(miss - miss[256])[resolved].max() < 1e-3 and 6 < x[resolved].max() < 9


def test_noise_can_be_stated(command, tmp_path):
    x = np.linspace(-6, 6, 97)
    density = np.exp(-(x**2)) / np.sqrt(np.pi) * (1 + 1e-4 * np.random.default_rng(0).normal(size=97))
    np.save(tmp_path / "n.npy", density)
    options = "--spacing", 0.125, "--relative-noise", 1e-4, "--absolute-noise", 1e-12
    command("import", tmp_path / "n.npy", *options, "-o", tmp_path / "trace.h5")
    stated = vkshpc.Trace(density, x, occupations=[1], relative_noise=1e-4, absolute_noise=1e-12)
    for result in map(vkshpc.invert, (tmp_path / "trace.h5", stated)):
        assert (result.attributes["relative_noise"], result.attributes["absolute_noise"]) == (1e-4, 1e-12)
        found = dense.honesty(result.v_ks, result.v_ks_error, x**2 / 2, result.density)
        assert found["potential"] < 5e-3 and found["missed"] == 0 and found["unresolved"] < 1e-3
    with pytest.raises(vkshpc.InputError, match="relative_noise: must be a standard deviation"):
        vkshpc.Trace(density, x, occupations=[1], relative_noise=-1)


def test_noise_in_2d_leaves_the_solver_its_weight():
    source = vkshpc.simulate(shaken(2, stop=0.6, occupations=(2, 2, 1), kinetic="fd9"))
    density = source.density * (1 + 1e-6 * np.random.default_rng(0).normal(size=source.density.shape))
    result = vkshpc.invert(blind(source, derivatives=False, density=density))
    found = honesty_against(source, result)
    assert found["potential"] < 1e-2 and found["missed"] < 0.01 and found["masked"] < 0.15
    assert result.read("diagnostics/iterations").mean() < 300


def test_density_alone(line):
    result = vkshpc.invert(trace := blind(line, derivatives=False, orbitals=False))
    assert error_against(line, result) < 1e-5 and dense.replay_error(trace, result) < 1e-8


@pytest.mark.parametrize("name", ["density_dot", "density_ddot"])
def test_one_derivative_given(line, name):
    trace = blind(line, slice(30), derivatives=False, **{name: line.read(name)[:30]})
    assert error_against(line, vkshpc.invert(trace)) < 1e-6


def test_density_alone_in_2d(plane):
    assert error_against(plane, vkshpc.invert(blind(plane, derivatives=False, orbitals=False))) < 1e-4


def test_six_digits_at_every_other_frame(line):
    frames = slice(None, None, 2)
    result = vkshpc.invert(trace := blind(line, frames, False, False, six_digits(line.density[frames])))
    assert error_against(line, result) < 1e-2 and dense.replay_error(trace, result) < 1e-5
    assert 5e-7 < result.attributes["relative_noise"] < 3e-6


@pytest.mark.parametrize("noise, bound", [(1e-9, 1e-4), (1e-4, 0.3)])
@pytest.mark.slow
def test_noise_is_measured_and_sets_the_mask(line, noise, bound):
    density = line.density * (1 + noise * np.random.default_rng(0).normal(size=line.density.shape))
    result = vkshpc.invert(blind(line, derivatives=False, density=density))
    assert result.attributes["relative_noise"] == pytest.approx(noise, rel=0.3)
    assert error_against(line, result) < bound
    found = honesty_against(line, result)
    assert found["missed"] < 0.01 and found["masked"] < 0.15 and found["bar"] < 100 * found["potential"]
    assert any("too noisy" in warning for warning in result.warnings) == (found["unresolved"] > 0.01)


def test_absolute_noise_may_go_negative(line):
    density = line.density + 1e-8 * np.random.default_rng(0).normal(size=line.density.shape)
    result = vkshpc.invert(blind(line, derivatives=False, density=density))
    assert result.attributes["absolute_noise"] * density.max() == pytest.approx(1e-8, rel=0.3)
    assert error_against(line, result) < 2e-2


@pytest.mark.parametrize("frames, replay, potential", [(slice(16), 1e-6, 3e-3), (slice(None, None, 4), 1e-5, 0.5)])
@pytest.mark.slow
def test_far_frames_get_inner_steps_and_no_refusal(frames, replay, potential):
    source = vkshpc.simulate(shaken(stop=8, step=0.1))
    result = vkshpc.invert(trace := blind(source, frames, derivatives=False))
    assert len(result.time) > 2 * len(result.frames) and dense.replay_error(trace, result) < replay
    own, exact = result.frames, source.read("v_ext")[frames]
    found = dense.honesty(result.v_ks[own], result.v_ks_error[own], exact, source.density[frames])
    assert found["potential"] < potential and found["missed"] <= 0.02


@pytest.mark.slow
def test_a_fit_that_stalls_under_too_long_a_correlation_time_takes_a_shorter_one(monkeypatch):
    def stiff(found):
        return found.window.waves.timed(4.0), found.spreads

    monkeypatch.setattr("vkshpc.inversion.window.method.next_prior", stiff)
    trace = blind(vkshpc.simulate(shaken(stop=8, step=0.1)), slice(None, None, 4), derivatives=False)
    assert dense.replay_error(trace, vkshpc.invert(trace, error_bars=False)) < 2e-5


def test_a_small_drift_is_renormalised_and_reported(line):
    density = line.density[:30] * np.linspace(1, 1.0003, 30)[:, None]
    result = vkshpc.invert(blind(line, slice(30), derivatives=False, density=density))
    assert result.attributes["particle_drift"] == pytest.approx(3e-4) and error_against(line, result) < 1e-5


@pytest.mark.parametrize("name", ["density_dot", "density_ddot"])
def test_a_derivative_that_disagrees_with_the_density_is_left_out(line, name):
    given = {each: line.read(each)[:60] for each in ("density_dot", "density_ddot")}
    given[name] = given[name] * (1 + 1e-5 * np.cos(line.axes[0]))
    result = vkshpc.invert(trace := blind(line, slice(60), derivatives=False, **given))
    assert dense.replay_error(trace, result) < 1e-9 and error_against(line, result) < 1e-6
