"""Orbitals within a sphere of plane waves, against dense algebra in that basis."""

import numpy as np
import pytest

import dense
import vkshpc
from samples import PlaneWaveModel, periodic_cube
from vkshpc.hamiltonian.eigenstates import lowest_states
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.potentials.atoms import Atom
from vkshpc.potentials.ions import ionic_terms
from vkshpc.potentials.pseudopotentials import gth_species
from vkshpc.readers.files.cutoff import Spectrum
from vkshpc.space.grid import Grid


@pytest.fixture(scope="module")
def sheet():
    return PlaneWaveModel((26, 25), 6.0, 18.5, [2, 2, 2])


@pytest.fixture(scope="module")
def ring():
    return PlaneWaveModel((30,), 8.0, 16.0, [2, 2])


def errors(model, result, frame=0):
    row = result.frames[frame]
    exact = model.potential(result.time[row])
    return dense.over_the_electrons(result.v_ks[row], result.v_ks_error[row], exact, result.density[row])


def test_the_levels_are_those_of_the_basis(team, sheet):
    hamiltonian = hamiltonian_on(team, Grid(tuple(sheet.axes), "fourier", sheet.cutoff))
    exact = np.linalg.eigvalsh(sheet.hamiltonian(0))[:3]
    np.testing.assert_allclose(lowest_states(hamiltonian, sheet.potential(0) + 9, 3)[0] - 9, exact, atol=1e-9)


def test_a_static_density_gives_the_potential_that_made_it(sheet):
    result = vkshpc.invert(trace := sheet.trace())
    typical, missed = errors(sheet, result)
    assert typical < 1e-3 and missed < 0.05 and vkshpc.verify(trace, result)
    assert ["zero-force" in warning for warning in result.warnings] == [True], "what v_ext leaves out does push"
    assert trace.attributes["version"] == result.attributes["version"] == 3
    with pytest.raises(vkshpc.InputError, match="cutoff: is not that of"):
        vkshpc.verify(sheet.trace(cutoff=None), result)
    with pytest.raises(vkshpc.InputError, match="plays no part"):
        vkshpc.spectrum(result, 0)


def test_without_its_cutoff_the_ripples_are_named_and_in_the_bars():
    model = PlaneWaveModel((26, 25), 6.0, 7.5, [2])
    result = vkshpc.invert(model.trace(cutoff=None, relative_noise=1e-6))
    typical, missed = errors(model, result)
    said = " ".join(result.warnings)
    assert typical > 0.02 and missed < 0.05 and "ripples" in said and "--cutoff" in said and "noisy" not in said


def test_the_window_fit_keeps_to_the_cutoff(ring):
    result = vkshpc.invert(trace := ring.trace(0.2 * np.arange(13)))
    assert result.read("diagnostics/window").all() and vkshpc.verify(trace, result).replay < 1e-5
    typical, missed = np.max([errors(ring, result, frame) for frame in range(13)], 0)
    assert typical < 3e-3 and missed < 0.05
    orbitals = result.read("initial/orbitals")
    np.testing.assert_allclose(orbitals @ ring.basis @ ring.basis.T, orbitals, atol=1e-12)


def test_a_stream_takes_the_cutoff(ring):
    times, frames = 0.2 * np.arange(6), []
    with vkshpc.Stream(ring.axes, [2, 2], kinetic="fourier", cutoff=16, v_ext=lambda x: ring.ions) as stream:
        for time, density in zip(times, ring.densities(times), strict=True):
            frames += stream.feed(time, density)
        frames += stream.finish()
    assert dense.potential_error(frames[-1].v_ks[None], ring.potential(1), frames[-1].density[None], 0.05) < 2e-2


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"kinetic": "sinc"}, "need the kinetic form 'fourier'"),
        ({"cutoff": -1}, "positive number"),
        ({"cutoff": "25Ry"}, "positive number"),
        ({"cutoff": 100}, "not that of the density"),
    ],
)
def test_a_bad_cutoff_is_refused(ring, changes, words):
    with pytest.raises(vkshpc.InputError, match=words):
        ring.trace(**changes)


