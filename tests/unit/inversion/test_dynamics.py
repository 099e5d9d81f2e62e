"""Shortened forms of the field's long and driven problems. benchmarks/dynamics.py has the full ones."""

from types import SimpleNamespace

import numpy as np
import pytest

import dense
import vkshpc
from support import blind, box, error_against, shaken
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.inversion.window.bonds import BondFit
from vkshpc.inversion.window.spline import START, Jerks, Spline
from vkshpc.inversion.window.window import Window, minimised
from vkshpc.space.grid import Grid


def pulse(well, occupations):
    return {
        "grid": box((-30, 30, 151)),
        "time": {"stop": 24, "step": 0.05},
        "potential": {"external": f"{well} + 0.1 * x * sin(pi * t / 24)^2 * sin(0.35 * t)"},
        "electrons": {"occupations": occupations},
    }


@pytest.fixture(scope="module")
def laser():
    return vkshpc.simulate(pulse("-1 / sqrt(x^2 + 2)", [1]))


@pytest.fixture(scope="module")
def rabi():
    return vkshpc.simulate("rabi", stop=19)


@pytest.fixture(scope="module")
def rabi_result(rabi):
    return vkshpc.invert(blind(rabi))


@pytest.mark.slow
@pytest.mark.parametrize("given", [True, False])
def test_one_electron_is_followed_through_ionisation(laser, given):
    result = vkshpc.invert(trace := blind(laser, derivatives=given, orbitals=given))
    assert error_against(laser, result) < 1e-3 and vkshpc.verify(trace, result).replay < 1e-6


@pytest.mark.slow
def test_two_orbitals_are_followed_through_ionisation():
    source = vkshpc.simulate(pulse("-2 / sqrt(x^2 + 1)", [2, 2]))
    result = vkshpc.invert(trace := blind(source, derivatives=False, orbitals=False))
    assert error_against(source, result) < 1e-3 and vkshpc.verify(trace, result).replay < 1e-6


@pytest.mark.slow
def test_round_off_does_not_decide_the_outcome(laser):
    for seed in range(2):
        density = laser.density * (1 + 1e-15 * np.random.default_rng(seed).normal(size=laser.density.shape))
        assert error_against(laser, vkshpc.invert(blind(laser, density=density))) < 1e-4


@pytest.mark.slow
def test_near_nodes_of_driven_helium_are_passed_and_reported(rabi, rabi_result):
    errors, time = rabi_result.read("diagnostics/density_error"), rabi_result.time
    assert errors.max() < 1e-5 and errors[-1] < 1e-6
    assert any(start < 17.5 < end and abs(place - 3.6) < 1 for start, end, place in rabi_result.read("uncertain"))
    assert "less certain" in rabi_result.warnings[0] and not rabi_result.read("diagnostics/uncertain")[time < 5].any()
    exact, _ = dense.one_orbital_potential(
        *rabi.axes, *(rabi.read(f"density{name}")[-1] for name in ("", "_dot", "_ddot"))
    )
    assert dense.potential_error(rabi_result.v_ks[-1:], exact, rabi.density[-1:]) < 0.05, "no bond stays reversed"


@pytest.mark.slow
def test_what_is_stored_is_what_was_used(rabi, rabi_result):
    reported = rabi_result.read("diagnostics/density_error")[rabi_result.frames]
    np.testing.assert_allclose(vkshpc.verify(rabi, rabi_result).errors, reported, atol=2e-8)
    assert dense.replay_error(rabi, rabi_result) < 1e-4, "under a solver with steps of its own"


@pytest.mark.slow
def test_a_stream_waits_for_the_frames_that_the_look_ahead_needs(rabi):
    frames, names = [], ("density", "density_dot", "density_ddot")
    with vkshpc.Stream(rabi.axes, [2]) as stream:
        for time, *fields in zip(rabi.time[:171], *map(rabi.read, names), strict=False):
            frames += stream.feed(time, *fields)
        assert 0.4 < time - frames[-1].time < 1, "force balance alone lags by 0.2"
        frames += stream.finish()
    assert [frame.time for frame in frames if not frame.inner] == list(rabi.time[:171])
    assert max(frame.density_error for frame in frames) < 1e-5


@pytest.mark.slow
def test_the_dynamical_step_of_a_beat_matches_the_one_orbital_formula():
    trace = vkshpc.simulate("beat", stop=4)
    result = vkshpc.invert(trace)
    assert vkshpc.verify(trace, result).replay < 1e-7
    for frame in (20, 59):
        fields = (trace.read(f"density{name}")[frame] for name in ("", "_dot", "_ddot"))
        exact, row = dense.one_orbital_potential(*trace.axes, *fields)[0], result.frames[frame]
        assert dense.potential_error(result.v_ks[[row]], exact, trace.density[[frame]]) < 1e-3


@pytest.mark.slow
def test_scattering_keeps_the_phase_across_its_neck():
    trace = vkshpc.simulate("scattering", stop=7)
    assert vkshpc.verify(trace, vkshpc.invert(trace)).replay < 1e-6


