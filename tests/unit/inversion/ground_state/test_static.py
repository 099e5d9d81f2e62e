import numpy as np
import pytest
from scipy.linalg import eigh

import dense
import vkshpc
from vkshpc.hamiltonian.hamiltonian import OrbitalBlock, hamiltonian_on
from vkshpc.inversion.data.noise import Noise
from vkshpc.inversion.data.quality import Quality
from vkshpc.inversion.ground_state.newton import Newton
from vkshpc.inversion.ground_state.prior import StaticPrior
from vkshpc.inversion.ground_state.response import Response
from vkshpc.space.grid import Grid

PLANE = [np.linspace(-5.5, 5.5, 25)] * 2
TRAP = sum(x**2 for x in np.ix_(*PLANE)) / 2


def ground_density(axes, potential, occupations, kinetic):
    matrix = dense.kinetic(axes, kinetic) + np.diag(potential.ravel())
    states = eigh(matrix, subset_by_index=(0, len(occupations) - 1))[1]
    return (states**2 @ occupations).reshape(potential.shape) / np.prod([x[1] - x[0] for x in axes])


def check_inverted(result, potential, density, bound, least_bar=1e-6):
    found = dense.honesty(result.v_ks, result.v_ks_error, potential, density[None])
    assert found["potential"] < bound and not result.warnings
    assert (
        found["missed"] <= 0.01
        and found["unresolved"] < 1e-3
        and found["bar"] <= max(100 * found["potential"], least_bar)
    )


@pytest.mark.slow
@pytest.mark.parametrize("distance", [6, 10, 14])
@pytest.mark.parametrize("occupations", [[2], [1, 1], [2, 2, 1], [2, 2, 2, 2]])
@pytest.mark.parametrize("kinetic", ["fd3", "sinc"])
def test_the_step_between_unequal_wells(distance, occupations, kinetic):
    x = np.linspace(-22, 22, 147)
    potential = -1 / np.sqrt((x + distance / 2) ** 2 + 1) - 1.3 / np.sqrt((x - distance / 2) ** 2 + 1)
    density = ground_density([x], potential, occupations, kinetic)
    result = vkshpc.invert(vkshpc.Trace(density, x, occupations=occupations, kinetic=kinetic))
    check_inverted(result, potential, density, 1e-7)
    assert abs(ground_density([x], result.v_ks[0], occupations, kinetic) - density).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_pairs_of_wells(seed):
    """Deep ones have necks of down to 1e-10 of the peak, and shallow ones tails that could bind a false state."""
    random, x = np.random.default_rng(seed), np.linspace(-22, 22, 151)
    distance, depth, ratio = random.uniform((6, 0.8, 1), (14, 3.5, 2))
    potential = -depth * (np.exp(-abs(x + distance / 2) / 2.4) + ratio * np.exp(-abs(x - distance / 2) / 2.4))
    density = ground_density([x], potential, occupations := [1] * random.integers(2, 5), "fd7")
    check_inverted(
        vkshpc.invert(vkshpc.Trace(density, x, occupations=occupations, kinetic="fd7")), potential, density, 1e-5
    )


def test_the_step_survives_into_a_run_in_time():
    x = np.linspace(-20, 20, 161)
    potential = -1 / (abs(x + 7) + 1) - 1.3 / (abs(x - 7) + 1)
    density = np.tile(ground_density([x], potential, [1, 1], "fd3"), (12, 1))
    result = vkshpc.invert(vkshpc.Trace(density, x, 0.02 * np.arange(12), occupations=[1, 1], kinetic="fd3"))
    assert dense.potential_error(result.v_ks, potential, result.density) < 1e-6


@pytest.mark.slow
def test_unequal_wells_in_2d():
    axes = [np.linspace(-11, 11, 45), np.linspace(-6, 6, 25)]
    x, y = np.ix_(*axes)
    potential = -2 / np.sqrt((x + 5) ** 2 + y**2 + 1) - 2.4 / np.sqrt((x - 5) ** 2 + y**2 + 1)
    density = ground_density(axes, potential, [2, 2], "fd5")
    check_inverted(
        vkshpc.invert(vkshpc.Trace(density, axes, occupations=[2, 2], kinetic="fd5")), potential, density, 1e-7
    )


