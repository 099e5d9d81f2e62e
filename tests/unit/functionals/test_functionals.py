import json

import numpy as np
import pytest
from pyscf.dft import libxc
from scipy.integrate import quad
from scipy.special import i0e, k0

import vkshpc
from support import blind, pair
from vkshpc.functionals.libxc import Libxc
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.potentials.hartree import Hartree
from vkshpc.space.grid import Grid


def cloud(team, dimension, points=24, kinetic="fd9"):
    """A hamiltonian, and two unlike spin densities on it, per bohr^D."""
    hamiltonian = hamiltonian_on(team, Grid(tuple(np.linspace(-4, 4.2, points + k) for k in range(dimension)), kinetic))
    squares = [
        sum((1 + k / 4) * (x - shift) ** 2 for k, x in enumerate(hamiltonian.space.coordinates())) for shift in (0, 0.4)
    ]
    return hamiltonian, np.array([0.6 * np.exp(-squares[0]), 0.3 * np.exp(-1.3 * squares[1])])


def gas_exchange(spin_density, dimension):
    """The Fock potential at the Fermi surface."""
    if dimension == 1:
        return -quad(k0, 0, 2 * np.pi * spin_density)[0] / np.pi
    return -(2 * np.sqrt(4 * np.pi * spin_density) if dimension == 2 else np.cbrt(6 * np.pi**2 * spin_density)) / np.pi


@pytest.mark.parametrize("dimension, name", [(1, "lda_x_1d_soft"), (2, "lda_x_2d"), (3, "lda_x")])
def test_exchange_is_that_of_the_electron_gas(team, dimension, name):
    hamiltonian, spins = cloud(team, dimension, 8)
    cell, middle = hamiltonian.space.grid.cell, (slice(None), *[4] * dimension)
    exact = [gas_exchange(n, dimension) for n in spins[middle]]
    np.testing.assert_allclose(Libxc(hamiltonian.space, name, True)(spins * cell)[middle], exact, 1e-7)
    np.testing.assert_allclose(Libxc(hamiltonian.space, name, True)(spins[:1] * cell)[middle], exact[:1], 1e-7)
    np.testing.assert_allclose(Libxc(hamiltonian.space, name, False)(2 * spins[:1] * cell)[middle], exact[:1], 1e-7)


@pytest.mark.parametrize("dimension, name, channels", [(3, "pbe", 1), (3, "pbe", 2), (2, "gga_x_2d_b88", 2)])
def test_a_gga_is_the_derivative_of_its_energy(team, dimension, name, channels):
    hamiltonian, spins = cloud(team, dimension, 20)
    spins, cell = spins[:channels], hamiltonian.space.grid.cell
    change = (
        spins * np.cos(sum(hamiltonian.space.coordinates())) * np.reshape([1, -2][:channels], (-1, *[1] * dimension))
    )

    def energy(densities):
        given = np.zeros((channels, 4, densities[0].size))
        given[:, : dimension + 1] = np.swapaxes([densities, *hamiltonian.space.gradient(densities)], 0, 1).reshape(
            channels, dimension + 1, -1
        )
        return libxc.eval_xc(name, given.squeeze(), channels - 1)[0] @ given[:, 0].sum(0)

    slope = (energy(spins + 1e-4 * change) - energy(spins - 1e-4 * change)) / 2e-4
    assert np.vdot(Libxc(hamiltonian.space, name, channels == 2)(spins * cell), change) == pytest.approx(slope, 1e-5)


def test_the_double_grid_converges_to_the_plain_one(team):
    misses = []
    for points in (30, 60):
        hamiltonian, spins = cloud(team, 2, points)
        plain, double = (
            Libxc(hamiltonian.space, "lda_x_2d", True, each)(spins * hamiltonian.space.grid.cell)
            for each in (False, True)
        )
        misses.append(abs((plain - double) * spins).max())
    assert misses[0] < 1e-3 and 30 < misses[0] / misses[1] < 100


@pytest.mark.parametrize("kinetic", ["sinc", "fourier"])
def test_the_coulomb_potential_in_a_plane(team, kinetic):
    hamiltonian = hamiltonian_on(team, Grid((np.linspace(-9, 9, 55), np.linspace(-9, 9, 49)), kinetic))
    squares = sum(x**2 for x in hamiltonian.space.coordinates())
    # A neutral and round cloud, so that its periodic images hardly count.
    density = sum(sign * a / np.pi * np.exp(-a * squares) for sign, a in ((1, 1), (-1, 0.7)))
    exact = sum(sign * np.sqrt(np.pi * a) * i0e(a * squares / 2) for sign, a in ((1, 1), (-1, 0.7)))
    found = Hartree(hamiltonian.space, vkshpc.Interaction("coulomb"))(density * hamiltonian.space.grid.cell)
    assert abs(found - exact).max() < (1e-6 if kinetic == "sinc" else 5e-4)


