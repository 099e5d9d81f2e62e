import numpy as np
import pytest
from scipy.linalg import expm

import dense
import vkshpc
from support import blind, box, error_against, shaken, six_digits
from vkshpc.inversion.solvers.krylov import KrylovSystem

WELL = "-2 / sqrt(1 + (x - 0.13)^2)"
X, T = np.linspace(-8, 8, 81), np.linspace(0, 1, 51)
GAUSSIAN = 2 * np.exp(-((X - np.sin(T)[:, None]) ** 2)) / np.sqrt(np.pi)


def helium(field=0.05, kinetic="sinc"):
    return vkshpc.simulate(
        {
            "grid": box((-12, 12, 61), kinetic=kinetic),
            "time": {"stop": 2, "step": 0.05},
            "potential": {"external": f"{WELL} + {field} * x * sin(0.8 * t)"},
            "electrons": {"spin": "singlet"},
            "interaction": {},
        }
    )


def the_warning(result, words):
    (warning,) = [warning for warning in result.warnings if words in warning]
    return warning


@pytest.mark.parametrize("field, kinetic", [(0.05, "fd3"), (0.001, "sinc")])
def test_a_flipped_laser_is_named(field, kinetic):
    source = helium(field, kinetic)
    assert not vkshpc.invert(source).warnings
    flipped = vkshpc.invert(source, v_ext=f"{WELL} - {field} * x * sin(0.8 * t)")
    assert "opposite sign" in the_warning(flipped, "zero-force")
    assert abs(flipped.read("diagnostics/zero_force")).max() == pytest.approx(4 * field, rel=0.03)


@pytest.mark.slow
def test_times_in_femtoseconds_are_named():
    source = helium()
    trace = vkshpc.Trace(source.density, source.axes, source.time / 41.341, occupations=[2], v_ext=source.read("v_ext"))
    warning = the_warning(vkshpc.invert(trace), "zero-force")
    assert "41.3 times as fast" in warning and "femtosecond" in warning


@pytest.mark.slow
def test_spin_channels_may_push_each_other():
    """Two packets in a trap, with a spring between them."""
    shift = 0.5 * np.cos(np.sqrt(2) * T)[:, None]
    packets = {spin: np.exp(-((X - sign * shift) ** 2)) / np.sqrt(np.pi) for spin, sign in (("up", 1), ("down", -1))}
    trace = vkshpc.Trace(packets, X, T, occupations={"up": [1], "down": [1]}, v_ext="x^2 / 2")
    result = vkshpc.invert(trace)
    assert abs(result.spin("up").read("diagnostics/zero_force")).max() > 0.4 and not result.warnings
    assert the_warning(vkshpc.invert(trace, v_ext="x^2 / 2 + 0.1 * x"), "zero-force")


@pytest.mark.slow
def test_noise_is_no_zero_force_residual():
    source = helium()
    trace = blind(source, slice(21), False, False, six_digits(source.density[:21]), v_ext=source.read("v_ext")[:21])
    assert not any("zero-force" in warning for warning in vkshpc.invert(trace).warnings)


@pytest.mark.parametrize("frames", [slice(1), slice(26)])
@pytest.mark.parametrize("kinetic", ["sinc", "fd9"])
def test_a_crop_is_named_and_masked(frames, kinetic):
    kept = abs(X) < 2.7
    result = vkshpc.invert(vkshpc.Trace(GAUSSIAN[frames, kept], X[kept], T[frames], occupations=[2], kinetic=kinetic))
    assert "crop" in the_warning(result, "edge of the box")
    found = dense.honesty(result.v_ks, result.v_ks_error, X[kept] ** 2 / 2, result.density)
    assert found["potential"] > 1 and found["masked"] < 0.15 and found["missed"] == 0


def test_a_crop_of_one_side_in_2d_is_named(plane):
    kept = plane.axes[1] < 2.6
    trace = vkshpc.Trace(
        plane.density[..., kept], [plane.axes[0], plane.axes[1][kept]], plane.time, occupations=[2, 2, 1]
    )
    assert the_warning(vkshpc.invert(trace), "edge of the box")


@pytest.mark.parametrize("kinetic", ["fd3", "sinc", "fourier"])
def test_true_walls_and_periodic_boxes_are_no_crop(kinetic):
    model = {"grid": box((-2, 2, 21), kinetic=kinetic), "time": {"stop": 0.05, "step": 0.01}}
    source = vkshpc.simulate(model | {"potential": {"external": "cos(1.5 * x)"}, "electrons": {"occupations": [2]}})
    assert source.density[0, 0] > 1e-2 * source.density.max() and not vkshpc.invert(source).warnings


@pytest.mark.parametrize("renormalised", [False, True])
def test_an_absorbing_boundary_is_named(command, tmp_path, renormalised):
    x = np.linspace(-12, 12, 61)
    hamiltonian = dense.kinetic([x]) - np.diag(1 / np.sqrt(2 + x**2))
    orbital = np.linalg.eigh(hamiltonian)[1][:, 0]
    step = expm(-0.05j * hamiltonian - 1e-3 * np.diag(np.maximum(abs(x) - 5, 0) ** 2))
    density = np.array([abs(np.linalg.matrix_power(step, k) @ orbital) ** 2 / 0.4 for k in range(20)])
    np.save(tmp_path / "n.npy", density)
    options = ["--spacing", 0.4, "--dt", 0.05, "--occupations", 1, *["--renormalise"] * renormalised]
    command("import", tmp_path / "n.npy", *options, "-o", tmp_path / "trace.h5")
    warning = the_warning(vkshpc.invert(tmp_path / "trace.h5"), "particle number falls")
    assert "absorbing boundary" in warning and f"{1 - 0.4 * density[-1].sum():.1e}" in warning


