"""Molecules under mpiexec."""

import signal

import numpy as np
import pytest

import vkshpc
from atoms import around
from support import ROOT, python, run

pytest.importorskip("pyscf")
pytestmark = pytest.mark.slow

MOVING = '[potential]\nexternal = "0.05 * z * sin(t)"\n[time]\nstop = 0.75\nstep = 0.25\n'
GRID = "[grid]\n" + "".join(
    f"{name} = {{ from = -3, to = 3, points = {size} }}\n" for name, size in zip("xyz", (2, 2, 5), strict=True)
)
MODELS = {
    "pair": 'atoms = "H 0 0 0; H 0 0 1.4"\nbasis = "6-31g"\nmethod = "fci"\n' + MOVING,
    "several": 'atoms = "He 0 0 0; H 0 0 1.8"\nbasis = "6-31g"\nmethod = "fci"\n' + MOVING,
    "resting": 'atoms = "Be"\nbasis = "6-31g"\nmethod = "ccsd"\n',
}


def model(folder, name):
    (path := folder / "model.toml").write_text(f"[molecule]\n{MODELS[name]}{GRID}")
    return path


def v_xc(result):
    return result._channels()[0].at("v_xc", around(size=20)[0])


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("name", MODELS)
def test_the_same_potential_on_any_number_of_ranks(tmp_path, name, ranks):
    serial = vkshpc.invert(vkshpc.simulate(model(tmp_path, name)))
    run("simulate", "model.toml", "-o", "trace.h5", ranks=ranks, cwd=tmp_path)
    run("invert", "trace.h5", "-o", "result.h5", "--checkpoint-every", 2, ranks=ranks, cwd=tmp_path)
    assert "passed" in run("verify", "trace.h5", "result.h5", ranks=ranks, cwd=tmp_path).stdout
    result = vkshpc.Result(tmp_path / "result.h5")
    np.testing.assert_allclose(v_xc(result), v_xc(serial), atol=2e-4)
    np.testing.assert_allclose(result._channels()[0].density, serial._channels()[0].density, atol=1e-5)


def test_a_killed_run_resumes_on_other_ranks_and_is_compared_there(tmp_path):
    serial = vkshpc.invert(vkshpc.simulate(model(tmp_path, "several"), tmp_path / "trace.h5"))
    words = "invert", "trace.h5", "-o", "result.h5", "--resume", "--checkpoint-every", 1
    python(
        ROOT / "tests" / "programs" / "killed.py", "SIGKILL", 2, "replace", *words, cwd=tmp_path, status=-signal.SIGKILL
    )
    assert "resuming at t = 0.5" in run(*words, ranks=2, cwd=tmp_path).stderr
    np.testing.assert_allclose(v_xc(vkshpc.Result(tmp_path / "result.h5")), v_xc(serial), atol=2e-4)
    table = run("compare", "result.h5", "--xc", "pbe", "--plot", "pbe.png", ranks=2, cwd=tmp_path).stdout
    assert float(table.splitlines()[2].split()[1]) == pytest.approx(vkshpc.compare(serial, "pbe").typical[0], rel=0.01)


def test_bad_matrices_are_one_error_on_all_ranks():
    script = (
        "import vkshpc; from pyscf import gto, scf\n"
        "field = scf.RHF(pair := gto.M(atom='H 0 0 0; H 0 0 1', verbose=0)).run()\n"
        "try: vkshpc.Trace.from_wave_function(pair, [(field.make_rdm1(), field.make_rdm2() / 2)])\n"
        "except vkshpc.InputError as error: print(error)"
    )
    assert python("-c", script, ranks=3).stdout.count("each pair once") == 3