def shell_density(shares):
    levels, states = np.linalg.eigh(dense.axis_kinetic(PLANE[0]) + np.diag(PLANE[0] ** 2 / 2))
    s, px, py = (np.outer(states[:, a], states[:, b]) for a, b in ((0, 0), (1, 0), (0, 1)))
    turned = 0.8 * px + 0.6 * py, 0.8 * py - 0.6 * px
    return (2 * s**2 + shares[0] * turned[0] ** 2 + shares[1] * turned[1] ** 2) / (PLANE[0][1] - PLANE[0][0]) ** 2


@pytest.mark.parametrize("shares, stored", [((1, 1), [2, 1, 1]), ((1.4, 0.6), [2, 1.4, 0.6]), ((2, 0), [2, 2])])
def test_an_open_shell_gets_fractions_only_where_no_pure_state_fits(shares, stored):
    trace = vkshpc.Trace(density := shell_density(shares), PLANE, occupations=[2, 2])
    # Round-off in a shell's levels leaves 1e-8 in its occupations, and so bars of up to 4e-6, however small the error.
    check_inverted(result := vkshpc.invert(trace), TRAP, density, 1e-5, least_bar=1e-5)
    np.testing.assert_allclose(result.read("initial/occupations"), stored, atol=1e-5)
    assert len(result.read("initial/orbitals")) == len(stored) and vkshpc.verify(trace, result)


