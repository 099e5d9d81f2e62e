"""The general solver: its Jacobian, its prior, and runs on frames that are far apart."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import dense
import vkshpc
from samples import PlaneWaveModel
from support import blind, error_against, honesty_against, pulsed, six_digits, thinned
from vkshpc.inversion.balance import step as balance
from vkshpc.inversion.choice import METHODS, choose
from vkshpc.inversion.data.density import Target
from vkshpc.inversion.data.known import Known
from vkshpc.inversion.ground_state.newton import Iterate
from vkshpc.inversion.initial.start import Start
from vkshpc.inversion.problem import Problem
from vkshpc.inversion.settings import Settings
from vkshpc.inversion.window.frames import FrameWindow, Opening
from vkshpc.inversion.window.spline import START, Matern, Spline
from vkshpc.inversion.window.waves import FieldPrior, Waves, quadratics
from vkshpc.readers.survey import survey
from vkshpc.readers.trace import OpenTrace


def started(team, trace):
    opened = OpenTrace(team, trace._current())
    (channel,), (quality,) = opened.channels, survey(opened).qualities
    target = Target(opened.hamiltonian, channel, quality)
    problem = Problem(opened.hamiltonian, target, Known(opened.hamiltonian.space, [target], None), Settings())
    return problem, choose(METHODS, problem, 0.0).method.begin(problem, Start(0, channel.orbitals(), Iterate()))[
        0
    ].state


@pytest.fixture(params=["line", "plane", "absorber and projector", "plane waves"])
def window(request, team):
    """With every kind of unknown: the first phase and amplitude, the spline's start, and its innovations."""
    if request.param == "plane waves":
        problem, state = started(team, PlaneWaveModel((30,), 8.0, 16.0, [2, 2]).trace(times := 0.02 * np.arange(16)))
        return FrameWindow(
            problem,
            state,
            Waves(problem.space),
            times[[0, 4, 7, 11, 15]],
            state.potentials[:0],
            1,
            Opening(True, 1.0, 0.5),
        )
    source = request.getfixturevalue("plane" if request.param == "plane" else "line")
    x, terms = source.axes[0], {}
    problem, state = started(team, blind(source, slice(16)))
    if request.param.startswith("absorber"):
        terms = {"absorber": 0.05 * x**2, "projectors": np.exp(-(x**2))[None], "strengths": [[0.7]]}
        opened = OpenTrace(team, blind(source, slice(16), **terms)._current())
        survey(opened)
        target = Target(opened.hamiltonian, opened.channels[0], problem.target.quality)
        problem = Problem(opened.hamiltonian, target, Known(opened.hamiltonian.space, [target], None), Settings())
        state = replace(
            state, orbitals=type(state.orbitals)(opened.hamiltonian, state.orbitals.ungrouped(), state.occupations)
        )
    return FrameWindow(
        problem,
        state,
        Waves(problem.space),
        source.time[[0, 4, 7, 11, 15]],
        state.potentials[:0],
        1,
        Opening(True, 1.0, 0.5),
    )


def smooth_fields(window, seed):
    waves = window.waves
    return waves.scaled(
        np.random.default_rng(seed).normal(size=(window.size, *waves.energies.shape)), waves.stiffness**-0.5
    )


def test_the_adjoint_is_the_transpose_of_the_tangent(window):
    point, change = window.at(0.1 * smooth_fields(window, 0)), smooth_fields(window, 1)
    weights = point(smooth_fields(window, 2))
    image = point(change)
    scale = np.linalg.norm(weights) * np.linalg.norm(image)
    assert abs(np.vdot(weights, image) - np.vdot(point.adjoint(weights), change)) < 1e-5 * scale


@pytest.mark.parametrize("unknown", [0, 1, 2, -1])
def test_the_tangent_is_the_derivative_of_the_propagation(window, unknown):
    at, change = (
        0.1 * smooth_fields(window, 0),
        smooth_fields(window, 1)
        * np.eye(window.size)[unknown].reshape(-1, *[1] * window.problem.hamiltonian.space.dimension),
    )
    difference = (window.at(at + 1e-3 * change).densities - window.at(at - 1e-3 * change).densities) / 2e-3
    # Under a cutoff the trapezoid rule has no end correction, which shows in an interval of a few steps.
    bound = 0.1 if not window.problem.hamiltonian.basis.complete and unknown == -1 else 2e-2
    assert np.linalg.norm(window.at(at)(change) - difference) < bound * np.linalg.norm(difference)