@pytest.mark.slow
@pytest.mark.parametrize("true, assumed", [("fd3", "sinc"), ("sinc", "fd5"), ("fd7", "sinc")])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_wrong_kinetic_form_is_named_and_widens_the_bars(true, assumed, dimension):
    source = vkshpc.simulate(shaken(dimension, stop=0.12, kinetic=true))
    external = source.read("v_ext")
    assert not vkshpc.invert(blind(source, derivatives=False, orbitals=False, v_ext=external)).warnings
    result = vkshpc.invert(blind(source, derivatives=False, orbitals=False, kinetic=assumed, v_ext=external))
    assert f"{true} fits better" in the_warning(result, "does not fit the density and v_ext")
    found = dense.honesty(result.v_ks[result.frames], result.v_ks_error[result.frames], external, source.density)
    assert found["missed"] <= 0.01 and found["masked"] <= 0.15


@pytest.mark.slow
def test_the_kinetic_form_shows_through_v_xc():
    source = helium(kinetic="fd7")
    trace = blind(source, slice(13), False, False, kinetic="sinc", v_ext=source.read("v_ext")[:13])
    assert "fd7 fits better" in the_warning(vkshpc.invert(trace, interaction="soft-coulomb"), "kinetic form")
    assert not vkshpc.invert(vkshpc.simulate("three_electrons", stop=0.1)).warnings


@pytest.mark.parametrize("solver", ["dense", "jacobi", "multigrid"])
def test_a_rigid_gaussian_has_no_warning(solver):
    assert not vkshpc.invert(vkshpc.Trace(GAUSSIAN, X, T, occupations=[2]), solver=solver).warnings


def test_a_solver_that_stalls_later_hands_over_to_the_fit(plane, monkeypatch):
    correct, calls = KrylovSystem.correct, iter(range(10**6))

    def stalling(*arguments):
        found = correct(*arguments)
        return found._replace(size=max(found.size, 1e-2)) if next(calls) > 20 else found

    monkeypatch.setattr(KrylovSystem, "correct", stalling)
    result = vkshpc.invert(blind(plane, slice(9)), error_bars=False)
    fitted = result.read("diagnostics/window")
    assert fitted[-1] and not fitted[0] and error_against(plane, result) < 1e-2
    assert result.read("diagnostics/residual").max() < 1e-6
    assert not any("lattice" in warning for warning in result.warnings)


def open_chain(sites, pairs):
    """Hopping 1, with a smooth potential and the Friedel oscillations that a Hubbard U adds to it."""
    hops = -np.eye(sites, k=1) - np.eye(sites, k=-1)
    free = 2 * (np.linalg.eigh(hops)[1][:, :pairs] ** 2).sum(1)
    potential = 1.5 * free + 0.1 * np.cos(np.arange(sites))
    return 2 * (np.linalg.eigh(hops + np.diag(potential))[1][:, :pairs] ** 2).sum(1), potential


@pytest.mark.parametrize(
    "sites, pairs, stated", [(9, 3, False), (24, 8, False), (12, 2, False), (8, 4, False), (5, 1, True)]
)
def test_an_open_chain_is_no_crop(sites, pairs, stated):
    (density, potential), step = open_chain(sites, pairs), np.sqrt(0.5)
    given = {"occupations": [2] * pairs, "kinetic": "fd3", "hard_walls": stated}
    result = vkshpc.invert(vkshpc.Trace(density[None] / step, step * np.arange(sites), [0], **given))
    assert not result.warnings and result.resolved.all() and np.ptp(result.v_ks[0] - potential) < 1e-5


def test_walls_that_are_said_to_be_real_get_no_warning():
    x = np.linspace(-2, 2, 21)
    density = np.exp(-(x**2))[None] / (0.2 * np.exp(-(x**2)).sum())
    crop, box = (
        vkshpc.Trace(density, x, [0], occupations=[1], kinetic="fd5", hard_walls=real) for real in (False, True)
    )
    assert "--hard-walls" in vkshpc.invert(crop).warnings[0] and not vkshpc.invert(box).warnings
    with pytest.raises(vkshpc.InputError, match="periodic"):
        vkshpc.Trace(density, x, [0], occupations=[1], kinetic="fourier", hard_walls=True)


def test_one_frame_is_not_asked_for_its_unit_of_time():
    x = np.linspace(-6, 6, 41)
    trace = vkshpc.Trace(np.exp(-(x**2))[None] / np.sqrt(np.pi), x, [0], occupations=[1], v_ext=(x - 1) ** 2 / 2)
    (warning,) = vkshpc.invert(trace).warnings
    assert "zero-force" in warning and "origin" in warning and "time" not in warning


@pytest.mark.parametrize("step", [0.1, 0.4])
def test_a_crop_is_seen_with_three_point_differences(step):
    x = step * np.arange(-round(12 / step), round(12 / step) + 1)
    hamiltonian = (2 * np.eye(len(x)) - np.eye(len(x), k=1) - np.eye(len(x), k=-1)) / (2 * step**2)
    orbital = np.linalg.eigh(hamiltonian - np.diag(2 / np.hypot(x, 1)))[1][:, 0][inside := abs(x) < 2.5]
    trace = vkshpc.Trace([orbital**2 / (orbital @ orbital) / step], x[inside], [0], occupations=[1], kinetic="fd3")
    assert "edge of the box" in vkshpc.invert(trace).warnings[0]
