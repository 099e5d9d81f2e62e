import numpy as np
import pytest
from scipy.optimize import brentq

import dense
import vkshpc
from support import hubbard


def drive(sites):
    x = 1 + np.arange(sites)
    return lambda time: 0.3 * x + 0.8 * np.sin(time) * np.cos(2 * x)


@pytest.mark.parametrize("sites, count", [(2, 2), (3, 3), (4, 4), (4, 5)])
def test_a_chain_moves_as_in_second_quantisation(sites, count):
    trace, potential = vkshpc.simulate(hubbard(sites, count, stop=0.3, step=0.1)), drive(sites)
    fixed, numbers = dense.hubbard(sites, count, 1.3, 2)
    energies, states = np.linalg.eigh(fixed + np.diag(potential(0) @ numbers))
    waves = dense.propagate(fixed, lambda time: potential(time) @ numbers, states.T[:1], trace.time)[:, 0]
    np.testing.assert_allclose(trace.density, abs(waves) ** 2 @ numbers.T, atol=1e-9)
    np.testing.assert_array_equal(trace.axes[0], 1 + np.arange(sites))
    assert trace.attributes["initial_energy"] == pytest.approx(energies[0])
    natural = trace.read("initial/natural_occupations")
    assert natural.sum() == pytest.approx(count) and 1.5 < natural[0] < 2


def test_the_dimer_has_its_closed_form():
    """With d = n_1 - n_2 and the current's term, v_2 - v_1 = (d'' + 4 J^2 d) / sqrt(4 J^2 (4 - d^2) - d'^2)."""
    trace = vkshpc.simulate(hubbard(stop=1))
    result = vkshpc.invert(trace, adiabatic=True).on_frames()
    d, rate, acceleration = (trace.read(name) @ [1, -1] for name in ("density", "density_dot", "density_ddot"))
    root = np.sqrt(4 * 1.3**2 * (4 - d**2) - rate**2)
    np.testing.assert_allclose(result.v_ks @ [-1, 1], (acceleration + 4 * 1.3**2 * d) / root, atol=1e-6)
    np.testing.assert_allclose(result.kinetic_energy, -root / 2, atol=1e-6)
    np.testing.assert_allclose(result.v_hartree, 2 * trace.density, atol=1e-9)
    fixed, numbers = dense.hubbard(2, 2, 1.3, 2)

    def excess(tilt):
        return np.linalg.eigh(fixed + np.diag(tilt * numbers[1]))[1][:, 0] ** 2 @ (numbers[0] - numbers[1]) - d[-1]

    adiabatic = 2 * 1.3 * d[-1] / np.sqrt(4 - d[-1] ** 2) - brentq(excess, -9, 9) + 2 * d[-1]
    assert result.v_xc_adiabatic[-1] @ [-1, 1] == pytest.approx(adiabatic, abs=1e-6) and not result.warnings


@pytest.mark.slow
def test_eight_sites_at_half_filling_exact_and_sampled():
    model = hubbard(8, 8, 4, stop=4, step=0.1, hopping=1) | {"potential": {"external": "0.5 * sin(t)^2 * cos(x)"}}
    trace, sampled = vkshpc.simulate(model), vkshpc.simulate(model | {"measurement": {"shots": 100_000}})
    assert trace.attributes["initial_energy"] == pytest.approx(-4.235807, abs=1e-6)
    counts = sampled.density * 100_000
    np.testing.assert_allclose(counts, counts.round(), atol=1e-6)
    # Repulsion makes a site's occupation far steadier than Poisson's law would.
    assert 0.3 < np.std(sampled.density - trace.density) * 100_000**0.5 < 0.6 and sampled.attributes["shots"] == 800_000
    exact, found = vkshpc.invert(trace), vkshpc.invert(sampled).on_frames()
    assert vkshpc.verify(trace, exact).replay < 1e-6 and exact.resolved.all() and not exact.warnings
    judged = dense.honesty(found.v_ks, found.v_ks_error, exact.on_frames().v_ks, trace.density)
    assert judged["missed"] <= 0.02 and judged["typical"] < 0.03


