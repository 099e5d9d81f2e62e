from unittest.mock import Mock

import numpy as np
import pytest

import dense
import vkshpc
from support import blind, box, edit, error_against, shaken
from vkshpc.inversion.balance import step as balance
from vkshpc.inversion.balance.line import LineBalance
from vkshpc.inversion.method import Outcome
from vkshpc.orbitals.magnus import magnus_step


def test_driven_orbitals_replay_under_an_independent_solver(line):
    result = vkshpc.invert(trace := blind(line))
    assert error_against(line, result) < 1e-6
    assert dense.replay_error(trace, result) < 1e-9
    assert result.attributes["status"] == "complete" and not result.warnings
    np.testing.assert_array_equal(result.time[result.frames], line.time)
    assert abs((result.v_ks * result.density).sum(1)).max() < 1e-10, "the stated gauge"
    assert result.resolved[result.density > 1e-6].all() and not result.resolved[result.density < 1e-10].any()
    assert result.read("diagnostics/orthonormality").max() < 1e-12


@pytest.mark.parametrize("solver", ["jacobi", "multigrid"])
@pytest.mark.parametrize("case", ["plane", "space"])
def test_two_and_three_dimensions(request, case, solver):
    source = request.getfixturevalue(case)
    result = vkshpc.invert(trace := blind(source), solver=solver)
    assert error_against(source, result) < 1e-5
    assert vkshpc.verify(trace, result).replay < 1e-8


def test_slight_corrections_spare_propagations_and_lose_nothing(plane, monkeypatch):
    runs, trace = [], blind(plane)
    for slight in (0.0, balance.ENOUGH):
        monkeypatch.setattr(balance, "ENOUGH", slight)
        monkeypatch.setattr("vkshpc.orbitals.orbitals.magnus_step", counted := Mock(wraps=magnus_step))
        runs.append((vkshpc.invert(trace, error_bars=False), counted.call_count))
    (thorough, many), (quick, few) = runs
    assert few < 0.7 * many
    assert dense.potential_error(quick.v_ks, thorough.v_ks, quick.density) < 1e-7
    assert dense.replay_error(trace, quick) < 1e-9


@pytest.mark.parametrize("kinetic", ["fd3", "fd9", "fourier"])
def test_other_kinetic_forms(kinetic):
    source = vkshpc.simulate(shaken(kinetic=kinetic))
    result = vkshpc.invert(trace := blind(source))
    assert error_against(source, result) < 1e-6 and dense.replay_error(trace, result) < 1e-9


def test_the_stepper_is_of_fourth_order_or_better(monkeypatch):
    monkeypatch.setattr(balance, "ROUGHNESS", np.inf)
    monkeypatch.setattr(LineBalance, "step", lambda own, problem: Outcome(*balance.balance_step(problem, own)[:2]))
    model = shaken(stop=1.6, step=0.02) | {"grid": box((-6, 6, 25))}
    model["potential"] = {"external": "x^2 / 2 + 0.5 * x * sin(4 * t)"}
    source = vkshpc.simulate(model)
    errors = [dense.replay_error(source, vkshpc.invert(blind(source, slice(None, None, every)))) for every in (4, 2, 1)]
    assert np.log2(errors[0] / errors[2]) / 2 > 3.8


@pytest.mark.slow
def test_step_control_refines_a_fast_potential():
    model = shaken(stop=0.6, step=0.02) | {"grid": box((-6, 6, 25))}
    model["potential"] = {"external": "x^2 / 2 + x * sin(25 * t)"}
    result = vkshpc.invert(trace := blind(vkshpc.simulate(model)))
    assert len(result.time) > 2 * len(result.frames) and dense.replay_error(trace, result) < 1e-8


def test_a_coarse_grid_whose_k_is_indefinite():
    """The orbitals ring there, and the ringing has nodes."""
    source = vkshpc.simulate(
        shaken(2, stop=0.3, step=0.005, occupations=(2, 2, 2)) | {"grid": box((-6, 6.5, 15), (-5, 5.5, 14))}
    )
    result = vkshpc.invert(trace := blind(source))
    assert error_against(source, result) < 1e-5 and dense.replay_error(trace, result) < 1e-8
    assert vkshpc.spectrum(result, 0.3).inertia["positive"] > 0


def test_uneven_frames_from_any_start(line):
    frames = np.cumsum([0, *np.random.default_rng(0).integers(1, 4, 40)])
    given = {name: line.read(name)[frames] for name in ("density_dot", "density_ddot")}
    trace = vkshpc.Trace(
        line.density[frames],
        line.axes,
        line.time[frames] - 7,
        occupations=[2, 1],
        orbitals=line.read("initial/orbitals"),
        **given,
    )
    result = vkshpc.invert(trace)
    assert dense.potential_error(result.v_ks[result.frames], line.read("v_ext")[frames], trace.density) < 1e-6
    assert dense.replay_error(trace, result) < 1e-8


@pytest.mark.parametrize("frames", [2, 3])
def test_very_short_traces(line, frames):
    assert error_against(line, vkshpc.invert(blind(line, slice(frames)))) < 1e-6


