"""Orbital energies, the asymptotic gauge, batches of static densities, and the forms of the Hartree potential."""

import csv

import numpy as np
import pytest
from scipy.special import erf

import dense
import vkshpc
from support import box
from vkshpc import Interaction
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.potentials.hartree import Hartree
from vkshpc.space.grid import Grid
from vkshpc.space.space import Space


@pytest.fixture(scope="module")
def helium():
    electrons = {"spin": "singlet"}
    model = {"grid": box((-20, 20, 135)), "time": {"stop": 0, "step": 1}, "electrons": electrons}
    return vkshpc.simulate(
        model | {"potential": {"external": "-2 / sqrt(x^2 + 1)"}, "interaction": {"form": "soft-coulomb"}}
    )


def test_heliums_level_is_its_ionisation_energy(helium):
    result = vkshpc.invert(helium, gauge="asymptotic")
    (x,), levels = result.axes, result.read("initial/energies")
    assert abs(levels[0] + 0.754821) < 2e-3 and result.read("diagnostics/tail_misfit")[0] < 2e-3 and not result.warnings
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(dense.kinetic([x]) + np.diag(result.v_ks[0]))[:5], atol=1e-7)
    np.testing.assert_allclose(result.v_xc[0, abs(x) > 8], -1 / np.hypot(x[abs(x) > 8], 1), atol=5e-3)
    root = np.sqrt(helium.density[0])
    np.testing.assert_allclose(result.read("kinetic_energy"), root @ dense.kinetic([x]) @ root * (x[1] - x[0]))


def test_the_asymptotic_gauge_needs_v_xc(helium):
    with pytest.raises(vkshpc.InputError, match="needs v_xc"):
        vkshpc.invert(vkshpc.Trace(helium.density, helium.axes, occupations=[2]), gauge="asymptotic")


def chain(distance, x):
    """The density of four electrons in two exponential wells, and the true levels."""
    potential = -2 * 1.071295 * sum(np.exp(-abs(x - place) / 2.385345) for place in (-distance / 2, distance / 2))
    levels, states = np.linalg.eigh(dense.kinetic([x], "fd3") + np.diag(potential))
    return 2 * (states[:, :2] ** 2).sum(1) / (x[1] - x[0]), levels, potential


@pytest.mark.parametrize("knows", [False, True])
def test_tails_that_level_off_bind_no_state(knows):
    """DMRG densities end in a shelf of noise."""
    density, levels, potential = chain(4, x := np.linspace(-20, 20, 251))
    density += 1e-12 * np.random.default_rng(0).random(len(x))
    result = vkshpc.invert(
        vkshpc.Trace(density, x, occupations=[2, 2], kinetic="fd3", v_ext=potential if knows else None)
    )
    own = np.linalg.eigvalsh(dense.kinetic([x], "fd3") + np.diag(result.v_ks[0]))[:4]
    np.testing.assert_allclose(result.read("initial/energies")[:4], own, atol=1e-7)
    np.testing.assert_allclose(own - own[0], levels[:4] - levels[0], atol=2e-2)


