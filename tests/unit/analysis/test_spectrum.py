import json

import h5py
import numpy as np
import pytest

import dense
import vkshpc
from support import blind, box
from vkshpc.analysis import spectrum
from vkshpc.response.balance import BalanceOperator
from vkshpc.workflows import spectrum as workflow


def static_result(grid, orbitals):
    electrons = {"occupations": [1] * len(orbitals), "orbitals": orbitals}
    model = {"grid": grid, "time": {"stop": 0, "step": 1}, "potential": {"external": "r^2 / 2"}, "electrons": electrons}
    return vkshpc.invert(vkshpc.simulate(model))


def dense_spectra(result):
    """Scaled and raw eigenvalues by magnitude, without the constant mode."""
    orbitals = result.read("initial/orbitals") * np.sqrt(np.prod([x[1] - x[0] for x in result.axes]))
    matrix = -2 * dense.kinetic(result.axes) * dense.density_matrix(orbitals, result.read("initial/occupations")).real
    matrix -= np.diag(matrix.sum(1))
    scale = abs(matrix.diagonal()) ** -0.5
    return [np.array(sorted(np.linalg.eigvalsh(m), key=abs))[1:] for m in (matrix * np.outer(scale, scale), matrix)]


@pytest.mark.parametrize("complete_size", [10**6, 0])
@pytest.mark.parametrize("orbital", ["exp(-r^2 / 2)", "(x - 0.1) * (y + 0.2) * exp(-r^2 / 2)"])
def test_spectrum_against_lapack(monkeypatch, complete_size, orbital):
    monkeypatch.setattr(spectrum, "COMPLETE_SIZE", complete_size)
    result = static_result(box(*[(-2.4, 2.4, 7)] * 3), [orbital])
    found, (scaled, raw) = vkshpc.spectrum(result, 0), dense_spectra(result)
    np.testing.assert_allclose(np.sort(abs(found.eigenvalues)), abs(scaled[:6]), rtol=1e-6)
    np.testing.assert_allclose(found.extremes, (scaled.min(), scaled.max()), rtol=1e-5)
    assert found.condition == pytest.approx(abs(scaled[-1] / scaled[0]), rel=1e-5)
    assert found.raw["extremes"][0] == pytest.approx(raw.min(), rel=1e-5)
    assert found.inertia["exact"] == bool(complete_size)
    assert found.inertia["positive" if complete_size else "wrong_sign"] == (scaled > 0).sum()
    if complete_size or scaled.max() < 0:
        assert found.raw["eigenvalues"][0] == pytest.approx(raw[0], rel=1e-2)
    assert found.modes.shape == (6, 7, 7, 7)


def test_many_wrong_sign_modes_are_counted_as_a_bound(monkeypatch):
    monkeypatch.setattr(spectrum, "COMPLETE_SIZE", 0)
    monkeypatch.setattr(spectrum, "MOST_WRONG_SIGN", 2)
    monkeypatch.setattr(workflow, "MOST_WRONG_SIGN", 2)
    result = static_result(box((-3, 3, 12), (-3, 3, 11)), ["(x^3 - 1.5 * x + 0.1) * (y^2 - 0.6) * exp(-r^2 / 2)"])
    found, (scaled, _) = vkshpc.spectrum(result, 0, count=3), dense_spectra(result)
    assert 2 <= found.inertia["wrong_sign_at_least"] <= (scaled > 0).sum()
    np.testing.assert_allclose(found.eigenvalues, scaled[:3], rtol=1e-4)


def test_a_node_on_a_site_is_a_second_null_vector():
    (meaning, *_) = vkshpc.spectrum(static_result(box((-6, 6, 41)), ["x * exp(-x^2 / 2)"]), 0).meaning
    assert "second null vector" in meaning and "x = 0" in meaning


def test_the_command_over_a_run(command, line, tmp_path):
    vkshpc.invert(blind(line, slice(21)), result := tmp_path / "result.h5")
    one = json.loads(command("spectrum", result, "--time", 0.1, "--json").out)
    assert one["time"] == pytest.approx(0.1) and "well determined" in one["meaning"][0]
    run = json.loads(command("spectrum", result, "--json", "-o", tmp_path / "modes.h5").out)
    assert len(run) == 9 and run[4]["eigenvalues"] == pytest.approx(one["eigenvalues"])
    with h5py.File(tmp_path / "modes.h5") as file:
        assert file["modes"].shape == (9, 6, 59) and file.attrs["version"] == 1
    assert "outside the run" in command("spectrum", result, "--time", 5, status=2).err


def test_a_high_cut_needs_only_the_sites_above_it(monkeypatch):
    x = np.linspace(-5, 5, 21)
    orbital = np.exp(-sum(axis**2 for axis in np.ix_(x, x, x)) / 2) / np.pi**0.75
    result = vkshpc.invert(vkshpc.Trace(orbital**2, [x] * 3, occupations=[1], orbitals=orbital), error_bars=False)
    products, apply = [], BalanceOperator.__call__
    monkeypatch.setattr(BalanceOperator, "__call__", lambda *arguments: products.append(1) or apply(*arguments))
    found = vkshpc.spectrum(result, 0, cut=0.2)
    kept = 21**3 - found.inertia["cut_sites"]
    assert found.inertia["exact"] and found.inertia["negative"] == kept - 1 and len(products) < 2 * kept + 500 < 2000
    # The sinc matrix among the kept sites alone, with the row sums of the whole grid.
    sites, line = np.argwhere(abs(found.modes).sum(0) > 0), dense.axis_kinetic(x)
    apart = sites[:, None] != sites
    hops = sum(line[np.ix_(sites[:, a], sites[:, a])] * (apart.sum(2) == apart[..., a]) for a in range(3))
    c = orbital[tuple(sites.T)]
    whole = sum(np.moveaxis(np.tensordot(line, orbital, (1, a)), 0, a) for a in range(3))[tuple(sites.T)]
    matrix = np.diag(c * whole) - np.outer(c, c) * hops
    roots = np.sqrt(abs(matrix.diagonal()))
    basis = np.linalg.svd(roots[None])[2][1:]
    expected = np.linalg.eigvalsh(basis @ (matrix / np.outer(roots, roots)) @ basis.T)[::-1][:6]
    np.testing.assert_allclose(found.eigenvalues, expected, rtol=1e-6)
