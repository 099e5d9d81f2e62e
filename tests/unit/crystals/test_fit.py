"""Model crystals whose v_xc is known, and is no functional of the density."""

import numpy as np
import pytest

import dense
import vkshpc
from bloch import TRICLINIC, Model
from vkshpc.crystals import fit
from vkshpc.workflows import stopping

MODEL = Model(mesh=(3, 3, 3))


def errors(result, exact):
    """The typical one, and the share of the electrons that is over three bars off."""
    return dense.over_the_electrons(result.v_xc[0], result.v_ks_error[0], exact, result.density[0].clip(0))


def traced(model, density, external, **more):
    return vkshpc.Trace.from_cell(density, v_ext=external, **{"interaction": "coulomb"} | model.keywords() | more)


@pytest.fixture(scope="module")
def given():
    return MODEL.interacting(2)


@pytest.fixture(scope="module")
def result(given):
    return vkshpc.invert(traced(MODEL, *given[:2]))


def dense_gaps(potential):
    """Along lines from Gamma to X, to L and to W, and between those."""
    corners = np.array([[0, 0, 0], [0.5, 0, 0.5], [0.5, 0.25, 0.75], [0.5, 0.5, 0.5], [0, 0, 0]])
    points = np.concatenate([np.linspace(a, b, 17) for a, b in zip(corners, corners[1:], strict=False)])
    full, empty = np.array([MODEL.states(potential, k)[0][:2] for k in points]).T
    return (empty - full).min(), empty.min() - full.max()


def test_an_insulator_gives_its_potential_and_its_gaps(given, result):
    error, missed = errors(result, given[2])
    assert error < 1e-3 < 10 * 1e-3 < vkshpc.compare(result, "lda").typical[0] and missed < 0.05 and not result.warnings
    gaps = [result.read(f"gaps/{name}")[0] for name in ("direct", "indirect")]
    np.testing.assert_allclose(gaps, dense_gaps(MODEL.wells(2.5, 0.9)), atol=2e-4)
    np.testing.assert_allclose(np.diff((result.v_hartree[0] - MODEL.hartree(given[0])).ravel()), 0, atol=1e-9)
    assert vkshpc.verify(traced(MODEL, *given[:2]), result) and result.attributes["version"] == 4


def test_independent_electrons_have_no_v_xc():
    potential = MODEL.wells(2.5, 0.9)
    result = vkshpc.invert(traced(MODEL, MODEL.density(potential, 2), potential, interaction="none"))
    assert abs(result.v_xc).max() < 1e-5 and result.v_ks_error.max() < 1e-3


def test_the_whole_potential_is_found_from_the_density_alone(given):
    result = vkshpc.invert(vkshpc.Trace.from_cell(given[0], **MODEL.keywords()))
    error, missed = dense.over_the_electrons(result.v_ks[0], result.v_ks_error[0], MODEL.wells(2.5, 0.9), given[0])
    assert error < 0.01 and missed < 0.05 and "v_xc" not in result


@pytest.mark.slow
def test_a_metal_in_a_left_handed_cell_without_symmetry():
    model = Model(TRICLINIC, ((0, 0, 0), (0.4, 0.3, 0.5), (0.1, 0.6, 0.2)), (12, 13, 14), 5, smearing=0.03)
    density, external, exact = model.interacting(5, 1.5)
    error, missed = errors(result := vkshpc.invert(trace := traced(model, density, external)), exact)
    assert error < 3e-3 and missed < 0.05 and "gaps/direct" not in result and vkshpc.verify(trace, result)
    assert result.read("crystal/weights") @ result.read("bands/occupations").sum(1) == pytest.approx(5)


def test_each_spin_of_a_metal_gets_its_own_potential():
    model = Model(smearing=0.05)
    potentials = {"up": model.wells(1.6, 0.9), "down": model.wells(1.5, 0.9)}
    densities = {spin: model.density(potentials[spin], count, 1) for spin, count in (("up", 1.3), ("down", 0.7))}
    result = vkshpc.invert(traced(model, densities, model.wells(1.55, 0.9), interaction="none"))
    for spin, sign in (("up", 1), ("down", -1)):
        assert errors(result.spin(spin), sign * model.wells(0.05, 0.9))[0] < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_stated_noise_is_not_fitted_and_is_in_the_bars(given, smooth):
    """Smooth noise has the same size at each point, and so more of it in the long waves."""
    (density, external, exact), random, scores = given, np.random.default_rng(1), []
    error, true = 3e-3 * np.sqrt(density * density.max()), dense_gaps(MODEL.wells(2.5, 0.9))[1]
    blur = np.exp(-smooth * ((MODEL.miller @ MODEL.reciprocal) ** 2).sum(-1) / 20)
    for _ in range(6):
        noise = np.fft.ifftn(np.fft.fftn(random.normal(size=density.shape)) * blur).real / np.sqrt(np.mean(blur**2))
        noisy = (density + error * noise) * density.sum() / (density + error * noise).sum()
        result = vkshpc.invert(trace := traced(MODEL, noisy, external, error=error))
        typical, missed = errors(result, exact)
        assert typical < vkshpc.compare(result, "lda").typical[0] / 2 and missed < 0.05 and not result.warnings
        scores.append((result.read("gaps/indirect")[0] - true) / result.read("gaps/indirect")[1])
    assert 0.2 < np.sqrt(np.mean(np.square(scores))) < 2 and vkshpc.verify(trace, result)