@pytest.mark.slow
def test_an_electron_is_transferred():
    trace = vkshpc.simulate("charge_transfer", stop=40)
    (x,) = trace.axes
    assert np.diff(trace.density[[0, -1]] @ (x > 0)) * (x[1] - x[0]) > 0.4
    assert vkshpc.verify(trace, vkshpc.invert(trace)).replay < 1e-5


@pytest.mark.slow
def test_a_long_run_in_2d_stays_accurate_and_cheap():
    well = "0.25 * x^2 + 0.32 * y^2 + 0.6 * exp(-((x - 0.5)^2 + y^2) / 2)"
    model = {
        "grid": box((-8, 8, 31), (-7.5, 7.5, 29)),
        "time": {"stop": 10, "step": 0.04},
        "potential": {"external": f"{well} + 0.1 * sin(0.9 * t) * x + 0.03 * sin(0.6 * t)^2 * x * y"},
        "electrons": {"occupations": [2, 2, 2]},
    }
    result = vkshpc.invert(trace := blind(source := vkshpc.simulate(model)))
    assert error_against(source, result) < 1e-4 and vkshpc.verify(trace, result).replay < 1e-7
    quarters = [part.mean() for part in np.array_split(result.read("diagnostics/iterations")[1:], 4)]
    assert quarters[-1] < 2 * quarters[0]


def test_a_coarse_finite_difference_grid_with_mixed_occupations():
    model = shaken(2, stop=1, occupations=(2, 1.5, 0.5)) | {"grid": box((-6, 6.5, 21), (-5, 5.5, 19), kinetic="fd9")}
    source = vkshpc.simulate(model)
    assert error_against(source, vkshpc.invert(blind(source))) < 1e-5


def _walled(height, stop):
    potential = {"external": f"{height} * step(abs(x) - 4.05) + 0.3 * x * sin(2 * t)"}
    return vkshpc.simulate(
        shaken(stop=stop) | {"grid": box((-6, 6, 61)), "potential": potential, "electrons": {"occupations": [2, 2]}}
    )


@pytest.mark.parametrize("height", [1e3, 1e4])
def test_a_steep_wall_is_followed_in_shorter_steps(height):
    result = vkshpc.invert(blind(source := _walled(height, 0.12)))
    assert "End the grid at the wall" in " ".join(result.warnings) and "noisy" not in " ".join(result.warnings)
    assert error_against(source, result) < 1e-5
    assert np.diff(result.time).max() * height < np.pi


def test_a_wall_that_is_too_steep_for_any_step_gets_advice():
    try:
        result = vkshpc.invert(blind(_walled(1e6, 0.02)))
    except vkshpc.NotFollowedError as error:
        assert "End the grid at the wall" in str(error)
        result = error.result
    assert "End the grid at the wall" in " ".join(result.warnings) and "noisy" not in " ".join(result.warnings)


def test_the_look_ahead_finds_a_known_spline_from_its_densities(team):
    x, knots = np.linspace(-4, 4, 21), np.array([0, 0.03, 0.08, 0.13, 0.17, 0.22, 0.27])
    spline, kinetic, occupations = Spline(knots, Jerks()), dense.kinetic([x]), np.array([2.0, 1.0])
    true = np.array([x**2 / 2, 0 * x, np.sin(x), 0 * x, 9 * x, -20 * np.cos(x), 5 * x, 0 * x, 0 * x, 0 * x])
    start = np.linalg.eigh(kinetic + np.diag(true[0]))[1][:, :2] * np.exp(0.3j * x)[:, None]
    exact = dense.propagate(kinetic, lambda t: spline(np.array([t])) @ true, start.T, knots)[1:]
    aims = np.einsum("j,tjp->tp", occupations, abs(exact) ** 2)
    problem = SimpleNamespace(hamiltonian=hamiltonian_on(team, Grid((x,))), frame_after=lambda time: np.inf)
    window = Window(problem, spline, np.inf, true[:START], 2)
    objective = BondFit(window, occupations, start, aims, np.tile(true[0], (6, 1)), np.full(20, 1e-10), np.zeros(20))
    found = minimised(objective, objective.at(np.zeros((4, 21))), 8).coefficients
    assert dense.potential_error(spline(knots[1:]) @ found, spline(knots[1:]) @ true, aims, level=0.03) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("spoil, bound", [("noise", 5e-2), ("decimals", 1e-2)])
def test_a_noisy_trace_is_fitted_to_its_ends(spoil, bound):
    well = "0.3 * x^2 + 0.004 * x^4 + 0.2 * x * sin(1.3 * t) + 0.4 * sin(t)^2 * exp(-(x - 1)^2)"
    model = {"grid": box((-8, 8, 101)), "time": {"stop": 3, "step": 0.02}, "potential": {"external": well}}
    source = vkshpc.simulate(model | {"electrons": {"occupations": [1, 1, 1], "phase": "0.4 * x"}})
    noise = 1 + 1e-3 * np.random.default_rng(0).normal(size=source.density.shape)
    trace = blind(
        source, derivatives=False, density=source.density * noise if spoil == "noise" else source.density.round(6)
    )
    result = vkshpc.invert(trace)
    assert error_against(source, result) < bound
    assert vkshpc.verify(trace, result).replay == pytest.approx(
        result.read("diagnostics/density_error").max(), rel=0.01
    )