@pytest.mark.slow
def test_a_dissociation_curve_is_one_command(command, tmp_path):
    x = np.linspace(-16, 16, 101)
    densities, _, potentials = map(np.array, zip(*(chain(distance, x) for distance in (2, 4, 6)), strict=True))
    vkshpc.Trace(densities, x, [2, 4, 6], occupations=[2, 2], kinetic="fd3").save(tmp_path / "curve.h5")
    command("invert", tmp_path / "curve.h5", "--static", "-o", tmp_path / "out")
    with open(tmp_path / "out" / "summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["time"]) for row in rows] == [2, 4, 6]
    for row, density, potential in zip(rows, densities, potentials, strict=True):
        assert (
            dense.potential_error(vkshpc.Result(tmp_path / "out" / row["result"]).v_ks, potential, density[None]) < 1e-6
        )
        assert vkshpc.verify(tmp_path / "curve.h5", tmp_path / "out" / row["result"])
    assert "--overwrite" in command("invert", tmp_path / "curve.h5", "--static", "-o", tmp_path / "out", status=2).err


def test_a_bad_trace_does_not_hold_up_a_batch(command, helium, tmp_path):
    helium.save(tmp_path / "b.h5")
    vkshpc.Trace(helium.density * np.nan, helium.axes, occupations=[2]).save(tmp_path / "a.h5")
    said = command("invert", tmp_path / "a.h5", tmp_path / "b.h5", "-o", tmp_path / "out", status=2).err
    assert "1 of 2 inversions failed" in said and vkshpc.verify(helium, tmp_path / "out" / "b.h5")


R = np.linspace(0, 12, 600)


@pytest.mark.parametrize("shape", [(31,), (9, 8), (6, 5, 7)])
@pytest.mark.parametrize(
    "interaction, w",
    [
        (Interaction("exponential", 2.4, 1.07), lambda r: 1.07 * np.exp(-r / 2.4)),
        (Interaction("table", table=(R, np.cos(R))), np.cos),
    ],
)
def test_hartree_potentials_are_sums_over_pairs(team, shape, interaction, w):
    axes = tuple((0.3 + 0.1 * k) * np.arange(size) for k, size in enumerate(shape))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    density = np.random.default_rng(0).random(shape)
    exact = w(np.linalg.norm(points[:, None] - points, axis=-1)) @ density.ravel()
    np.testing.assert_allclose(Hartree(Space(team, Grid(axes)), interaction)(density).ravel(), exact, atol=1e-6)


def test_periodic_hartree_potentials(team):
    grid = Grid(tuple(0.5 * np.arange(size) for size in (16, 12, 10)), "fourier")
    x, y, _ = (hamiltonian := hamiltonian_on(team, grid)).space.coordinates()
    wave = np.cos(2 * np.pi * (x / 8 + y / 3)) * np.ones(grid.shape)
    found = Hartree(hamiltonian.space, Interaction("coulomb"))((1 + wave) * grid.cell)
    np.testing.assert_allclose(found, wave / (np.pi * (1 / 64 + 1 / 9)), atol=1e-12)
    line = Grid((x := 0.1 * np.arange(80),), "fourier")
    found = Hartree(Space(team, line), Interaction("exponential", 2.0))(np.cos(np.pi * x / 4) * 0.1)
    np.testing.assert_allclose(found, 4 / (1 + (np.pi / 2) ** 2) * np.cos(np.pi * x / 4), atol=2e-3)


def test_open_boundaries_on_a_fourier_grid(team):
    hamiltonian = hamiltonian_on(team, grid := Grid((np.linspace(-5, 5, 26),) * 3, "fourier"))
    r = np.sqrt(sum(x**2 for x in hamiltonian.space.coordinates()))
    found = Hartree(hamiltonian.space, Interaction("coulomb", periodic=False))(np.exp(-(r**2)) / np.pi**1.5 * grid.cell)
    np.testing.assert_allclose(found, erf(r) / r, atol=1e-6)


def test_a_table_on_the_command_line(command, helium, tmp_path):
    helium.save(tmp_path / "trace.h5")
    words = "invert", tmp_path / "trace.h5", "-o", tmp_path / "out.h5", "--interaction-table", tmp_path / "w.txt"
    np.savetxt(tmp_path / "w.txt", np.c_[R, 1 / np.hypot(R, 1)], header="r w")
    assert "ends at r = 12" in command(*words, status=2).err
    np.savetxt(tmp_path / "w.txt", np.c_[4 * R, 1 / np.hypot(4 * R, 1)], header="r w")
    command(*words)
    np.testing.assert_allclose(vkshpc.Result(tmp_path / "out.h5").v_hartree, vkshpc.invert(helium).v_hartree, atol=1e-4)