@pytest.mark.parametrize("wrong", [{"kpoints": (1, 1, 1)}, {"cutoff": 6.0}, {"smearing": 0.2}])
def test_a_wrong_hamiltonian_is_named_and_fails(given, wrong):
    result = vkshpc.invert(trace := traced(MODEL, *given[:2], **wrong))
    assert all(word in result.warnings[0] for word in ("misses", "mesh", "cutoff", "smearing"))
    assert not vkshpc.verify(trace, result)


def test_verify_sees_a_changed_potential(given, result, tmp_path):
    import h5py

    result.save(path := tmp_path / "result.h5")
    with h5py.File(path, "r+") as file:
        file["v_ks"][0] += MODEL.wells(0.01, 0.9)
    assert "density is off" in vkshpc.verify(traced(MODEL, *given[:2]), path).failures[0]


def test_the_shortest_waves_can_be_left_to_the_prior(given, monkeypatch):
    monkeypatch.setattr(fit, "MOST_STARS", 10)
    error, missed = errors(vkshpc.invert(traced(MODEL, *given[:2])), given[2])
    assert error < 3e-3 and missed < 0.05


def test_a_stopped_fit_resumes(given, result, tmp_path, monkeypatch):
    trace, path, mixed = traced(MODEL, *given[:2]), tmp_path / "result.h5", fit.Fit._mixed
    with monkeypatch.context() as patch:
        patch.setattr(stopping, "GRACE", -1)
        patch.setattr(fit.Fit, "_mixed", lambda *given: patch.setattr(stopping, "_signals", [15]) or mixed(*given))
        with pytest.raises(vkshpc.Interrupted, match="after a checkpoint"):
            vkshpc.invert(trace, path)
    resumed = vkshpc.invert(trace, path, resume=True)
    assert errors(resumed, result.v_xc[0])[0] < 5e-4
    np.testing.assert_array_equal(vkshpc.invert(trace, path, resume=True).v_xc, resumed.v_xc)


def test_functionals_on_a_skewed_cell(result):
    def exchange(state):
        assert np.allclose(state.cell, MODEL.cell) and np.allclose(
            state.hartree(state.density), result.v_hartree[0], atol=1e-4
        )
        return -np.cbrt(3 / np.pi * state.density)

    np.testing.assert_allclose(vkshpc.compare(result, exchange).v_xc, vkshpc.compare(result, "lda_x").v_xc, atol=1e-9)
    with pytest.raises(vkshpc.InputError, match="a crystal takes"):
        vkshpc.compare(result, "exact-exchange")


@pytest.mark.parametrize(
    "keywords, words",
    [
        ({"method": "window"}, "only at rest"),
        ({"gauge": "asymptotic"}, "finite system"),
        ({"interaction": "soft-coulomb"}, "coulomb"),
    ],
)
def test_what_a_crystal_cannot_do_is_refused(given, keywords, words):
    with pytest.raises(vkshpc.InputError, match=words):
        vkshpc.invert(traced(MODEL, *given[:2]), **keywords)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"cell": np.ones((3, 3))}, "span a volume"),
        ({"cell": 1.1 * MODEL.cell}, "holds 2.662 electrons"),
        ({"kpoints": (2, 2)}, "three whole numbers"),
        ({"kshift": (0.5, 0, 0)}, "0 or 1"),
        ({"smearing": -1}, "smearing"),
        ({"cutoff": 100.0}, "holds waves only up to"),
        ({"error": np.ones((12, 12, 12))}, "standard error"),
        ({"error": np.ones(3)}, "shape"),
        ({"density": np.ones((2, 12, 12, 12))}, "vector potential"),
    ],
)
def test_bad_arguments_are_named(given, change, words):
    with pytest.raises(vkshpc.InputError, match=words):
        vkshpc.Trace.from_cell(**{"density": given[0]} | MODEL.keywords() | change)
