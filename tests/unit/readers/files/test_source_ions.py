"""Ions that the source has built in another way than the trace: without images, or from waves."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import erf

import dense
import vkshpc
from samples import gth_hydrogen, periodic_cube

BOX, POINTS, CORE = 7.2, 18, 0.2
AXIS, PLACE = BOX / POINTS * np.arange(POINTS), np.array([3.5, 3.7, 3.45])
SQUARES = sum(k**2 for k in np.ix_(*[2 * np.pi * np.fft.fftfreq(POINTS, BOX / POINTS)] * 3))


def alone(place=PLACE):
    r = np.sqrt(sum((x - at) ** 2 for x, at in zip(np.ix_(AXIS, AXIS, AXIS), place, strict=True)))
    return -erf(r / (CORE * 2**0.5)) / r + np.exp(-((r / CORE) ** 2) / 2) * (-4.18023680 + 0.72507482 * (r / CORE) ** 2)


def from_waves():
    form = -4 * np.pi / SQUARES.clip(1e-9) + (2 * np.pi) ** 1.5 * CORE**3 * (
        -4.1802368 + 0.72507482 * (3 - SQUARES * CORE**2)
    )
    waves = np.ix_(*[2 * np.pi * np.fft.fftfreq(POINTS, BOX / POINTS)] * 3)
    phases = np.exp(-1j * sum(k * at for k, at in zip(waves, PLACE, strict=True)))
    return np.fft.ifftn(form * np.exp(-SQUARES * CORE**2 / 2) * phases * (SQUARES > 0)).real * (POINTS / BOX) ** 3


def ground_state(potential):
    def product(flat):
        orbital = flat.reshape(potential.shape)
        return (np.fft.ifftn(SQUARES / 2 * np.fft.fftn(orbital)).real + potential * orbital).ravel()

    orbital = eigsh(LinearOperator((potential.size,) * 2, product), 1, which="SA", v0=np.ones(potential.size))[1]
    return orbital.reshape(potential.shape) ** 2 * (POINTS / BOX) ** 3


@pytest.fixture
def hydrogen(tmp_path):
    def words(density, place=PLACE):
        np.save(tmp_path / "n.npy", density)
        grid = "--spacing", BOX / POINTS, "--origin", 0, "--kinetic", "fourier", "--cutoff", "none"
        atoms = periodic_cube(tmp_path / "atoms.cube", density, BOX, [(1, *place)])
        return tmp_path / "n.npy", *grid, "--atoms", atoms, "--pseudo", gth_hydrogen(tmp_path)

    return words


@pytest.mark.parametrize("filtered", [True, False])
def test_the_bars_hold_what_a_source_has_filtered_away(imported, hydrogen, filtered):
    density = ground_state(from_waves())
    if not filtered:
        density = ground_state(imported(*hydrogen(density)).read("v_ext"))
    result = vkshpc.invert(imported(*hydrogen(density), "--interaction", "none"))
    typical, missed = dense.over_the_electrons(result.v_xc[0], result.v_ks_error[0], 0 * density, density)
    assert any("pseudopotentials" in text for text in result.warnings) == filtered and missed < 0.05
    assert typical > 1e-2 if filtered else result.v_ks_error.max() < 1e-3


@pytest.mark.parametrize("image", [0, 1])
def test_ions_without_images(imported, hydrogen, command, tmp_path, image):
    words = hydrogen(ground_state(3 * alone()), PLACE + image * BOX)
    trace = imported(*words, "--interaction", "coulomb", "--open-boundaries")
    np.testing.assert_allclose(trace.read("v_ext"), alone(), atol=1e-4)
    said = command("invert", tmp_path / "out.h5", "-o", tmp_path / "r.h5", "--interaction", "coulomb", status=2).err
    assert "--open-boundaries" in said


def test_a_molecule_across_the_faces_needs_its_images(refused, hydrogen):
    words = hydrogen(np.roll(ground_state(3 * alone()), 9, 0))
    assert "across the faces" in refused(*words, "--interaction", "coulomb", "--open-boundaries")


def test_a_purely_local_pseudopotential_lacks_nothing(imported, tmp_path):
    density = np.exp(-sum((x - 3.6) ** 2 for x in np.ix_(AXIS, AXIS, AXIS)))
    path = periodic_cube(tmp_path / "n.cube", density * 2 / np.pi**1.5, BOX, [(12, 3.6, 3.6, 3.6)])
    (tmp_path / "mg.gth").write_text("Mg LOCAL-q2\n 2\n 1.2 1 0.5\n 0\n")
    for more, warned in (((), True), (("--pseudo", tmp_path / "mg.gth"), False)):
        result = vkshpc.invert(imported(path, "--kinetic", "fd9", *more), error_bars=False)
        assert any("no projectors" in text for text in result.warnings) == warned


@pytest.mark.parametrize("frames", [1, 8])
def test_half_a_period_changes_no_bar(frames):
    x, times = np.arange(32) / 2, 0.05 * np.arange(frames)
    density = np.exp(8 * np.cos(np.pi * (x - 8 - 0.1 * times[:, None] ** 2) / 8))
    density = (density / density.sum(1, keepdims=True) * 2).round(7)
    traces = [vkshpc.Trace(np.roll(density, k, 1), x, times, occupations=[1], kinetic="fourier") for k in (0, 16)]
    middle, corner = (np.average(np.log(vkshpc.invert(each).v_ks_error[0]), weights=each.density[0]) for each in traces)
    assert abs(middle - corner) < np.log(2 if frames == 1 else 4)