@pytest.fixture(scope="module")
def wavepacket():
    return vkshpc.simulate("wavepacket")


@pytest.mark.slow
def test_wavepacket_through_its_nodes_and_its_parting(wavepacket):
    result = vkshpc.invert(trace := blind(wavepacket))
    assert error_against(wavepacket, result) < 1e-5
    assert vkshpc.verify(trace, result).replay < 1e-8
    assert not result.warnings
    assert "nearly free relative offset" in vkshpc.spectrum(result, np.pi / 2).meaning[0]


@pytest.mark.slow
def test_paper_scheme_on_the_wavepacket(wavepacket):
    result = vkshpc.invert(blind(wavepacket), scheme="paper")
    (x,), frames = result.axes, [400, 800, 1200, 1400]
    assert dense.potential_error(result.v_ks[frames], x**2 / 2, result.density[frames]) < 1e-4
    # The last frame has true nodes, where round-off moves the error tenfold. The error bars must cover it.
    last = dense.honesty(result.v_ks[-1:], result.v_ks_error[-1:], x[None] ** 2 / 2, result.density[-1:])
    assert last["missed"] == 0 and last["unresolved"] < 0.05 and last["typical"] < 1e-3
    c = result.read("initial/orbitals")[0] * np.sqrt(x[1] - x[0])
    assert abs(c.conj() @ (dense.kinetic([x]) @ c + result.v_ks[0] * c)) < 1e-10, "the constant-energy gauge"


def test_paper_scheme_with_many_orbitals_and_its_limit(line):
    trace = blind(line, slice(21))
    assert error_against(line, vkshpc.invert(trace, scheme="paper")) < 1e-4
    limited = vkshpc.invert(trace, scheme="paper", max_change=0.02, stop=0.05)
    assert np.ptp(np.diff(limited.v_ks, axis=0), axis=1).max() < 0.0401


def test_restart_of_one_electron_finds_the_true_potential(wavepacket):
    result = vkshpc.invert(blind(wavepacket), start=1.0, stop=1.2)
    assert 1.0 <= result.time[0] < 1.002 and error_against(wavepacket, result) < 1e-5


@pytest.mark.parametrize("derivatives", [True, False])
def test_a_jump_cannot_be_followed_and_the_frames_before_it_are_kept(line, derivatives):
    density = line.density[:60]
    density[40:] = np.roll(density[40:], 6, axis=1)
    with pytest.raises(vkshpc.NotFollowedError, match=r"t = 0\.(39|4)\d*, near x = .*It jumps there") as caught:
        vkshpc.invert(blind(line, slice(60), derivatives, density=density))
    kept = caught.value.result
    assert kept.time[-1] == line.time[39] and kept.attributes["status"] == "not followed"
    assert error_against(line, kept) < 1e-5


def test_spin_channels_get_their_own_potentials(line):
    model = shaken(occupations=[1])
    model["potential"]["external"] += " + 0.1 * x"
    down, up = vkshpc.simulate(model), blind(line, slice(31))
    trace = vkshpc.Trace(
        {"up": up.density, "down": down.density},
        line.axes,
        down.time,
        occupations={"up": [2, 1], "down": [1]},
        v_ext=lambda x: x**2 / 2,
        interaction="soft-coulomb",
    )
    result, (x,) = vkshpc.invert(trace), line.axes
    assert error_against(line, result.spin("up")) < 1e-5 and error_against(down, result.spin("down")) < 1e-5
    hartree = (up.density[-1] + down.density[-1]) @ (1 / np.hypot(x[:, None] - x, 1)) * (x[1] - x[0])
    for spin in result.spins:
        np.testing.assert_allclose(result.spin(spin).v_hartree[-1], hartree, atol=1e-7)
    assert vkshpc.verify(trace, result).replay < 1e-8
    with pytest.raises(vkshpc.InputError, match="choose a spin channel"):
        result.read("v_ks")


def test_verify_catches_a_spoilt_potential(line, tmp_path):
    vkshpc.invert(trace := blind(line, slice(31)), tmp_path / "result.h5")

    def spoil(file):
        file["v_ks"][10:] += 0.1 * line.axes[0]

    spoilt = vkshpc.Result(edit(tmp_path / "result.h5", spoil))
    found = vkshpc.verify(trace, spoilt)
    assert not found.passed and found.replay == pytest.approx(dense.replay_error(trace, spoilt), rel=1e-4)


def test_a_static_potential_needs_no_solve_after_the_first():
    """The gauge's constant moves with the density. To extrapolate that would amplify the round-off of all else."""
    model = shaken(3, stop=0.45, step=0.003, occupations=(1,))
    model["potential"]["external"] = "r^2 / 2 - 0.5 * exp(-r^2 / 3)"
    model["electrons"] = {"occupations": [1], "orbitals": ["exp(0.4 * i * y - ((x - 0.4)^2 + y^2 + z^2) / 2)"]}
    result = vkshpc.invert(blind(source := vkshpc.simulate(model)), error_bars=False)
    assert result.read("diagnostics/iterations")[10:].sum() < 20 and error_against(source, result) < 1e-6
