"""The basis, the symmetry, the response and the posterior, each against dense linear algebra."""

import numpy as np
import pytest

import vkshpc
from bloch import FACE_CENTRED, TRICLINIC, Model
from vkshpc.analysis.crystal import OpenCrystal
from vkshpc.crystals.crystal import SMEARINGS, Smearing
from vkshpc.crystals.posterior import Linearised, Variances
from vkshpc.crystals.prior import gradient_corrections, local_potential
from vkshpc.crystals.response import response
from vkshpc.hamiltonian.eigenstates import Eigenproblem
from vkshpc.hamiltonian.hamiltonian import OrbitalBlock, bloch_hamiltonian, hamiltonian_on
from vkshpc.inversion.data.noise import Noise
from vkshpc.inversion.data.quality import Quality
from vkshpc.inversion.ground_state.newton import Iterate
from vkshpc.inversion.ground_state.search import Search
from vkshpc.potentials.atoms import Atom
from vkshpc.potentials.ions import ionic_terms
from vkshpc.potentials.periodic_ions import wave_projectors
from vkshpc.potentials.pseudopotentials import gth_species
from vkshpc.space.grid import Grid, in_cell
from vkshpc.space.space import Space
from vkshpc.space.waves import Waves
from vkshpc.storage.block_reader import Reader

HEXAGONAL = np.array([[4, 0, 0], [-2, 12**0.5, 0], [0, 0, 6]])
MODELS = {
    "face-centred": (Model(), 48),
    "diamond, off the origin": (
        Model(1.2 * FACE_CENTRED, ((0.03, 0.1, 0), (0.28, 0.35, 0.25)), (14, 14, 14), mesh=(3, 3, 3)),
        48,
    ),
    "close-packed": (Model(HEXAGONAL, ((1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)), (12, 12, 15), shift=(0, 0, 1)), 24),
    "triclinic metal": (
        Model(TRICLINIC, ((0, 0, 0), (0.4, 0.3, 0.5), (0.1, 0.6, 0.2)), (12, 13, 14), 5, smearing=0.03),
        1,
    ),
}


def opened(team, model, potential):
    density = model.density(potential, 2 * len(model.sites))
    trace = vkshpc.Trace.from_cell(density, **model.keywords())
    return OpenCrystal(team.cleanup.enter_context(Reader(team, trace._current()))), density


@pytest.mark.parametrize("name", MODELS)
def test_the_reduced_mesh_gives_the_density_of_the_whole_one(team, name):
    model, order = MODELS[name]
    crystal, density = opened(team, model, potential := model.wells(2.5, 0.9))
    assert len(crystal.crystal.operations.rotations) == order
    found = crystal.filling(0).ground(potential, 1e-9).density / crystal.grid.cell
    np.testing.assert_allclose(found, density, atol=1e-7)
    functions = crystal.stars.fields(np.eye(count := min(len(crystal.stars.squares), 60))).reshape(count, -1)
    np.testing.assert_allclose(functions @ functions.T / density.size, np.eye(count), atol=1e-9)


def test_the_symmetry_is_only_that_which_the_density_has(team):
    model = Model()
    squeezed = model.wells(2.5, 0.9) + 0.05 * np.cos(2 * np.pi * np.arange(12) / 12)
    crystal, density = opened(team, model, squeezed)
    assert len(crystal.crystal.operations.rotations) == 12
    np.testing.assert_allclose(crystal.stars.symmetrised(density), density, atol=1e-12)


@pytest.mark.parametrize("smearing", [0, 0.1])
def test_the_response_is_near_that_by_differences(team, smearing):
    model = Model(smearing=smearing)
    crystal, _ = opened(team, model, potential := model.wells(2.5, 0.9))
    filling, stars = crystal.filling(0), crystal.stars
    matrix = response(filling, filling.ground(potential, 1e-9), potential, count := len(stars.squares))
    changes = (
        model.density(potential - 1e-3 * f, 2) - model.density(potential + 1e-3 * f, 2)
        for f in stars.fields(np.eye(count)[:12])
    )
    exact = np.array([stars.amplitudes(each)[:12] for each in changes]) * model.volume / 2e-3
    ratios = np.linalg.eigvals(np.linalg.solve(exact, matrix[:12, :12])).real
    assert ratios.min() > 0.6 and ratios.max() < 1.5 and abs(np.median(ratios) - 1) < 0.1


