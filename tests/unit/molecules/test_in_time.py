"""Moving wave functions, against exact potentials, a control whose answer is zero, and the density itself."""

import numpy as np
import pytest

import helium
import vkshpc
from atoms import H2, PULSE, around, missed, molecule, on_axis, solved, typical
from vkshpc.molecules import window

pytest.importorskip("pyscf")


def beat_errors(atoms, protons, basis, **more):
    """At the phases pi / 4 to pi of the 1s2 + 1s2s beat, away from its near-node. The frames are that far apart."""
    first, second = (vkshpc.simulate(molecule(atoms, basis, state=([k], [1]), **more)) for k in (0, 1))
    period = 2 * np.pi / (second.attributes["initial_energy"] - first.attributes["initial_energy"])
    result = solved(atoms, basis, stop=period / 2, step=period / 8, state=([0, 1], [3, 1]), **more)
    v_xc, bars = (result.at(name, on_axis(helium.RADII)) for name in ("v_xc", "v_ks_error"))
    for frame in range(1, 5):
        weights, exact = helium.exact(protons, 0.1, frame * np.pi / 4)
        errors = v_xc[frame] - exact
        yield typical(errors, weights), np.average(bars[frame], weights=weights), missed(errors, bars[frame], weights)


def test_the_reference_has_heliums_energies():
    np.testing.assert_allclose(helium.densities(2)[0], [-2.903724, -2.145974], atol=5e-5)


@pytest.mark.slow
def test_heliums_beat():
    error, bar, share = np.max([*beat_errors("He", 2, "aug-cc-pvtz", diffuse=1)], 0)
    assert error < 0.008 and bar < 0.02 and share < 0.05


@pytest.mark.slow
def test_the_beat_of_an_ion_from_a_basis_in_a_file(tmp_path):
    ladders = {"S": 0.03 * 2.4 ** np.arange(12), "P": [0.6, 2.2, 8], "D": [2, 8]}
    (path := tmp_path / "basis.nw").write_text(
        "".join(f"Li {kind}\n {each} 1.0\n" for kind in ladders for each in ladders[kind])
    )
    error, bar, share = np.max([*beat_errors("Li", 3, str(path), charge=1)], 0)
    assert error < 0.012 and bar < 0.04 and share < 0.05


@pytest.mark.slow
def test_the_bars_show_a_basis_that_lacks_the_excited_state():
    errors, _, shares = np.transpose([*beat_errors("He", 2, "cc-pvtz")])
    assert errors.min() > 0.01 and shares.max() < 0.05


@pytest.fixture(scope="module")
def driven():
    return vkshpc.simulate(molecule(H2, "6-31g**", stop=3, field=PULSE))


@pytest.fixture(scope="module")
def driven_result(driven):
    return vkshpc.invert(driven)


def test_hartree_fock_has_no_correlation_where_full_ci_has(driven_result):
    control, (points, weights) = solved(H2, "6-31g**", "hf", stop=3, field=PULSE), around((-0.7, 0.7))
    n = weights * control.at("density", points, 3)[0]
    changes = [typical(np.diff(each.at("v_c", points, [0, 3]), axis=0)[0], n) for each in (control, driven_result)]
    assert (
        changes[0] < 1e-6 and changes[1] > 1e-3 and abs(np.average(control.at("v_c", points, 3)[0], weights=n)) < 1e-6
    )


def test_the_potential_gives_the_density(driven, driven_result):
    found = vkshpc.verify(driven, driven_result)
    assert found and found.replay < 0.01 and np.ptp(driven.dipole[:, 2]) > 0.1
    np.testing.assert_allclose(driven_result.dipole, driven.dipole, atol=1e-12)


def test_the_frames_spacing_does_not_matter(driven_result):
    far, (points, _) = solved(H2, "6-31g**", stop=3, step=3, field=PULSE), around((-0.7, 0.7), 100)
    np.testing.assert_allclose(far.at("v_xc", points, 3), driven_result.at("v_xc", points, 3), atol=1e-4)