@pytest.mark.parametrize("occupations", [[2], [2, 2, 2]])
@pytest.mark.parametrize("left", [0.5, 0.7])
def test_distant_equal_wells_share_a_pure_state(occupations, left):
    x = np.linspace(-14, 14, 113)
    potential = np.minimum((x - 7) ** 2, (x + 7) ** 2) / 2
    states = np.linalg.eigh(dense.kinetic([x], "fd9") + np.diag((x + 7) ** 2 / 2))[1].T ** 2 / 0.25
    core, outer = 2 * states[0] * (len(occupations) > 1), 2 * states[len(occupations) // 2]
    density = core + core[::-1] + left * outer + (1 - left) * outer[::-1]
    result = vkshpc.invert(trace := vkshpc.Trace(density, x, occupations=occupations, kinetic="fd9"))
    assert list(result.read("initial/occupations")) == occupations and result.read("initial/moved") < 1e-5
    assert dense.potential_error(result.v_ks, potential, density[None]) < 1e-5 and vkshpc.verify(trace, result)


def test_a_run_from_fractional_occupations_resumes(tmp_path):
    trace = vkshpc.Trace(np.array([shell_density((1, 1))] * 12), PLANE, 0.02 * np.arange(12), occupations=[2, 2])
    vkshpc.invert(trace, tmp_path / "result.h5", stop=0.1)
    result = vkshpc.invert(trace, tmp_path / "result.h5", resume=True)
    assert dense.potential_error(result.v_ks, TRAP, result.density) < 1e-4 and vkshpc.verify(trace, result)


def test_given_orbitals_are_checked_against_the_ground_state():
    x = np.linspace(-15, 15, 101)
    potential = -2 / np.sqrt(1 + x**2)
    states = np.linalg.eigh(dense.kinetic([x]) + np.diag(potential))[1].T / np.sqrt(0.3)
    lowest, excited = (
        vkshpc.invert(vkshpc.Trace((states[levels] ** 2).sum(0), x, occupations=[1, 1], orbitals=states[levels]))
        for levels in ([0, 1], [0, 2])
    )
    check_inverted(lowest, potential, lowest.density[0], 1e-7)
    assert dense.potential_error(excited.v_ks, potential, excited.density) < 1e-6
    assert "not the ground state" in excited.warnings[0]


def test_a_density_without_a_ground_state_is_named():
    """Two orthogonal orbitals cannot put more than one electron each on a site."""
    x = np.linspace(-4, 4, 17)
    density = np.exp(-6 * x**2) + 1e-3 * np.exp(-(x**2))
    with pytest.raises(vkshpc.InputError, match="no orthonormal orbitals"):
        vkshpc.invert(vkshpc.Trace(4 * density / density.sum(), x, occupations=[1, 1]))


def test_a_static_inversion_that_ends_early_warns_and_widens_its_bars(monkeypatch):
    monkeypatch.setattr("vkshpc.inversion.ground_state.newton.MOST_STEPS", 2)
    monkeypatch.setattr("vkshpc.inversion.ground_state.guess.MOST_STEPS", 1)
    result = vkshpc.invert(vkshpc.Trace(density := shell_density((2, 2)), PLANE, occupations=[2, 2, 2]))
    found = dense.honesty(result.v_ks, result.v_ks_error, TRAP, density[None])
    assert "own ground state misses the density" in " ".join(result.warnings)
    assert found["potential"] > 1e-3 and found["missed"] <= 0.01 and found["masked"] <= 0.15


def exact_newton(blocks, density):
    noise = Noise(blocks[0].hamiltonian.layout, Quality(), density, np.ones(3))
    return Newton(blocks, density, noise, StaticPrior, 0 * density)


@pytest.mark.parametrize("width", [1e-7, 0.3])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_the_response_is_the_derivative_of_the_density(team, width, noise):
    hamiltonian = hamiltonian_on(team, Grid((np.linspace(-4, 4, 13), np.linspace(-4, 4, 12))))
    x, y = hamiltonian.space.coordinates()
    potential, change, filling = (
        0.5 * x**2 + 0.6 * y**2 + 0.1 * x * y,
        np.sin(x + 0.3) * np.cos(y / 2),
        np.array([2.0, 2]),
    )
    newton = exact_newton([OrbitalBlock(hamiltonian, filling)], np.exp(-potential))
    levels, above, below = (newton.levels(potential + h * change, width, 0) for h in (0, 1e-5, -1e-5))
    damping = 1e-3 * levels.density + 1e-6
    prior = StaticPrior(hamiltonian.space, 0 * potential, levels.density, noise * levels.density)
    density = (above.density - below.density) / 2e-5 - damping * change - prior(change)
    assert levels.shared == (width > 0.1)
    np.testing.assert_allclose(
        Response(levels, [levels.parts[0].joins], width, damping, prior).solve(density, 1e-11, 1000)[0].potential,
        change,
        atol=1e-4,
    )


def test_a_known_potential_that_is_the_answer():
    """The first, rough eigenstates then make all of the density's error."""
    potential = TRAP + 0.1 * PLANE[0] ** 2
    density = ground_density(PLANE, potential, [2, 2], "fd7")
    trace = vkshpc.Trace(density, PLANE, occupations=[2, 2], kinetic="fd7", v_ext=potential)
    check_inverted(vkshpc.invert(trace), potential, density, 1e-8)


@pytest.mark.parametrize("noise, bound", [(1e-6, 3e-4), (1e-4, 2e-3), (1e-2, 5e-2)])
def test_noise_is_fitted_no_further_than_it_goes(noise, bound):
    potential = TRAP + 0.1 * PLANE[0] ** 2 + 0.5 * np.exp(-2 * TRAP)
    exact = ground_density(PLANE, potential, [2, 2], "fd7")
    density = exact * (1 + noise * np.random.default_rng(0).normal(size=exact.shape))
    given = {"occupations": [2, 2], "kinetic": "fd7", "v_ext": TRAP, "relative_noise": noise}
    result = vkshpc.invert(vkshpc.Trace(density * exact.sum() / density.sum(), PLANE, **given))
    typical, missed = dense.over_the_electrons(result.v_ks[0], result.v_ks_error[0], potential, exact)
    assert typical < bound and missed < 0.01 and result.read("initial/ground_state_error") < 3 * noise
