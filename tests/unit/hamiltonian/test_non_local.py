"""A separable non-local term, from the trace to the replay. The answers come from dense propagation."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_matrix

import dense
import vkshpc
from samples import kicked_pseudo_atom
from support import blind, box, edit, replace
from vkshpc.storage import molecule


@pytest.fixture(scope="module", params=[1, 2])
def case(request):
    return kicked_pseudo_atom(request.param)


def error_of(case, result):
    return dense.potential_error(result.on_frames().v_ks, case.local, case.density[: len(result.frames)])


@pytest.mark.parametrize("bare", [False, True])
def test_the_local_part_is_found(case, bare):
    trace = case.trace(bare, v_ext=case.local, interaction="none")
    result = vkshpc.invert(trace)
    assert error_of(case, result) < 1e-6 and not result.warnings
    assert (found := vkshpc.verify(trace, result)).passed and found.replay < 1e-8
    honesty = dense.honesty(result.on_frames().v_ks, result.on_frames().v_ks_error, case.local, case.density)
    assert honesty["missed"] <= 0.01 and honesty["bar"] < max(100 * honesty["potential"], 1e-6)
    np.testing.assert_allclose(result.on_frames().read("kinetic_energy"), case.kinetic_energy, atol=1e-6)
    assert trace.attributes["version"] == result.attributes["version"] == 2


def test_a_static_density_gives_its_levels(case):
    states = np.linalg.eigh(case.fixed + np.diag(case.local.ravel()))[1][:, :2]
    density = 2 * (states**2).sum(1).reshape(case.local.shape) / case.cell
    term = {"projectors": case.projectors, "strengths": case.strengths, "kinetic": "fd7"}
    result = vkshpc.invert(vkshpc.Trace(density, case.axes, occupations=[2, 2], v_ext=case.local, **term))
    assert error_of(case, result) < 1e-6 and len(levels := result.read("initial/energies")) == 6
    np.testing.assert_allclose(levels, case.levels[:6], atol=1e-3)
    np.testing.assert_allclose(levels[:2], case.levels[:2], atol=1e-6)


def test_the_spectrum_has_the_term():
    case = kicked_pseudo_atom(1)
    k = dense.force_balance(case.fixed, dense.density_matrix(case.orbitals * case.cell**0.5, np.array([2, 2])))
    kept = abs(k.diagonal()) > 1e-4 * abs(k.diagonal()).max()
    k = k[kept][:, kept]
    scale, k = abs(k.diagonal()) ** -0.5, k - np.diag(k.sum(1))
    exact = sorted(np.linalg.eigvalsh(k * np.outer(scale, scale)), key=abs)[1:4]
    found = vkshpc.spectrum(vkshpc.invert(case.trace(), stop=0.05), 0, count=3, cut=1e-4)
    np.testing.assert_allclose(found.eigenvalues, exact, rtol=1e-2)


def test_a_stream_takes_the_term(case):
    given = {"projectors": case.projectors, "strengths": case.strengths, "kinetic": "fd7", "orbitals": case.orbitals}
    with vkshpc.Stream(case.axes, [2, 2], **given) as stream:
        rows = zip(case.time, case.density, *case.derivatives, strict=True)
        frames = [frame for row in rows for frame in stream.feed(*row)] + stream.finish()
    assert dense.potential_error(frames[-1].v_ks[None], case.local, case.density[-1:]) < 1e-6


def test_the_compact_form_gives_the_same_result(case, monkeypatch, tmp_path):
    whole = vkshpc.invert(case.trace(), stop=0.03)
    monkeypatch.setattr(molecule, "MOST_DENSE", 0)
    case.trace(projectors=csr_matrix(case.projectors.reshape(2, -1))).save(tmp_path / "trace.h5")
    assert len(vkshpc.Trace.open(tmp_path / "trace.h5").read("nonlocal/starts")) == 3
    assert dense.potential_error(vkshpc.invert(tmp_path / "trace.h5", stop=0.03).v_ks, whole.v_ks, whole.density) < 1e-9


def test_verify_refuses_a_result_made_without_the_term():
    case = kicked_pseudo_atom(1)
    with pytest.raises(vkshpc.InputError, match="its projectors are not those of"):
        vkshpc.verify(case.trace(), vkshpc.invert(case.trace(True, projectors=None, strengths=None)))


@pytest.mark.parametrize(
    "name, change, words",
    [
        ("projectors", lambda p: p[:, 1:], "has shape"),
        ("projectors", lambda p: p * np.nan, "NaN"),
        ("projectors", lambda p: p * 1j, "not real"),
        ("strengths", lambda s: s[:1], "has shape"),
        ("strengths", np.triu, "not symmetric"),
        ("strengths", lambda s: s * 1e9, "check their units"),
    ],
)
def test_bad_projectors(command, tmp_path, name, change, words):
    kicked_pseudo_atom(1).trace().save(path := tmp_path / "trace.h5")
    edit(path, lambda file: replace(file, f"nonlocal/{name}", change(file[f"nonlocal/{name}"][()])))
    error = command("invert", path, "-o", tmp_path / "out.h5", status=2).err
    assert f"trace.h5: nonlocal/{name}" in error and words in error


def test_valence_electrons_without_projectors_get_a_warning(space):
    fields = {"orbitals": space.read("initial/orbitals"), "occupations": [2, 1], "atoms": [("B", (0, 0, 0))]}
    result = vkshpc.invert(vkshpc.Trace(space.density, space.axes, space.time, **fields), stop=0.01)
    assert "no projectors, but its atoms have 5 electrons" in result.warnings[0]


def test_a_sharp_core_gets_that_warning_unless_v_ext_explains_it():
    well = "-6 * exp(-2 * r^2) + 0.5 * x^2 + 0.6 * y^2 + 0.7 * z^2"
    model = {"grid": box(*[(-3.5, 3.5, 19)] * 3), "time": {"stop": 0.01, "step": 0.01}, "potential": {"external": well}}
    source = vkshpc.simulate(model | {"electrons": {"occupations": [2, 2]}})
    assert "as sharp as at an atom" in " ".join(vkshpc.invert(blind(source)).warnings)
    assert "projectors" not in " ".join(vkshpc.invert(source).warnings)


def test_gpaws_paw_setups_are_refused():
    grid, setup = (
        SimpleNamespace(orthogonal=True, pbc_c=np.zeros(3, bool)),
        SimpleNamespace(symbol="O", dO_ii=np.eye(2)),
    )
    calculator = SimpleNamespace(wfs=SimpleNamespace(gd=grid, nspins=1, mode="fd", setups=[setup]))
    with pytest.raises(vkshpc.InputError, match="O has a PAW setup.*setups='hgh'"):
        vkshpc.Trace.from_gpaw(calculator, np.ones((3, 3, 3)))