def test_the_papers_scheme_has_no_cutoff(ring):
    with pytest.raises(vkshpc.InputError, match="paper's scheme has none"):
        vkshpc.invert(ring.trace(), scheme="paper")


@pytest.mark.parametrize("cutoff", [9.5, 14.0, 18.5])
@pytest.mark.parametrize("occupations", [[2], [2, 2, 2]])
def test_the_spectrum_gives_the_very_shell(cutoff, occupations):
    model = PlaneWaveModel((26, 25), 6.0, cutoff, occupations)
    density = np.array([float(f"{value:.4e}") for value in model.densities().ravel()]).reshape(26, 25)

    def of_the_ions_alone(trial):
        other = PlaneWaveModel((26, 25), 6.0, trial, occupations)
        other.potential = lambda time: other.ions
        return (other.basis @ np.linalg.eigh(other.hamiltonian(0))[1]).T[: len(occupations)].reshape(-1, 26, 25)

    spectrum = Spectrum(Grid(tuple(model.axes), "fourier"), density)
    found = spectrum.cutoff(model.occupations, of_the_ions_alone if len(occupations) > 1 else None)
    assert (spectrum.energies <= found).sum() == len(model.energies)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    model = PlaneWaveModel((12, 12, 12), 4.0, 9.0, [2])
    return periodic_cube(tmp_path_factory.mktemp("waves") / "rho.cube", model.densities()[0], 4.0, title="PWScf")


def test_import_finds_the_cutoff_and_says_so(imported, cube):
    """The shells on either side of 9 Hartree are at 7.4 and 9.87."""
    assert 7.41 < imported(cube, "--kinetic", "fourier").attributes["cutoff"] < 9.86
    assert "shows plane waves with a cutoff" in imported.messages and "warning" not in imported.messages


@pytest.mark.parametrize("stated", ["18Ry", "9 Ha", "244.9eV"])
def test_a_stated_cutoff_has_a_unit(imported, cube, stated):
    assert imported(cube, "--kinetic", "fourier", "--cutoff", stated).attributes["cutoff"] == pytest.approx(9, 1e-4)


@pytest.mark.parametrize("stated, words", [("18", "with its unit"), ("9Ry", "need at least"), ("200Ry", "holds waves")])
def test_a_stated_cutoff_that_cannot_be_right(refused, cube, stated, words):
    assert words in refused(cube, "--kinetic", "fourier", "--cutoff", stated)


@pytest.mark.parametrize("words", [("--kinetic", "fourier", "--cutoff", "none"), ("--kinetic", "fd9")])
def test_plane_waves_without_a_cutoff_get_a_warning(imported, cube, words):
    assert "cutoff" not in imported(cube, *words).attributes and "from a plane-wave code" in imported.messages


@pytest.mark.parametrize("width", [0.7, 1.0, 1.3])
def test_a_smooth_density_has_no_cutoff(imported, tmp_path, width):
    x = 0.4 * np.arange(30) - 6
    cloud = 2 * np.exp(-sum(each**2 for each in np.ix_(x, x, x)) / width**2) / (np.pi * width**2) ** 1.5
    assert "cutoff" not in imported(periodic_cube(tmp_path / "n.cube", cloud, 12), "--kinetic", "fourier").attributes


def test_the_ions_have_their_analytic_waves_up_to_twice_the_sphere():
    grid, radius, term = Grid((0.4 * np.arange(16),) * 3, "fourier", 7.0), 0.25, -3.0
    potential, _ = ionic_terms(grid, [Atom(1, 1.0, (0, 0, 0))], {1: gth_species([1], radius, [term], [])})
    squares = 2 * grid.wave_energies(np.ix_(*[np.arange(16)] * 3)).ravel()[1:]
    exact = np.exp(-squares * radius**2 / 2) * (term * (2 * np.pi * radius**2) ** 1.5 - 4 * np.pi / squares)
    np.testing.assert_allclose(np.fft.fftn(potential).ravel()[1:] * grid.cell, exact * (squares <= 56), atol=1e-5)
