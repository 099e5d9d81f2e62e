"""Crystals under mpiexec."""

import numpy as np
import pytest

import vkshpc
from bloch import Model
from support import run

pytestmark = pytest.mark.slow

# The insulator has one k-point, and so leaves ranks without any.
MODELS = {"insulator": Model(mesh=(1, 1, 1)), "metal": Model(mesh=(3, 3, 3), smearing=0.05)}


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("name, electrons", [("insulator", 2), ("metal", 3)])
def test_the_same_result_on_any_number_of_ranks(tmp_path, name, electrons, ranks):
    density, external, _ = MODELS[name].interacting(electrons)
    trace = vkshpc.Trace.from_cell(density, v_ext=external, interaction="coulomb", **MODELS[name].keywords())
    trace.save(tmp_path / "trace.h5")
    said = run("invert", "trace.h5", "-o", "result.h5", ranks=ranks, cwd=tmp_path).stderr
    assert said.count("indirect gap" if name == "insulator" else "Fermi level") == 1
    assert "passed" in run("verify", "trace.h5", "result.h5", ranks=ranks, cwd=tmp_path).stdout
    result, serial = vkshpc.Result(tmp_path / "result.h5"), vkshpc.invert(trace)
    np.testing.assert_allclose(result.v_xc, serial.v_xc, atol=2e-4)
    np.testing.assert_allclose(result.v_ks_error, serial.v_ks_error, rtol=0.1)
    np.testing.assert_allclose(result.read("bands/energies"), serial.read("bands/energies"), atol=1e-5)
    if ranks == 2:
        table = run("compare", "result.h5", "--xc", "pbe", ranks=ranks, cwd=tmp_path).stdout
        assert float(table.splitlines()[2].split()[1]) == pytest.approx(
            vkshpc.compare(serial, "pbe").typical[0], rel=0.01
        )
        run("plot", "result.h5", "--kind", "bands", "-o", "bands.png", ranks=ranks, cwd=tmp_path)
        assert (tmp_path / "bands.png").stat().st_size > 10_000


def test_too_few_waves_are_one_error_on_all_ranks(tmp_path):
    model = MODELS["insulator"]
    trace = vkshpc.Trace.from_cell(model.interacting(2)[0], **model.keywords() | {"cutoff": 0.6})
    trace.save(tmp_path / "trace.h5")
    assert (
        run("invert", "trace.h5", "-o", "result.h5", ranks=3, cwd=tmp_path, status=2).stderr.count("too few for") == 1
    )
