"""The choice of the method, and what all methods promise."""

import json

import numpy as np
import pytest

import dense
import vkshpc
from support import blind, error_against, pulsed, shaken, thinned
from vkshpc.inversion.balance import step as balance
from vkshpc.inversion.run import Inversion


def history(result, prefix=""):
    return json.loads(result.attributes["method_reasons"])[prefix]


@pytest.fixture(scope="module")
def resting():
    return vkshpc.simulate(shaken(stop=0) | {"electrons": {"occupations": [2, 2]}})


@pytest.fixture(scope="module")
def well():
    return vkshpc.simulate(pulsed(stop=3))


@pytest.fixture(scope="module")
def near_node():
    """An electron that is torn in two. The look-ahead has the run from about t = 5."""
    return vkshpc.simulate("rabi", stop=9)


def test_the_result_says_which_method_was_chosen_and_why(line, well, resting):
    cases = {
        ("force-balance", "the trace has exact n' and n''"): blind(line, slice(6)),
        ("force-balance", "n'' can be had from the frames"): blind(line, slice(16), derivatives=False),
        ("window", "the frames are too far apart to give n''"): thinned(vkshpc.simulate(pulsed(stop=7)), 10),
        ("static", "the trace is one frame at rest"): blind(resting, orbitals=False),
    }
    for (name, reason), trace in cases.items():
        result = vkshpc.invert(trace, error_bars=False)
        assert result.attributes["method"] == name and history(result) == [[name, reason]]


@pytest.mark.parametrize("method, bound", [("force-balance", 1e-6), ("window", 1e-3), ("paper", 1e-3)])
def test_each_method_can_be_forced_on_the_same_trace(line, method, bound):
    result = vkshpc.invert(blind(line, slice(41)), method=method)
    assert history(result) == [[method, "it was asked for"]] and error_against(line, result) < bound
    assert result.read("diagnostics/window")[1:].all() == (method == "window")


@pytest.mark.parametrize("method", ["static", "force-balance"])
def test_a_frame_at_rest_has_two_methods(resting, method):
    result = vkshpc.invert(blind(resting), method=method)
    assert result.attributes["method"] == method and error_against(resting, result) < 1e-6


def test_the_summary_names_the_method(command, trace_file, tmp_path):
    said = command("invert", trace_file, "-o", tmp_path / "a.h5", "--stop", 0.05).err
    assert "method: force-balance, since the trace has exact n' and n''" in said
    said = command("invert", trace_file, "-o", tmp_path / "b.h5", "--method", "window", "--error-bars", "off").err
    assert "method: window, since it was asked for" in said


def test_a_method_that_cannot_serve_says_why(line, resting):
    x = np.linspace(-6, 6, 32, endpoint=False)
    density = np.exp(-(x**2)) / np.sqrt(np.pi)
    waves = vkshpc.Trace([density] * 9, [x], np.arange(9) / 10, occupations=[1], kinetic="fourier", cutoff=8)
    for trace, method, reason in (
        (line, "static", "it takes one frame"),
        (resting, "window", "it needs more than one frame"),
        (waves, "force-balance", "under a cutoff"),
        (waves, "paper", "cutoff"),
    ):
        with pytest.raises(vkshpc.InputError, match=f"cannot serve: .*{reason}"):
            vkshpc.invert(trace, method=method)


@pytest.mark.parametrize(
    "keywords, words", [({"method": "windows"}, "window"), ({"scheme": "paper", "method": "window"}, "paper")]
)
def test_a_wrong_name_is_refused(line, keywords, words):
    with pytest.raises(vkshpc.InputError, match=words):
        vkshpc.invert(line, **keywords)


def test_a_hand_over_is_recorded_and_survives_a_resume_but_a_forced_method_keeps_the_run(monkeypatch, tmp_path):
    source, path = vkshpc.simulate(pulsed(2, stop=0.5)), tmp_path / "result.h5"
    monkeypatch.setattr(balance, "STEP_ITERATIONS", 0)
    vkshpc.invert(trace := blind(source), path, stop=0.2, error_bars=False)
    result = vkshpc.invert(trace, path, resume=True, error_bars=False)
    (first, _), (second, reason) = history(result)
    assert (first, second) == ("force-balance", "window") and "too many iterations" in reason
    assert result.attributes["method"] == "force-balance, window" and error_against(source, result) < 1e-2
    assert vkshpc.invert(trace, stop=0.1, method="force-balance").attributes["method"] == "force-balance"


def test_a_run_resumes_only_by_the_method_that_began_it(line, tmp_path):
    trace, path = blind(line, slice(61)), tmp_path / "result.h5"
    vkshpc.invert(trace, path, stop=0.2, method="window")
    with pytest.raises(vkshpc.InputError, match="method"):
        vkshpc.invert(trace, path, resume=True)
    result = vkshpc.invert(trace, path, resume=True, method="window")
    assert history(result) == [["window", "it was asked for"]] and error_against(line, result) < 1e-3


def test_a_stream_takes_a_method(line):
    frames, names = [], ("density", "density_dot", "density_ddot")
    with vkshpc.Stream(line.axes, [2, 1], orbitals=line.read("initial/orbitals"), method="window") as stream:
        for time, *fields in zip(line.time[:41], *map(line.read, names), strict=False):
            frames += stream.feed(time, *fields)
        assert not frames, "force balance would have answered by now"
        frames = [frame for frame in stream.finish() if not frame.inner]
    found = np.array([frame.v_ks for frame in frames])
    assert dense.potential_error(found, line.read("v_ext")[:41], line.density[:41]) < 1e-3


def check_steps_change_nothing(monkeypatch, trace, **keywords):
    """A run with error bars, in which each step is also taken once in vain, must equal a plain one to the last bit."""
    plain, advance, kinds = vkshpc.invert(trace, error_bars=False, **keywords), Inversion.advance, set()

    def twice(self):
        dropped = self.state.step(self.problem).state
        kinds.add((dropped.name, getattr(dropped, "plan", None) is not None))
        return advance(self)

    monkeypatch.setattr(Inversion, "advance", twice)
    np.testing.assert_array_equal(vkshpc.invert(trace, **keywords).v_ks, plain.v_ks)
    return kinds


@pytest.mark.parametrize("method", ["force-balance", "window", "paper"])
@pytest.mark.parametrize("case", ["line", "plane"])
def test_a_step_changes_nothing_but_its_result(monkeypatch, request, case, method):
    trace = blind(request.getfixturevalue(case), slice(4 if method == "paper" else 12))
    assert {name for name, _ in check_steps_change_nothing(monkeypatch, trace, method=method)} == {method}


@pytest.mark.slow
def test_nor_does_a_step_of_the_look_ahead(monkeypatch, near_node):
    assert ("force-balance", True) in check_steps_change_nothing(monkeypatch, blind(near_node))


@pytest.mark.slow
def test_the_look_ahead_resumes_with_its_plan(near_node, tmp_path):
    trace, path, planned = blind(near_node), tmp_path / "result.h5", 0
    for stop in (8.2, 8.45, 8.7):
        planned += "restart/plan/spline" in vkshpc.invert(trace, path, stop=stop, resume=True)
    result = vkshpc.invert(trace, path, resume=True)
    assert planned and vkshpc.verify(trace, result).replay < 1e-5