@pytest.mark.slow
def test_the_fit_of_counts_does_not_depend_on_the_unit_of_energy():
    found = []
    for hopping in (0.2, 5):
        model = hubbard(4, 4, 4 * hopping, 3 / hopping, 0.1 / hopping, hopping) | {"measurement": {"shots": 10**6}}
        model["potential"]["external"] = f"{hopping} * 0.5 * sin({hopping} * t)^2 * cos(2 * x)"
        found.append(vkshpc.invert(vkshpc.simulate(model)).on_frames().v_xc / hopping)
    assert np.std(found[0] - found[1]) < 0.01 < np.std(found[0]) / 5


def test_site_occupations_are_imported_as_they_are(imported, refused, command, tmp_path):
    times, t, potential = 0.02 * np.arange(41), -0.7 * (np.eye(6, k=1) + np.eye(6, k=-1)), drive(6)
    start = np.linalg.eigh(t + np.diag(potential(0)))[1].T[:2]
    np.save(path := tmp_path / "sites.npy", sites := 2 * (abs(dense.propagate(t, potential, start, times)) ** 2).sum(1))
    trace = imported(path, "--hopping", 0.7, "--dt", 0.02, "--v-ext", "0.3 * x", "--interaction", "on-site")
    assert "warning" not in imported.messages
    np.testing.assert_allclose(trace.density, sites, 1e-12)
    np.testing.assert_allclose(trace.v_ext, potential(0))
    result = vkshpc.invert(trace).on_frames()
    assert dense.potential_error(result.v_ks, np.array([potential(time) for time in times]), sites) < 1e-5
    assert result.resolved.all() and not result.warnings
    np.testing.assert_allclose(result.dipole[:, 0], sites @ np.arange(1, 7), atol=1e-6)
    np.testing.assert_allclose(2 * (abs(result.orbitals) ** 2).sum(0), sites[0], atol=1e-8)
    with pytest.raises(vkshpc.InputError, match="nothing for a Hubbard chain"):
        vkshpc.compare(result, "lda")
    for options, message in (
        (("--hopping", 1, "--spacing", 1), "no meaning with --hopping"),
        (("--hopping", -1), "must be a number of Hartree"),
        (("--hopping", 1, "--interaction", "soft-coulomb"), "must be 'on-site'"),
        (("--spacing", 1, "--interaction", "on-site"), "needs --hopping"),
    ):
        assert message in refused(path, "--dt", 0.02, *options)


def test_more_current_than_a_bond_can_carry_is_named():
    time = np.linspace(0, 0.8, 41)
    moved = 0.5 * (1 - np.cos(3 * time)) * 0.9
    trace = vkshpc.Trace(np.c_[1 + moved, 1 - moved], [1, 2], time, occupations=[2], hopping=0.6)
    first = time[np.argmax(1.35 * np.sin(3 * time) > 1.2 * np.sqrt(1 - moved**2))]
    with pytest.raises(vkshpc.NotFollowedError, match=f"At t = {first:g} .* between the sites 1 and 2") as failure:
        vkshpc.invert(trace)
    assert "no potential has this density" in failure.value.result.warnings[0]


@pytest.mark.parametrize(
    "change, message",
    [
        ({"electrons": {"count": 3}}, "from 2 to 2"),
        ({"electrons": {"count": 2, "spin": "singlet"}}, "without spin"),
        ({"electrons": {"count": 2, "state": {"levels": [4]}}}, "too short to have a level 4"),
        ({"grid": {"sites": 2, "kinetic": "sinc"}}, "unknown key"),
        ({"grid": {"sites": 40}, "electrons": {"count": 40}}, "no machine holds"),
        ({"grid": {"sites": 20}, "electrons": {"count": 20}}, "GB of memory"),
    ],
)
def test_impossible_chains_are_refused(change, message):
    with pytest.raises(vkshpc.InputError, match=message):
        vkshpc.simulate(hubbard() | change)