def test_the_window_fit_checks_the_balances(driven, driven_result):
    fitted, (points, weights) = vkshpc.invert(driven, method="window"), around((-0.7, 0.7))
    n = weights * fitted.at("density", points, 2)[0]
    first, second = (np.diff(each.at("v_xc", points, [0, 2]), axis=0)[0] for each in (fitted, driven_result))
    assert typical(first - second, n) < typical(second, n) / 4


@pytest.mark.slow
def test_a_current_that_only_circles_leaves_the_orbital_at_rest():
    """In 1s2p with m = 1 the density stands still, and so has the potential of a ground state."""
    trace = vkshpc.simulate(molecule("He", "aug-cc-pvdz", diffuse=1, state=([3, 4], [1, "i"])))
    (points, weights), moving, still = around(), vkshpc.invert(trace), vkshpc.invert(trace, frame=0)
    n, speeds = (
        weights * (density := moving.at("density", points)[0]),
        np.linalg.norm(moving.at("current", points)[0], axis=0),
    )
    assert np.average(speeds / density, weights=n) < 0.03, "the true current's mean speed is above 0.1"
    assert typical((moving.at("v_xc", points) - still.at("v_xc", points))[0], n) < 0.04
    assert bool(vkshpc.verify(trace, still)) == (not any("density misses" in text for text in still.warnings))


@pytest.fixture(scope="module")
def several():
    return vkshpc.simulate(molecule("Li 0 0 0; H 0 0 3", "sto-3g", stop=10, field="0.01 * z * sin(0.3 * t)"))


@pytest.mark.slow
def test_several_orbitals_follow_the_dipole_only_with_the_fit(monkeypatch, several):
    def error(result):
        return np.ptp((result.dipole - several.dipole)[:, 2]) / np.ptp(several.dipole[:, 2])

    result = vkshpc.invert(several)
    assert result.attributes["method"] == "window" and any("drift" in text for text in result.warnings)
    assert error(result) < 0.05 and vkshpc.verify(several, result).errors == pytest.approx(
        result.read("diagnostics/density_error"), abs=5e-4
    )
    monkeypatch.setattr(window, "TRIES", 0)
    assert error(vkshpc.invert(several, error_bars=False)) > 2 * error(result)


def test_the_fits_adjoint_is_the_transpose_of_its_tangent(monkeypatch):
    checked, fitted = [], window._Channel.fitted

    def checking(self, point, corrections):
        path = [self.advanced(point, corrections[1])]
        path.append(self.advanced(path[0][0], corrections[2]))
        changes, misfits = np.random.default_rng(0).normal(size=(2, 2, corrections.shape[1]))
        checked.append(np.vdot(misfits, self._tangent(path, changes)) / np.vdot(self._adjoint(path, misfits), changes))
        return fitted(self, point, corrections)

    monkeypatch.setattr(window._Channel, "fitted", checking)
    result = solved("Li", "6-31g", "hf", stop=0.5, field=PULSE)
    assert checked == pytest.approx([1, 1]) and result.spins == ("up", "down")


@pytest.mark.parametrize("method", ["auto", "window"])
def test_both_commands_resume(tmp_path, method):
    model, (points, _) = molecule(H2, "6-31g", stop=1, field=PULSE), around(size=20)
    vkshpc.simulate(model, tmp_path / "trace.h5", stop=0.5)
    trace = vkshpc.simulate(model, tmp_path / "trace.h5", resume=True, checkpoint_every=1)
    vkshpc.invert(trace, tmp_path / "result.h5", stop=0.25, method=method)
    result = vkshpc.invert(trace, tmp_path / "result.h5", resume=True, checkpoint_every=1, method=method)
    whole = vkshpc.invert(vkshpc.simulate(model), method=method)
    np.testing.assert_allclose(result.at("v_ks", points), whole.at("v_ks", points), atol=1e-5)
    np.testing.assert_allclose(result.v_ks_error, whole.v_ks_error, rtol=0.01)