def test_a_path_that_does_not_fit_is_found_again_from_a_few_times(window, monkeypatch):
    at, change = 0.1 * smooth_fields(window, 0), smooth_fields(window, 1)
    whole = window.at(at)
    monkeypatch.setattr(window.problem.hamiltonian.team, "has_memory", lambda size: False)
    state, knots = window._state, window.spline.knots
    thin = FrameWindow(
        window.problem, state, Waves(window.problem.space), knots, state.potentials[:0], 1, Opening(True, 1.0, 0.5)
    ).at(at)
    assert len(thin._tangent._held) <= len(whole._tangent._held) / 2
    image, scale = thin(change), np.linalg.norm(whole(change))
    assert np.linalg.norm(image - whole(change)) < 2e-2 * scale
    assert abs(np.vdot(image, image) - np.vdot(thin.adjoint(image), change)) < 1e-5 * scale**2


def test_the_matrix_on_a_line_is_the_tangent(team, line):
    problem, state = started(team, blind(line, slice(16)))
    window = FrameWindow(
        problem, state, Waves(problem.space), line.time[:16:3], state.potentials[:0], 2, Opening(False, 1.0, 1.0)
    )
    point, change = window.at(np.zeros((window.size, 59))), smooth_fields(window, 0)
    image = point(change).ravel()
    found = [np.tensordot(change[: len(block)], block) for block in point.matrix(slice(None))]
    np.testing.assert_allclose(np.ravel(found), image, atol=1e-4 * abs(image).max())


def test_the_splines_have_the_matern_covariance():
    def exact(lag):
        return quad(lambda w: np.cos(w * lag) / (1 + w * w) ** 4, 0, 200, limit=500)[0] * 32 / (5 * np.pi)

    splines = Spline(np.cumsum(np.append(0, np.random.default_rng(0).uniform(0.02, 0.1, 100))), Matern(1.0))
    rows = splines(times := np.array([0, 0.7, 2.0, 5.0]))
    rows[:, :START] = rows[:, :START] @ splines.prior.root
    np.testing.assert_allclose(rows @ rows.T, np.vectorize(exact)(times - times[:, None]), atol=0.03)


def test_a_spline_goes_on_unchanged_from_a_later_knot():
    knots, times = np.array([0, 0.2, 0.5, 0.6, 1.0, 1.3]), np.linspace(0.5, 1.3, 9)
    whole, later = Spline(knots, Matern(0.8)), Spline(knots[2:], Matern(0.8))
    np.testing.assert_allclose(later(times) @ whole.from_knot(2), whole(times), atol=1e-13)
    np.testing.assert_allclose(later(times) @ later.prior.constant(knots[2:]), 1)


def test_the_prior_is_the_inverse_of_a_field_plus_quadratics(team, line):
    problem, state = started(team, blind(line, slice(16)))
    waves, polynomials = Waves(problem.space), quadratics(problem.hamiltonian.space, state.density)
    covariance = waves.scaled(np.eye(59), 1 / waves.stiffness)
    assert covariance.diagonal().mean() == pytest.approx(1)
    product = FieldPrior(waves, polynomials, 3.0)(covariance + 9 * polynomials.T @ polynomials)
    np.testing.assert_allclose(product, np.eye(59), atol=1e-5)


@pytest.fixture(scope="module")
def well():
    return vkshpc.simulate(pulsed(stop=7))


@pytest.mark.parametrize("every, replay, potential", [(5, 1e-5, 1e-3), (10, 1e-4, 3e-2)])
def test_frames_that_are_far_apart(well, every, replay, potential):
    result = vkshpc.invert(trace := thinned(well, every))
    found = honesty_against(well, result)
    assert result.read("diagnostics/window").all() and dense.replay_error(trace, result) < replay
    assert found["potential"] < potential and found["missed"] <= 0.02 and found["unresolved"] < 1e-3


@pytest.mark.parametrize("kick", [0.05, 0.6])
def test_the_first_window_finds_a_kick(kick):
    source = vkshpc.simulate(pulsed(stop=4, phase=f"{kick} * x"))
    result = vkshpc.invert(thinned(source, 8))
    assert honesty_against(source, result)["potential"] < 5e-3 and not any("noisy" in text for text in result.warnings)
    overlaps = result.read("initial/orbitals").conj() @ source.read("initial/orbitals").T * 0.3
    np.testing.assert_allclose(abs(overlaps), np.eye(2), atol=1e-4)


