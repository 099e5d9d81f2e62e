"""What the other commands do with a molecule's trace and result."""

import json

import numpy as np
import pytest

import vkshpc
from atoms import H2, PULSE, around, molecule, typical
from support import edit

dft = pytest.importorskip("pyscf.dft")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("molecule")
    vkshpc.invert(
        vkshpc.simulate(molecule(H2, "6-31g", stop=0.5, field=PULSE), folder / "trace.h5"), folder / "result.h5"
    )
    return folder


@pytest.mark.parametrize("name", ["density", "v_xc", "v_ks", "v_ks_error", "v_response", "current"])
def test_a_field_at_the_grids_points_is_its_picture(command, folder, tmp_path, name):
    result = vkshpc.Result(folder / "result.h5")
    np.save(tmp_path / "points.npy", np.stack(np.meshgrid(*result.axes, indexing="ij"), -1).reshape(-1, 3))
    command(
        "export", folder / "result.h5", "--field", name, "--at", tmp_path / "points.npy", "-o", tmp_path / "out.npy"
    )
    found, picture = np.load(tmp_path / "out.npy"), result.read(name)
    assert len(found) == 3 and result.attributes["version"] == 4
    np.testing.assert_allclose(found.reshape(picture.shape), picture, atol=1e-5, rtol=1e-5)


def test_any_place_has_finite_fields(folder):
    points = np.array([[0, 0, 0.7], [0, 0, 40], [1e4, 0, 0]])
    v_ks, v_xc, bars = (
        vkshpc.Result(folder / "result.h5").at(name, points, 0)[0] for name in ("v_ks", "v_xc", "v_ks_error")
    )
    assert np.isfinite(v_ks).all() and abs(v_xc[1:]).max() < 0.1 and bars[0] < 0.05 < bars[1:].min()


def test_bad_points_are_refused(command, folder, tmp_path):
    np.save(path := tmp_path / "points.npy", np.zeros((4, 2)))
    assert "(P, 3)" in command("export", folder / "result.h5", "--at", path, "-o", tmp_path / "out.npy", status=2).err


@pytest.mark.parametrize("xc", ["lda", "pbe", "exact-exchange"])
def test_compare_has_the_functionals_own_potential(command, folder, xc):
    """PySCF's matrix of a GGA needs no divergence, so it checks ours."""
    found = vkshpc.compare(folder / "result.h5", xc)
    assert json.loads(command("compare", folder / "result.h5", "--xc", xc, "--json").out)["typical"] == pytest.approx(
        found.typical
    )
    assert found.v_xc.shape == (3, 9, 8, 11) and (found.typical > 0.01).all() and (found.typical < 0.1).all()


def test_a_ggas_potential_gives_pyscfs_matrix(team):
    from vkshpc.analysis.molecule_replay import StoredMolecule
    from vkshpc.functionals.at_points import chosen_at

    run = StoredMolecule(team, vkshpc.invert(vkshpc.simulate(molecule("Li", "6-31g", "hf")))._origin)
    channels, system = [run.fields(prefix, 0) for prefix in run.prefixes], run.setting.gaussians.molecule
    v_xc = chosen_at("pbe", team, run.points, run.points.weights, [], ("up", "down"))[1](0.0, channels)
    matrices = np.array([each.own_matrix for each in channels])
    exact = dft.numint.NumInt().nr_uks(system, dft.Grids(system).set(level=6).build(), "pbe", matrices)[2]
    np.testing.assert_allclose(run.points.matrix(v_xc[0]), exact[0], atol=1e-3)


