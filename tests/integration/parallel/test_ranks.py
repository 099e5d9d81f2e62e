import numpy as np
import pytest

import dense
import vkshpc
from samples import kicked_pseudo_atom
from support import (
    ROOT,
    blind,
    box,
    edit,
    error_against,
    honesty_against,
    program,
    pulsed,
    python,
    run,
    shaken,
    thinned,
)


@pytest.mark.parametrize("ranks", [1, 2, 3, *(pytest.param(count, marks=pytest.mark.slow) for count in (4, 6, 16))])
def test_operators(ranks):
    assert "checked" in program("operators.py", ranks=ranks).stdout


@pytest.mark.parametrize("case", ["plane", *(pytest.param(name, marks=pytest.mark.slow) for name in ("line", "space"))])
def test_the_same_potential_on_any_number_of_ranks(request, tmp_path, case):
    source = request.getfixturevalue(case)
    blind(source, slice(9)).save(trace := tmp_path / "trace.h5")
    results = []
    for ranks, serial in ((1, "0"), (2, "0"), (3, "0"), (3, "1")):
        out = tmp_path / f"{ranks}{serial}.h5"
        said = run("invert", trace, "-o", out, ranks=ranks, env={"VKSHPC_SERIAL_HDF5": serial})
        assert said.stderr.count("wrote") == 1 and not said.stdout
        results.append(vkshpc.Result(out))
    for result in results:
        assert result.attributes["input_checksum"] == results[0].attributes["input_checksum"]
        assert dense.potential_error(result.v_ks, results[0].v_ks, result.density) < 1e-6
        assert error_against(source, result) < 1e-5
        found = honesty_against(source, result)
        assert found["missed"] <= 0.01 and found["bar"] < max(100 * found["potential"], 1e-6)
    assert run("verify", trace, out, "--limit", 1e-8, ranks=2).stdout.count("replay") == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--solver", "multigrid"), ("--scheme", "paper")])
def test_empty_ranks(tmp_path, options):
    model = {
        "grid": box((0, 1, 2), (-3, 3, 9)),
        "time": {"stop": 0.15, "step": 0.01},
        "potential": {"external": "y^2 / 2 + 0.3 * x * t"},
        "electrons": {"occupations": [1, 1]},
    }
    source = vkshpc.simulate(model)
    blind(source, derivatives=False, orbitals=False, v_ext="0", interaction="soft-coulomb").save(tmp_path / "trace.h5")
    run("invert", "trace.h5", "-o", "out.h5", "--checkpoint-every", 7, *options, ranks=3, cwd=tmp_path)
    assert error_against(source, vkshpc.Result(tmp_path / "out.h5")) < 1e-4
    assert "inertia" in run("spectrum", "out.h5", "--time", 0.1, ranks=3, cwd=tmp_path).stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["helium", "quantum_dot", "three_electrons", "trap", "beat", "scattering"])
def test_simulations_do_not_depend_on_the_ranks(tmp_path, name):
    run("simulate", name, "-o", tmp_path / "trace.h5", "--stop", 0.05, ranks=3)
    serial, parallel = vkshpc.simulate(name, stop=0.05), vkshpc.Trace.open(tmp_path / "trace.h5")
    for dataset in ("density", "density_dot", "density_ddot"):
        np.testing.assert_allclose(parallel.read(dataset), serial.read(dataset), atol=1e-8)


@pytest.mark.slow
def test_ground_state_and_spectrum_in_3d(space, tmp_path):
    blind(space, slice(1), orbitals=False).save(tmp_path / "trace.h5")
    run("invert", "trace.h5", "-o", "out.h5", ranks=2, cwd=tmp_path)
    assert error_against(space, result := vkshpc.Result(tmp_path / "out.h5")) < 1e-4
    report = run("spectrum", "out.h5", "--time", 0, ranks=2, cwd=tmp_path).stdout
    assert f"{vkshpc.spectrum(result, 0).eigenvalues[0]:.4e}" in report


