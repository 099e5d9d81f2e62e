import logging

import numpy as np
import pytest
from scipy.linalg import expm

import dense
import vkshpc
from support import blind, box, edit, error_against, honesty_against

WALLS = "0.5 * max(abs(x) - 6, 0)^2 / 16"


def ionised(stop, **changes):
    external = "-1 / sqrt(x^2 + 1) + 0.15 * x * exp(-x^2 / 30) * sin(pi * t / 12)^2 * sin(0.9 * t)"
    return {
        "grid": box((-10, 10, 61), kinetic="fd9"),
        "time": {"stop": stop, "step": 0.05},
        "potential": {"external": external, "absorber": WALLS} | changes,
        "electrons": {"occupations": [2]},
    }


@pytest.fixture(scope="module")
def source():
    return vkshpc.simulate(ionised(12))


def test_a_model_is_the_exponential_of_its_matrix():
    model = ionised(3, external="-1 / sqrt(x^2 + 1)", absorber="0.02 * x^2")
    trace = vkshpc.simulate(model | {"electrons": {"occupations": [2, 1], "phase": "0.7 * x"}})
    (x,) = trace.axes
    generator = -1j * (dense.kinetic([x], "fd9") - np.diag(1 / np.sqrt(x**2 + 1) + 0.02j * x**2))
    orbitals = trace.read("initial/orbitals") @ expm(3 * generator)
    rates = 2 * (orbitals.conj() * (orbitals @ generator)).real
    np.testing.assert_allclose(trace.density[-1], [2, 1] @ abs(orbitals) ** 2, atol=1e-12)
    np.testing.assert_allclose(trace.read("density_dot")[-1], [2, 1] @ rates, atol=1e-11)
    assert trace.attributes["version"] == 3 and trace.density[-1].sum() < 0.7 * trace.density[0].sum()


@pytest.mark.parametrize("every, bound", [pytest.param(1, 5e-3, marks=pytest.mark.slow), (5, 5e-3)])
def test_the_potential_is_found_under_an_absorber(source, every, bound):
    trace = blind(source, slice(None, None, every), False, False, absorber=WALLS)
    result = vkshpc.invert(trace)
    found = honesty_against(source, result)
    assert (
        found["potential"] < bound
        and found["missed"] <= 0.02
        and source.density[-1].sum() < 0.999 * source.density[0].sum()
    )
    assert result.attributes["version"] == 3 and not any("particle" in text for text in result.warnings)
    verdict = vkshpc.verify(trace, result)
    assert verdict.passed and verdict.replay < 1e-5
    with pytest.raises(vkshpc.InputError, match="absorber: is not that of"):
        vkshpc.verify(blind(source, slice(None, None, every), False, False), result)


def test_force_balance_takes_an_absorber_in_2d():
    model = ionised(0.3, external="0.4 * x^2 + 0.5 * y^2 + 0.3 * t * exp(-r^2)", absorber="0.01 * r^2")
    source = vkshpc.simulate(
        model | {"grid": box((-6, 6, 25), (-5, 5.5, 22), kinetic="fd9"), "electrons": {"occupations": [2, 2]}}
    )
    result = vkshpc.invert(blind(source, absorber=source.read("absorber")))
    assert error_against(source, result) < 1e-5 and not result.read("diagnostics/window").any()


@pytest.mark.slow
def test_a_loss_without_an_absorber_spares_the_times_before_it():
    source = vkshpc.simulate(
        ionised(30, absorber="0.5 * max(abs(x) - 12, 0)^2 / 16") | {"grid": box((-17, 17, 103), kinetic="fd9")}
    )
    with pytest.raises(vkshpc.NotFollowedError, match="state it with absorber") as raised:
        vkshpc.invert(blind(source, derivatives=False, orbitals=False))
    result, early = raised.value.result, source.time < 6
    own = result.frames[: early.sum()]
    found = dense.honesty(result.v_ks[own], result.v_ks_error[own], source.read("v_ext")[early], source.density[early])
    assert found["potential"] < 1e-3 and found["unresolved"] < 1e-3 and result.time[-1] > 10
    assert any("--absorber" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_stream_takes_an_absorber_and_names_a_loss(source, caplog):
    for walls in (WALLS, None):
        with caplog.at_level(logging.WARNING), vkshpc.Stream(source.axes, [2], kinetic="fd9", absorber=walls) as stream:
            frames = [
                frame for given in zip(source.time[:60], source.density, strict=False) for frame in stream.feed(*given)
            ]
            frames += stream.finish()
        assert ("--absorber" in caplog.text) == (walls is None) and frames[-1].time == source.time[59]


@pytest.mark.parametrize("given", ["formula", "file"])
def test_import_keeps_what_an_absorber_took(source, imported, tmp_path, given):
    np.savez(tmp_path / "n.npz", density=source.density * 1.01, time=source.time, x=source.axes[0])
    np.save(tmp_path / "w.npy", source.read("absorber"))
    walls = WALLS if given == "formula" else tmp_path / "w.npy"
    trace = imported(tmp_path / "n.npz", "--absorber", walls, "--occupations", 2, "--renormalise")
    np.testing.assert_allclose(trace.density, source.density, rtol=1e-10)
    np.testing.assert_allclose(trace.read("absorber"), source.read("absorber"), atol=1e-14)
    assert trace.attributes["version"] == 3 and not trace.attributes["particle_loss"]


@pytest.mark.parametrize("walls, message", [("-x^2", "W >= 0"), ("t * x^2", "not depend on the time")])
def test_a_bad_absorber_is_refused_everywhere(source, refused, tmp_path, walls, message):
    np.save(tmp_path / "n.npy", source.density[:3])
    assert message in refused(tmp_path / "n.npy", "--dt", 0.05, "--spacing", 1 / 3, f"--absorber={walls}")
    with pytest.raises(vkshpc.InputError, match=message):
        vkshpc.invert(blind(source, slice(9), absorber=walls))
    with pytest.raises(vkshpc.InputError, match=message):
        vkshpc.simulate(ionised(1, absorber=walls))


def test_what_cannot_absorb_is_refused(source, tmp_path):
    with pytest.raises(vkshpc.InputError, match="paper's scheme has none"):
        vkshpc.invert(source, scheme="paper")
    with pytest.raises(vkshpc.InputError, match="absorber has taken"):
        vkshpc.invert(source, start=11)
    with pytest.raises(vkshpc.InputError, match="electrons that do not interact"):
        vkshpc.simulate(ionised(1) | {"electrons": {"spin": "singlet"}, "interaction": {}})
    blind(source, slice(9)).save(path := tmp_path / "trace.h5")
    with pytest.raises(vkshpc.InputError, match="absorber.*shape"):
        vkshpc.invert(edit(path, lambda file: file.create_dataset("absorber", data=np.ones(3))))