def test_a_users_own_functional_gets_points_and_weights(folder):
    def exchange(state):
        assert state.weights @ state.density == pytest.approx(2, abs=1e-4) and state.points.shape == (
            len(state.density),
            3,
        )
        np.testing.assert_allclose(2 * abs(state.orbitals[0]) ** 2, state.density, atol=1e-12)
        return -state.hartree(state.density / 2)

    result, (points, weights) = vkshpc.Result(folder / "result.h5"), around((-0.7, 0.7), 4000)
    found = vkshpc.compare(result, exchange).typical
    np.testing.assert_allclose(found, vkshpc.compare(result, "exact-exchange").typical, rtol=1e-6)
    assert found[0] == pytest.approx(
        typical(result.at("v_c", points, 0)[0], weights * result.at("density", points, 0)[0]), rel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        (),
        ("--kind", "lines", "--field", "v_c,v_hole,current", "--change"),
        ("--kind", "map"),
        ("--kind", "errors"),
        ("--field", "current,v_ks"),
    ],
)
def test_pictures(command, folder, tmp_path, words):
    command("plot", folder / "result.h5", "-o", tmp_path / "picture.png", *words)
    assert (tmp_path / "picture.png").stat().st_size > 1e4


def test_a_line_is_drawn_from_the_basis_and_not_from_the_grid(folder):
    z, drawn = (
        vkshpc.plot(result := vkshpc.Result(folder / "result.h5"), "lines", fields="density", times=0)
        .axes[0]
        .lines[0]
        .get_data()
    )
    np.testing.assert_allclose(drawn, result.at("density", np.stack([0 * z, 0 * z, z], -1), 0)[0], atol=1e-12)
    assert np.diff(z).max() < 0.02 and len(vkshpc.compare(result, "lda").plot().axes[0].lines[1].get_xdata()) == len(z)


def test_verify_notices_a_changed_potential_and_another_trace(folder, tmp_path):
    def spoiled(name, change):
        vkshpc.Result(folder / "result.h5").save(path := tmp_path / "result.h5", overwrite=True)
        return vkshpc.verify(
            folder / "trace.h5", edit(path, lambda file: file[name].write_direct(change(file[name][()])))
        )

    assert "v_ks on the grid" in spoiled("v_ks", lambda values: 1.01 * values).failures[0]
    assert (
        "density is off"
        in spoiled("expansion/smooth", lambda values: values + np.sin(np.arange(values.shape[1]))).failures[0]
    )
    other = vkshpc.simulate(molecule(H2, "6-31g", "hf", stop=0.5, field=PULSE))
    assert "another trace" in vkshpc.verify(other, folder / "result.h5").failures[0]


@pytest.mark.parametrize(
    "words, reason",
    [
        (("--method", "static"), "one frame at rest"),
        (("--method", "paper"), "on a grid"),
        (("--adiabatic",), "--static"),
        (("--gauge", "mean"), "ionisation energy"),
        (("--v-ext", "z"), "has its own"),
    ],
)
def test_what_does_not_apply_is_refused(command, folder, tmp_path, words, reason):
    assert reason in command("invert", folder / "trace.h5", "-o", tmp_path / "out.h5", *words, status=2).err


def test_the_other_commands(command, folder, tmp_path):
    assert "auxiliary functions" in command("invert", folder / "trace.h5", "--dry-run").out
    assert "method: force-balance" in command("info", folder / "result.h5").out
    assert "needs a density on a plain grid" in command("spectrum", folder / "result.h5", status=2).err
    command("export", folder / "result.h5", "-o", tmp_path / "v.cube", "--time", 0)
    command("invert", folder / "trace.h5", "--static", "-o", tmp_path / "frames", "--start", 0.5)
    adiabatic = vkshpc.Result(tmp_path / "frames" / "trace.2.h5")
    assert vkshpc.verify(folder / "trace.h5", adiabatic) and adiabatic.time == [0.5]
    assert "xc_energy" in vkshpc.Result(folder / "result.h5").to_xarray()


def test_a_model_at_rest_may_stop_at_zero():
    model = {"molecule": {"atoms": "He 0 0 0", "basis": "6-31g", "method": "hf"}}
    trace = vkshpc.simulate(model, stop=0)
    assert trace.time.tolist() == [0] and json.loads(trace.attributes["model"]) == model