@pytest.mark.slow
def test_a_pair_of_unequal_wells_in_3d(tmp_path):
    wells = " ".join(f"- {z} / sqrt((x - {at})^2 + y^2 + z^2 + 1)" for z, at in ((2.4, -4.5), (2.9, 4.5)))
    model = {
        "grid": box((-9, 9, 31), (-4.5, 4.5, 16), (-4.5, 4.5, 16), kinetic="fd7"),
        "time": {"stop": 0, "step": 1},
        "potential": {"external": wells},
        "electrons": {"occupations": [2, 2]},
    }
    blind(source := vkshpc.simulate(model), derivatives=False, orbitals=False).save(tmp_path / "trace.h5")
    run("invert", "trace.h5", "-o", "out.h5", ranks=2, cwd=tmp_path)
    found = honesty_against(source, result := vkshpc.Result(tmp_path / "out.h5"))
    assert found["potential"] < 1e-6 and found["missed"] == 0 and found["bar"] < 1e-6 and not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_fractional_occupations_and_verdicts_on_any_number_of_ranks(tmp_path, ranks):
    """A round density with half a shell, cut off on one side, and with a v_ext that pushes it."""
    x, y = np.linspace(-5, 3, 21), np.linspace(-5, 5, 26)
    squares = x[:, None] ** 2 + y**2
    vkshpc.Trace(2 * (1 + squares) * np.exp(-squares) / np.pi, [x, y], occupations=[2, 2], v_ext="r^2 / 2 + x").save(
        tmp_path / "trace.h5"
    )
    run("invert", "trace.h5", "-o", "out.h5", ranks=ranks, cwd=tmp_path)
    result = vkshpc.Result(tmp_path / "out.h5")
    np.testing.assert_allclose(result.read("initial/occupations"), [2, 1, 1], atol=1e-2)
    assert "Check v_ext" in result.warnings[0] and "edge of the box" in result.warnings[1]


@pytest.mark.slow
def test_a_communicator_of_the_users_choice():
    assert program("communicators.py", "-ksp_type", "nonsense", ranks=3).stdout.count("checked") == 2


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_bad_input_on_one_rank_gives_one_message(plane, tmp_path, ranks):
    blind(plane).save(trace_file := tmp_path / "trace.h5")
    edit(trace_file, lambda file: file["density"].__setitem__((7, -1), np.nan))
    error = run("invert", trace_file, "-o", trace_file.with_name("out.h5"), ranks=ranks, status=2).stderr
    assert error.count("holds NaN") == 1 and "Traceback" not in error


@pytest.mark.slow
@pytest.mark.parametrize("fault, status", [("step", 1), ("read", 2)])
def test_a_failure_on_one_rank_ends_all(plane, tmp_path, fault, status):
    blind(plane).save(trace_file := tmp_path / "trace.h5")
    script = ROOT / "tests" / "programs" / "one_rank_fails.py"
    done = python(script, fault, "invert", trace_file, "-o", trace_file.with_name("out.h5"), ranks=3, status=status)
    assert "planted fault" in done.stderr


def test_serial_commands_run_once_under_mpiexec(tmp_path):
    np.save(tmp_path / "n.npy", np.ones((3, 4)))
    error = run("import", "n.npy", "-o", "t.h5", "--dt", 1, "--spacing", 0.5, ranks=2, cwd=tmp_path).stderr
    assert error.count("wrote") == 1 and "assumed the sinc" in error
    assert run("info", "t.h5", ranks=2, cwd=tmp_path).stdout.count("vkshpc-trace") == 1


@pytest.mark.slow
def test_the_look_ahead_on_changing_ranks(tmp_path):
    """The run is stopped and resumed in the middle of a near-node."""
    trace = vkshpc.simulate("rabi", tmp_path / "trace.h5", stop=8.5)
    for ranks, stop in ((2, 7.5), (3, 8), (1, 8.5)):
        run("invert", "trace.h5", "-o", "out.h5", "--resume", "--stop", stop, ranks=ranks, cwd=tmp_path)
    result, whole = vkshpc.Result(tmp_path / "out.h5"), vkshpc.invert(trace)
    assert vkshpc.verify(trace, result).replay < 1e-5
    assert dense.potential_error(result.v_ks[result.frames], whole.v_ks[whole.frames], trace.density) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_projectors_on_any_number_of_ranks(tmp_path, ranks):
    (case := kicked_pseudo_atom(2)).trace(True, v_ext=case.local, interaction="none").save(tmp_path / "trace.h5")
    run("invert", "trace.h5", "-o", "out.h5", ranks=ranks, cwd=tmp_path)
    result = vkshpc.Result(tmp_path / "out.h5")
    assert dense.potential_error(result.on_frames().v_ks, case.local, case.density) < 1e-6 and not result.warnings
    assert "passed" in run("verify", "trace.h5", "out.h5", "--limit", 1e-8, ranks=ranks, cwd=tmp_path).stdout


