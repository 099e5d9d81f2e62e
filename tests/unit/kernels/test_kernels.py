"""Each build of the inner loops, and their NumPy twins, against dense algebra."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse import csr_matrix

import dense
from vkshpc.basis.algebra import from_complex, to_complex
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.hamiltonian.line import Line
from vkshpc.inversion.solvers.cycle import Cycle
from vkshpc.kernels import library
from vkshpc.kernels.flight import kicked, unkicked
from vkshpc.kernels.kinetic import KineticSum
from vkshpc.kernels.lines import multiply
from vkshpc.orbitals.densities import motion_of
from vkshpc.orbitals.magnus import magnus_step
from vkshpc.space.grid import Grid
from vkshpc.space.space import Space

# Odd and even lengths, on either side of each width of vector and tile.
SHAPES = [(3,), (37,), (2, 17), (19, 8), (7, 50), (3, 2, 5), (5, 13, 16), (14, 7, 33), (1, 9, 27), (25, 4, 49)]
PRECISIONS = [(np.float64, 1e-13), (np.float32, 1e-5)]
random = np.random.default_rng(0)


@pytest.fixture(params=["numpy", *library.BUILDS], autouse=True)
def build(request, monkeypatch):
    def forget():
        for function in (library._chosen, library.lanes, library._function):
            function.cache_clear()

    monkeypatch.setenv("VKSHPC_KERNELS", request.param)
    forget()
    request.addfinalizer(forget)
    if library.build_name() != request.param:
        pytest.skip("not built for this processor")


def along(matrix, fields, axis):
    return np.moveaxis(np.tensordot(matrix, fields, (1, axis + 1)), 0, axis + 1)


def assert_close(found, exact, tolerance):
    np.testing.assert_allclose(found, exact, atol=tolerance * abs(exact).max(), rtol=0)


@pytest.mark.parametrize("form", ["sinc", "fourier", "fd3", "fd9", "fd13"])
@pytest.mark.parametrize("dtype, tolerance", PRECISIONS)
def test_kinetic_sums(form, dtype, tolerance):
    for shape in SHAPES:
        for left_out in (None, 0, len(shape) - 1)[: len(shape)]:
            matrices = {
                k: dense.axis_kinetic(0.3 * np.arange(n), form) for k, n in enumerate(shape) if k != left_out and n > 1
            }
            kinetic = KineticSum(shape, [matrices.get(k) for k in range(len(shape))], dtype)
            fields, v, weights = random.normal(size=(3, *shape)), random.normal(size=shape), random.random(3)
            plain, hopped = (sum(along(m, each, k) for k, m in matrices.items()) for each in (fields, v * fields))
            assert_close(kinetic(fields, v), plain + v * fields, tolerance)
            assert_close(kinetic.hopping(fields, weights, v), np.tensordot(weights, fields * hopped, 1), tolerance)


@pytest.mark.parametrize("dtype, tolerance", PRECISIONS)
@pytest.mark.parametrize("shape", [(300, 17, 1), (5, 23, 41), (1, 7, 600), (90, 50, 1), (2, 200, 11)])
def test_a_matrix_times_lines(shape, dtype, tolerance):
    matrix, lines = random.normal(size=(shape[1],) * 2), random.normal(size=shape).astype(dtype)
    assert_close(multiply(matrix, lines), matrix @ lines, tolerance)
    assert_close(multiply(matrix, lines, np.ones(shape, dtype)), matrix @ lines + 1, tolerance)


def test_a_step_and_the_motion(team):
    """The grid is large enough for the series to end in single precision."""
    axes = tuple(np.linspace(-4, 4, size) for size in (17, 15, 18))
    hamiltonian, wells = hamiltonian_on(team, Grid(axes)), [dense.axis_kinetic(x) + np.diag(x**2 / 2) for x in axes]
    x, y, z = hamiltonian.space.coordinates()
    start = np.array([(x + k * y) * np.exp(1j * k * z - (x**2 + y**2 + z**2) / 2) for k in (1, 2)]) / 10
    v, moment = (x**2 + y**2 + z**2) / 2, 0.01 * x * z + 0 * y
    exact = start * np.exp(1j * moment)
    for axis, well in enumerate(wells):
        exact = along(expm(-0.03j * well), exact, axis)
    assert_close(
        to_complex(magnus_step(hamiltonian, from_complex(start), v, moment, 0.03, from_complex(start))),
        exact * np.exp(-1j * moment),
        1e-13,
    )
    once = sum(along(well, start, axis) for axis, well in enumerate(wells))
    twice = sum(along(well, once, axis) for axis, well in enumerate(wells))
    terms = abs(start) ** 2, 2 * (start.conj() * once).imag, 2 * (abs(once) ** 2 - (start.conj() * twice).real)
    found = motion_of(hamiltonian.layout, lambda c: hamiltonian(v, c), from_complex(start), np.array([2.0, 1.0]))
    assert_close(np.array(found), np.tensordot([2, 1], terms, (0, 1)), 1e-12)


@pytest.mark.parametrize("form", ["fd3", "fourier"])
def test_the_cycle_is_a_symmetric_near_inverse(team, form):
    """Of -div(n grad), built here edge by edge."""
    axes = np.linspace(-4, 4, 21), np.linspace(-3, 3, 18)
    level, numbers = np.exp(-np.add.outer(axes[0] ** 2, axes[1] ** 2) / 2), np.arange(378).reshape(21, 18)
    exact = np.zeros((378, 378))
    for axis, x in enumerate(axes):
        ends = np.array([numbers, np.roll(numbers, -1, axis)]).reshape(2, -1).T
        for pair in ends if form == "fourier" else ends[ends[:, 1] > ends[:, 0]]:
            exact[np.ix_(pair, pair)] += np.sqrt(level.flat[pair].prod()) / (x[1] - x[0]) ** 2 * (2 * np.eye(2) - 1)
    cycle = Cycle(Space(team, Grid(axes, form)), level)
    matrix = np.array([cycle(unit.reshape(21, 18)).ravel() for unit in np.eye(378)])
    assert_close(matrix, matrix.T, 1e-10)
    values = np.sort(np.linalg.eigvals(matrix @ exact).real)[1:]
    assert values[0] > 0.4 and values[-1] < 2


@pytest.mark.parametrize("form", ["fd3", "fourier"])
@pytest.mark.parametrize("shape", [(140,), (401,), (2, 90), (13, 10, 17)])
@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-11), (np.float32, 1e-3)])
def test_the_cycle_in_one_call_is_that_of_its_parts(team, monkeypatch, form, shape, dtype, tolerance):
    level, field = random.uniform(0.1, 1, shape), random.normal(size=shape)
    cycle = Cycle(Space(team, Grid([0.3 * np.arange(size) for size in shape], form)), level)
    whole = cycle(field, dtype)
    monkeypatch.setattr("vkshpc.inversion.solvers.cycle.compiled", lambda right: False)
    assert_close(whole, cycle(field, dtype), tolerance)


@pytest.mark.parametrize("form, size, sparse", [("sinc", 37, False), ("fourier", 16, False), ("fd7", 70, True)])
@pytest.mark.parametrize("extra", ["", "absorber", "projector", "wall"])
def test_exponentials_on_a_line(form, size, sparse, extra):
    x = np.linspace(-5, 5, size)
    matrix = dense.axis_kinetic(x, form) + (extra == "projector") * np.outer(np.exp(-(x**2)), np.exp(-(x**2)))
    potentials = np.array([x**2 / 2, np.sin(x) + (extra == "wall") * 1e4 * (x > 3)])
    absorber, durations = (extra == "absorber") * x**2 / 10, np.array([0.2, 0.03])
    held = csr_matrix(matrix) if sparse and extra != "projector" else matrix
    exact = start = np.array([np.exp(1j * x - x**2), x * np.exp(-(x**2))]).T
    found = Line(held, absorber, abs(matrix).sum(1).max() + absorber.max()).path(potentials, durations, start)
    for moved, potential, duration in zip(found, potentials, durations, strict=True):
        assert_close(
            moved, exact := expm(-1j * duration * (matrix + np.diag(potential - 1j * absorber))) @ exact, 1e-11
        )


@pytest.mark.parametrize("form", ["sinc", "fourier", "fd9"])
@pytest.mark.parametrize("shape", [(2, 17), (19, 8), (7, 50), (5, 13, 16), (14, 7, 33), (4, 3, 5)])
def test_a_flight(team, form, shape):
    axes = tuple(0.5 * np.arange(size) for size in shape)
    exact = start = random.normal(size=(2, *shape)) + 1j * random.normal(size=(2, *shape))
    for axis, x in enumerate(axes):
        exact = along(expm(-0.1j * dense.axis_kinetic(x, form)), exact, axis)
    flight = hamiltonian_on(team, Grid(axes, form)).flight(0.1)
    assert_close(to_complex(flight(from_complex(start).astype(np.float32))), exact, 1e-3)


def test_a_kick_and_its_adjoint():
    change, orbitals = random.normal(size=(2, 3, 2, 9, 11)).astype(np.float32)
    phase, angle = random.normal(size=(2, 9, 11)).astype(np.float32)
    turn, weights, slope = (np.cos(phase), np.sin(phase)), np.array([2, 1, 0.5], np.float32), np.ones_like(phase)
    x, c = to_complex(change), to_complex(orbitals)
    assert_close(
        to_complex(kicked(change.copy(), turn, orbitals, angle)), np.exp(1j * phase) * x - 1j * angle * c, 1e-5
    )
    assert_close(to_complex(unkicked(change.copy(), turn, orbitals, weights, slope)), np.exp(1j * phase) * x, 1e-5)
    assert_close(slope, 1 + np.tensordot(weights, (x * c).imag, 1), 1e-5)
