import numpy as np
import pytest
from matplotlib.image import imread

import vkshpc
from support import blind


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kind", ["auto", "lines", "map", "errors", "spectrum", "animation"])
def test_every_kind_of_plot(command, results, tmp_path, dimension, kind):
    command(
        "plot",
        results[dimension],
        "--kind",
        kind,
        "-o",
        picture := tmp_path / ("a.gif" if kind == "animation" else "a.png"),
    )
    assert imread(picture)[..., :3].std() > 0.02


def test_unresolved_sites_are_masked_and_do_not_set_the_scale(results):
    result = vkshpc.Result(results[2])
    panel = vkshpc.plot(result, fields=["v_ks"], times=[0]).axes[0]
    (image,), shown = panel.collections, result.v_ks[0][result.resolved[0]]
    low, high = image.get_clim()
    assert low == shown.min() < high <= shown.max()
    drawn = image.get_array().reshape(np.subtract(image.get_coordinates().shape[:2], 1)).T
    across, up = ((fine - 1) // (coarse - 1) for fine, coarse in zip(drawn.shape, result.v_ks[0].shape, strict=True))
    np.testing.assert_allclose(drawn[::across, ::up].compressed(), shown, atol=1e-12)
    assert min(drawn.shape) > 200 and drawn.max() <= shown.max() + 1e-12
    assert "bohr" in panel.get_xlabel()


@pytest.mark.slow
def test_the_change_since_the_first_frame(command, results, tmp_path):
    result = vkshpc.Result(results[1])
    (curve,) = vkshpc.plot(result, fields="density", times=0.04, change=np.True_).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), result.density[-1] - result.density[0])
    for name in ("a.png", "a.gif"):
        command("plot", results[2], "--change", "-o", tmp_path / name)
    assert "--change" in command("plot", results[2], "--change", "--kind", "errors", "-o", "b.png", status=2).err


def test_pictures_explain_themselves(results):
    figures = [
        vkshpc.plot(results[dimension], kind, fields="v_xc", limits=[(-7, 7)] * dimension)
        for dimension, kind in ((1, "map"), (2, "slices"))
    ]
    assert len({figure.axes[0].collections[0].cmap.name for figure in figures}) == 1
    for figure in figures:
        assert "Hartree" in figure.axes[-1].texts[0].get_text() and not figure.axes[-1].get_ylabel()
        assert any("grey" in text.get_text() for text in figure.texts)
    curves = vkshpc.plot(results[1], fields="v_ext").axes[0].lines
    assert len({curve.get_linewidth() for curve in curves}) == len(curves) == 3


def test_the_errors_of_one_frame(line):
    result = vkshpc.invert(blind(line, slice(1), derivatives=False, orbitals=False))
    figures, profile = vkshpc.plot(result, "errors").axes
    assert result.read("diagnostics/worst_error")[0] in [pytest.approx(bar.get_width()) for bar in figures.patches]
    np.testing.assert_array_equal(profile.lines[0].get_ydata(), result.v_ks_error[0])


def test_the_default_times_show_a_periodic_motion():
    x, time = np.linspace(-20, 20, 201), np.linspace(0, 4 * np.pi, 81)
    density = np.exp(-((x - np.sin(time)[:, None]) ** 2)) / np.sqrt(np.pi)
    (panel,) = vkshpc.plot(trace := vkshpc.Trace(density, x, time, occupations=[1])).axes
    assert sorted(x[curve.get_ydata().argmax()] for curve in panel.lines) == pytest.approx([-1, 0, 1])
    # The density falls to 1e-4 of its peak 3.03 from its centre, and to 1e-10 at 4.8.
    assert panel.get_xlim() == pytest.approx((-4.1, 4.1), abs=0.2)
    (panel,) = vkshpc.plot(trace, log=True, limits=(-np.inf, 2)).axes
    assert panel.get_yscale() == "log" and panel.get_xlim() == pytest.approx((-5.8, 2), abs=0.2)
    assert vkshpc.plot(trace, "map", value_range=(0.1, 0.2)).axes[0].collections[0].get_clim() == (0.1, 0.2)


def test_an_own_array_is_drawn_beside_v_xc_without_its_constant(command, results, tmp_path):
    result = vkshpc.Result(results[1])
    own = result.on_frames().v_xc + 7 + np.arange(5)[:, None]
    for array in (own, result.v_xc):
        exact, drawn, _ = vkshpc.plot(result, fields="v_xc", times=0.03, own={"mine": array}).axes[0].lines
        np.testing.assert_allclose(drawn.get_ydata(), exact.get_ydata(), atol=1e-12)
    np.save(path := tmp_path / r"$\frac$.npy", own)
    command("plot", results[1], "--own", path, "--kind", "map", "--log", "--change", "-o", tmp_path / "a.png")
    (text := tmp_path / "text.npy").write_text("1 2 3")
    for words, cause in [
        ((results[2], "--own", path), "needs (29, 24) or (5, 29, 24)"),
        ((results[1], "--own", text), "needs a NumPy .npy file"),
        ((results[2], "--limits", "0:1"), "needs 2 ranges"),
        ((results[1], "--value-range", "1:0"), "from a lower number"),
    ]:
        assert cause in command("plot", *words, "-o", tmp_path / "b.png", status=2).err


def test_a_spike_in_the_tails_does_not_set_the_scale_of_a_change(results):
    result = vkshpc.Result(results[1]).on_frames()
    spiked = result.v_xc
    spiked[-1, np.flatnonzero(result.resolved.all(0))[0]] += 1e3
    figures = [
        vkshpc.plot(result, "map", fields="v_xc", change=True, own={"a": each}) for each in (result.v_xc, spiked)
    ]
    plain, found = (figure.axes[1].collections[0].get_clim() for figure in figures)
    assert found == pytest.approx(plain, rel=0.1)


def test_currents_along_a_line_and_as_arrows(results):
    """The orbitals start with the phase 0.3 x, so the current is 0.3 n along x."""
    result = vkshpc.Result(results[2])
    for axis, speed in (("x", 0.3), ("y", 0)):
        panels = vkshpc.plot(result, "lines", fields=["density", "current"], times=0, along=axis).axes
        density, current = (panel.lines[0].get_ydata() for panel in panels)
        np.testing.assert_allclose(current, speed * density, atol=1e-5)
    _, arrows = vkshpc.plot(result, fields="current", times=0).axes[0].collections
    assert arrows.U.max() > 1e3 * abs(arrows.V).max()