@pytest.mark.slow
def test_a_potential_that_is_switched_on_at_the_start():
    model = pulsed(stop=4)
    model["potential"] = {"initial": "0.2 * x^2", "external": "0.2 * x^2 + 0.2 * cos(t) * exp(-(x - 0.5)^2)"}
    source = vkshpc.simulate(model)
    found = honesty_against(source, vkshpc.invert(blind(source, slice(None, None, 5), False, False)))
    assert found["potential"] < 3e-3 and found["missed"] <= 0.02


def test_uneven_frames(well):
    frames = np.cumsum(np.append(0, np.random.default_rng(0).integers(3, 8, 20)))
    result = vkshpc.invert(blind(well, frames, False, False))
    exact = well.read("v_ext")[frames]
    assert dense.potential_error(result.v_ks[result.frames], exact, well.density[frames]) < 2e-2


@pytest.mark.slow
def test_a_resumed_fit_is_the_uninterrupted_one(well, tmp_path):
    whole = vkshpc.invert(trace := thinned(well, 10))
    vkshpc.invert(trace, tmp_path / "result.h5", stop=1.5)
    resumed = vkshpc.invert(trace, tmp_path / "result.h5", resume=True)
    assert dense.potential_error(resumed.v_ks, whole.v_ks, whole.density) < 1e-5
    np.testing.assert_allclose(resumed.v_ks_error[whole.resolved], whole.v_ks_error[whole.resolved], rtol=0.1)


@pytest.mark.slow
def test_a_stream_is_fitted_as_a_trace_is(well):
    whole, frames = vkshpc.invert(blind(well, slice(None, None, 2), False, False, shots=10**12)), []
    with vkshpc.Stream(well.axes, [2, 2], kinetic="fd9", shots=10**12) as stream:
        for time, density in zip(well.time[::2], well.density[::2], strict=True):
            frames += stream.feed(time, density)
        assert frames, "it does not wait for the end"
        frames += stream.finish()
    assert dense.potential_error(np.array([frame.v_ks for frame in frames]), whole.v_ks, whole.density) < 1e-4


def test_two_spins():
    sources = {
        spin: vkshpc.simulate(pulsed(stop=3, occupations=[1] * count)) for spin, count in (("up", 2), ("down", 1))
    }
    densities = {spin: source.density[::6] for spin, source in sources.items()}
    up, occupations = sources["up"], {"up": [1, 1], "down": [1]}
    result = vkshpc.invert(vkshpc.Trace(densities, up.axes, up.time[::6], occupations=occupations, kinetic="fd9"))
    for spin, source in sources.items():
        assert result.spin(spin).read("diagnostics/window").all() and error_against(source, result.spin(spin)) < 3e-2


@pytest.fixture(scope="module")
def dot():
    return vkshpc.simulate(pulsed(2, stop=4))


@pytest.mark.slow
def test_frames_that_are_far_apart_in_2d(dot):
    result = vkshpc.invert(trace := thinned(dot, 8))
    found = honesty_against(dot, result)
    assert result.read("diagnostics/window").all() and vkshpc.verify(trace, result).replay < 1e-5
    assert found["potential"] < 1e-2 and found["missed"] <= 0.02 and found["unresolved"] < 1e-2


@pytest.mark.slow
def test_a_noisy_line_goes_back_to_force_balance_at_a_near_node():
    source = vkshpc.simulate("rabi", stop=19)
    result = vkshpc.invert(
        trace := blind(source, derivatives=False, orbitals=False, density=six_digits(source.density))
    )
    fitted = result.read("diagnostics/window")
    assert fitted[0] and not fitted[-1] and vkshpc.verify(trace, result).replay < 1e-4


def test_force_balance_hands_over_when_it_gets_dear(plane, monkeypatch):
    monkeypatch.setattr(balance, "STEP_ITERATIONS", 1)
    result = vkshpc.invert(trace := blind(plane))
    assert result.read("diagnostics/window")[-1] and vkshpc.verify(trace, result).replay < 1e-5
    assert honesty_against(plane, result)["missed"] <= 0.02


@pytest.mark.slow
def test_memory_does_not_grow_with_the_frames(tmp_path):
    source, peaks = vkshpc.simulate(pulsed() | {"time": {"stop": 12, "step": 0.25}}), []
    blind(source, derivatives=False).save(tmp_path / "trace.h5")
    for stop in (2, 2, 9):
        tracemalloc.start()
        vkshpc.invert(tmp_path / "trace.h5", tmp_path / "result.h5", stop=stop, overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