def test_projectors_from_waves_are_those_at_the_points(team):
    """A hard pseudopotential with s, p and d projectors, whose plain values at the points would be far off."""
    shells = [(0.25, np.array([[5.0, -1], [-1, 2]])), (0.3, np.array([[-3.0]])), (0.3, np.array([[-4.0]]))]
    species, atoms = {6: gth_species([2, 2], 0.4, [-6], shells)}, [Atom(6, 4, (0.7, 1.1, -0.3))]
    cell = in_cell(np.diag([5.0, 5.5, 6]), (14, 15, 16), np.array([-1.0, 0, 2]), 8.0)
    potential, projectors = ionic_terms(plain := Grid(cell.axes, "fourier", 8.0), atoms, species)
    bloch = bloch_hamiltonian(Space(team, cell), np.zeros(3), wave_projectors(cell, atoms, species))
    (first, _), (second, states) = (
        Eigenproblem(each, potential).lowest(6, None, 1e-8) for each in (hamiltonian_on(team, plain, projectors), bloch)
    )
    np.testing.assert_allclose(first, second, atol=2e-5)
    np.testing.assert_allclose(bloch(potential, states), second[:, None, None, None] * states, atol=1e-7)


def test_the_static_search_of_grids_takes_bloch_waves_too(team):
    model = Model(np.diag([4.0, 4.4, 4.8]), mesh=(1, 1, 1), shift=(1, 1, 1))
    space, potential = Space(team, in_cell(model.cell, model.shape, np.zeros(3), model.cutoff)), model.wells(2.5, 0.9)
    density = model.density(potential, 2) * space.grid.cell
    block = OrbitalBlock(bloch_hamiltonian(space, np.full(3, 0.5)), np.array([2.0]))
    noise = Noise(space.layout, Quality(), density, np.ones(3))
    assert Search([block], density, 0.9 * potential, False, noise, 1e-4, Iterate()).ground_state().error < 1e-4


def test_the_posterior_is_that_of_the_dense_formulas():
    random = np.random.default_rng(0)
    matrix, spectrum, shapes = (
        random.normal(size=(200, 200)) * 0.97 ** np.arange(200),
        0.98 ** np.arange(200),
        random.normal(size=(2, 200)),
    )
    linear, given = Linearised(matrix, spectrum, shapes), Variances(4.0, 25.0, 0.01)
    mixed, prior = np.hstack([matrix, matrix @ shapes.T]), 4 * np.append(25 * spectrum, [0.01, 0.01])
    data = mixed @ (np.sqrt(prior) * random.normal(size=202)) + 2 * random.normal(size=200)
    covariance = np.linalg.inv(mixed.T @ mixed / 4 + np.diag(1 / prior))
    np.testing.assert_allclose(linear.mean(data, given), covariance @ mixed.T @ data / 4, atol=1e-9)
    field, mixtures = linear.deviations(given)
    np.testing.assert_allclose(np.pad(field.T @ field, (0, 2)) + mixtures.T @ mixtures, covariance, atol=1e-9)
    found = linear.likeliest(data, 1.0, 1e3)
    assert 2.5 < found.noise < 6.5 and 60 < found.noise * found.field < 170


@pytest.mark.parametrize("kind", SMEARINGS)
def test_a_smearing_goes_from_empty_to_full_about_the_fermi_level(kind):
    depths = np.linspace(-0.5, 0.5, 4001)
    slopes, shares = Smearing(0.02, kind).slopes(depths), Smearing(0.02, kind).shares(depths)
    assert shares[[0, -1]] == pytest.approx([0, 1], abs=1e-9) and slopes @ depths == pytest.approx(0, abs=1e-6)


def test_the_prior_has_the_potentials_of_its_functionals():
    libxc, model = pytest.importorskip("pyscf.dft.libxc"), Model()
    up, down = np.array([0.002, 0.05, 1.0]), np.array([0.001, 0.05, 0.3])
    exact = libxc.eval_xc("lda_x,lda_c_chachiyo", (up, down), 1)[1][0][:, 0]
    np.testing.assert_allclose(local_potential(up, up + down), exact, atol=1e-6)
    waves, density = Waves(in_cell(model.cell, model.shape, np.zeros(3), model.cutoff)), 0.02 - model.wells(0.2, 0.7)

    def energy(n):
        squares = (waves.gradient(n) ** 2).sum(0) / (4 * (3 * np.pi**2) ** (2 / 3) * n ** (8 / 3))
        return (-0.75 * np.cbrt(3 / np.pi) * n ** (4 / 3) * (squares / (squares + 3)) ** 2).sum()

    change = 1e-6 * model.wells(1, 0.5)
    slope = np.vdot(gradient_corrections(waves, density / 2)[2], 2 * change)
    assert slope == pytest.approx(energy(density + change) - energy(density - change), rel=1e-3)