@pytest.mark.slow
def test_a_line_runs_on_one_rank_and_all_get_its_result_or_error():
    assert program("one_line.py", ranks=3).stdout.count("checked") == 3


@pytest.mark.slow
def test_ranks_that_round_differently_agree_on_a_basis(tmp_path):
    """Unlike processors may turn the eigenvectors of a degenerate shell any way. Here rank 1 flips their signs."""
    x = np.linspace(-5.5, 5.5, 24)
    squares = x[:, None] ** 2 + x**2
    density = 2 * (1 + 2 * squares) * np.exp(-squares) / np.pi
    vkshpc.Trace(density[None], (x, x), [0], occupations=[2, 2, 2]).save(tmp_path / "trace.h5")
    program("unlike_ranks.py", "invert", tmp_path / "trace.h5", "-o", tmp_path / "out.h5", ranks=2)
    assert np.ptp((vkshpc.Result(tmp_path / "out.h5").v_ks[0] - squares / 2)[density > 1e-3]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kinetic, every", [("fd9", 1), ("sinc", 1), ("fd9", 8)])
def test_groups_that_split_both_orbitals_and_grid(tmp_path, kinetic, every):
    """Four ranks share two orbitals as two groups of two, under force balance and under the window fit."""
    model = pulsed(2, stop=0.4 if every == 1 else 2)
    model["grid"]["kinetic"], model["potential"]["absorber"] = kinetic, "0.02 * max(r - 4, 0)^2"
    source = vkshpc.simulate(model)
    thinned(source, every, absorber=source.read("absorber")).save(trace := tmp_path / "trace.h5")
    assert "2, of " in run("invert", trace, "--dry-run", ranks=4).stdout
    run("invert", trace, "-o", tmp_path / "out.h5", ranks=4)
    result, serial = vkshpc.Result(tmp_path / "out.h5"), vkshpc.invert(trace)
    assert result.diagnostics["window"][1:].all() == (every > 1)
    assert error_against(source, result) < max(3 * error_against(source, serial), 1e-5) < 1e-2


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_groups_add_up_their_orbitals_currents_and_forces(tmp_path, ranks):
    case = kicked_pseudo_atom(2)
    case.trace(v_ext=case.local, interaction="none").save(trace := tmp_path / "trace.h5")
    assert "2, of " in run("invert", trace, "--dry-run", ranks=ranks).stdout
    run("invert", trace, "-o", tmp_path / "out.h5", "--currents", "--stop", 0.03, ranks=ranks)
    result, serial = vkshpc.Result(tmp_path / "out.h5"), vkshpc.invert(trace, currents=True, stop=0.03)
    for name in ("current", "diagnostics/external_force"):
        assert abs(result.read(name) - serial.read(name)).max() < 1e-3 * abs(serial.read(name)).max()


@pytest.mark.slow
def test_one_orbital_is_split_along_the_last_axis_where_that_saves_halo(tmp_path):
    model = shaken(3, stop=0.05, occupations=(2,)) | {"grid": box((-3, 3, 9), (-3, 3, 8), (-6, 6, 40), kinetic="fd9")}
    blind(source := vkshpc.simulate(model)).save(trace := tmp_path / "trace.h5")
    for ranks in (2, 3):
        assert f"1, of 1 x 1 x {ranks} ranks" in run("invert", trace, "--dry-run", ranks=ranks).stdout
        run("invert", trace, "-o", tmp_path / "out.h5", "--overwrite", ranks=ranks)
        assert error_against(source, vkshpc.Result(tmp_path / "out.h5")) < 1e-5