@pytest.mark.parametrize(
    "name, message",
    [
        ("pbe", "not made for a 1D grid"),
        ("b3lyp", "no LDA or GGA"),
        ("scan", "no LDA or GGA"),
        ("gga_x_lb", "has no energy"),
        ("lda_k_tf", "kinetic energy"),
        ("exact-exchang", "did you mean 'exact-exchange'"),
        ("", "unknown functional"),
        ("lda_x*", "unknown functional"),
        (7, "a name or a callable"),
        (lambda state: state.density[1:], "of the shape"),
        (lambda state: 1j * state.density, "not real numbers"),
        (lambda state: np.nan * state.density, "NaN or infinity at t = 0"),
    ],
)
def test_unusable_functionals_are_refused(singlet, name, message):
    with pytest.raises(vkshpc.InputError, match=message):
        vkshpc.compare(singlet, name)


def test_the_lda_must_suit_the_interaction(line, caplog):
    trace = blind(line, slice(3), v_ext="0", interaction=vkshpc.Interaction("soft-coulomb", 0.5))
    with pytest.raises(vkshpc.InputError, match="no LDA suits.*softening of 0.5"):
        vkshpc.compare(result := vkshpc.invert(trace), "lda")
    with pytest.raises(vkshpc.InputError, match="one orbital a spin.*are 2 1"):
        vkshpc.compare(result, "exact-exchange")
    assert np.isfinite(vkshpc.compare(result, "lda_x_1d_soft").typical).all() and "suits the interaction" in caplog.text
    with pytest.raises(vkshpc.InputError, match="has no v_xc"):
        vkshpc.compare(vkshpc.invert(blind(line, slice(3))), "lda")


def test_a_comparison_counts_the_resolved_electrons(singlet, command, tmp_path):
    frames, found = singlet.on_frames(), vkshpc.compare(singlet, "exact-exchange")
    weights = frames.density * frames.resolved
    v_c = frames.v_xc + frames.v_hartree / 2
    v_c -= np.average(v_c, 1, weights)[:, None]
    np.testing.assert_allclose(found.typical, np.sqrt(np.average(v_c**2, 1, weights)), 1e-5)
    np.testing.assert_allclose(found.v_xc, frames.v_x, atol=1e-7)
    assert vkshpc.compare(singlet, lambda state: frames.v_xc[frames.index(state.time)] + 3).worst.max() < 1e-12
    singlet.save(path := tmp_path / "result.h5")
    printed = json.loads(command("compare", path, "--xc", "exact-exchange", "--json").out)
    assert printed["time"] == frames.time.tolist() and printed["typical"] == found.typical.tolist()
    assert len(command("compare", path, "--xc", "lda").out.splitlines()) == 2 + len(frames.time)


def test_an_own_functional_reads_the_state_in_order(singlet):
    seen, (x,) = [], singlet.axes

    def spy(state):
        (orbital,) = state.orbitals
        np.testing.assert_allclose(state.occupations[0] * abs(orbital) ** 2, state.density, atol=1e-7)
        np.testing.assert_allclose(2 * (orbital.conj() * np.gradient(orbital, x)).imag, state.current[0], atol=1e-3)
        seen.append((state.time, state.memory.get("calls", 0), abs(state.current).max()))
        state.memory["calls"] = len(seen)
        return -state.hartree(state.density) / 2

    np.testing.assert_allclose(vkshpc.compare(singlet, spy).v_xc, singlet.on_frames().v_x, atol=1e-7)
    times, calls, currents = zip(*seen, strict=True)
    assert times == tuple(singlet.on_frames().time) and calls == tuple(range(len(seen))) and currents[-1] > 5e-3


def test_a_triplet_has_one_spin():
    result = vkshpc.invert(vkshpc.simulate(pair("triplet", stop=0)))
    exact = [gas_exchange(n, 1) for n in result.density[0, 15:25]]
    np.testing.assert_allclose(vkshpc.compare(result, "lda_x_1d_soft").v_xc[0, 15:25], exact, 1e-6)
    assert "v_x" not in result


@pytest.mark.slow
def test_the_pictures_show_both_curves(singlet, command, tmp_path):
    def odd(state):
        return 0 * state.density

    odd.__name__ = r"_$\\frac$"
    figure = vkshpc.compare(singlet, odd).plot([0.2])
    figure.savefig(tmp_path / "odd.png")
    exact, own = figure.axes[0].lines
    assert np.nanmax(abs(exact.get_ydata() - singlet.v_xc[singlet.index(0.2)])) == 0
    assert np.nanstd(own.get_ydata()) < 1e-12 and figure.axes[0].collections
    singlet.save(path := tmp_path / "result.h5")
    command("compare", path, "--xc", "lda", "--plot", tmp_path / "a.png", "--time", "0.1,0.5")
    command("propagate", path, "--xc", "lda", "-o", tmp_path / "lda.h5", "--plot", tmp_path / "b.png")
    command("plot", tmp_path / "lda.h5", "-o", tmp_path / "c.png", "--kind", "map")
    assert all((tmp_path / f"{name}.png").stat().st_size > 10_000 for name in "abc")
    assert (
        "no errors" in command("plot", tmp_path / "lda.h5", "-o", tmp_path / "d.png", "--kind", "errors", status=2).err
    )
