"""Problems that the window fit's first assumptions do not suit. Its error bars must hold all the same."""

import tracemalloc

import numpy as np
import pytest

import dense
import vkshpc
from samples import PlaneWaveModel

X = np.linspace(-7, 7, 45)


def densities(axes, times, potential, occupations, held_by=None, kinetic=None):
    """From the ground state of `held_by`, or of the first potential."""
    kinetic, cell = dense.kinetic(axes) if kinetic is None else kinetic, np.prod([x[1] - x[0] for x in axes])
    first = potential(times[0]) if held_by is None else held_by
    start = np.linalg.eigh(kinetic + np.diag(first.ravel()))[1].T[: len(occupations)]
    moved = dense.propagate(kinetic, potential, start, times)
    return np.einsum("j,tjp->tp", occupations, abs(moved) ** 2).reshape(-1, *first.shape) / cell


def counted(exact, shots, seed=0):
    flat, random = exact.reshape(len(exact), -1), np.random.default_rng(seed)
    return (random.multinomial(shots, flat / flat.sum(1, keepdims=True)) * flat[0].sum() / shots).reshape(exact.shape)


def honesty(result, exact, potential):
    rows = result.frames
    truth = np.array([potential(time) for time in result.time[rows]])
    found = dense.honesty(result.v_ks[rows][1:], result.v_ks_error[rows][1:], truth[1:], exact[1:])
    return found | {"usual bar": np.exp(np.average(np.log(result.v_ks_error[rows]), weights=exact))}


@pytest.mark.slow
def test_the_bars_cover_the_offset_between_wells_that_exchange_no_charge():
    x, times = np.linspace(-6, 6, 43), 0.1 * np.arange(41)
    well = 0.025 * (x**2 - 8) ** 2

    def potential(time):
        return well + 0.12 * np.sin(0.6 * time) ** 2 * np.tanh(x) * np.exp(-(x**2) / 20)

    exact = densities([x], times, potential, [2, 2])
    trace = vkshpc.Trace(counted(exact, 10**6), x, times, occupations=[2, 2], v_ext=well, shots=10**6)
    assert honesty(vkshpc.invert(trace), exact, potential)["missed"] < 0.05


def test_a_packet_that_is_released_off_centre():
    times, trap = 0.5 * np.arange(9), 0.4 * X**2 + 0.003 * X**4
    exact = densities([X], times, lambda time: trap, [1], held_by=0.4 * (X - 0.6) ** 2)
    result = vkshpc.invert(vkshpc.Trace(exact.round(12), X, times, occupations=[1], v_ext=trap))
    found = honesty(result, exact, lambda time: trap)
    assert found["missed"] < 0.05 and found["typical"] < 1e-2


@pytest.mark.slow
def test_a_low_cutoff():
    model, times = PlaneWaveModel((36,), 10.0, 4.0, [2]), 0.1 * np.arange(26)
    found = honesty(vkshpc.invert(model.trace(times)), model.densities(times), model.potential)
    assert found["missed"] < 0.05


def test_a_sudden_jump_is_not_taken_for_coarse_frames():
    times, trap, push = np.arange(61) / 50, 0.3 * X**2, 0.15 * np.sin(X) * np.exp(-(X**2) / 16)
    before = densities([X], times[:31], lambda time: trap, [2])
    exact = np.vstack([before[:-1], densities([X], times[30:], lambda time: trap + push, [2], held_by=trap)])
    result = vkshpc.invert(vkshpc.Trace(exact, X, times, occupations=[2], v_ext=trap))
    found = honesty(result, exact, lambda time: trap + push * np.heaviside(time - times[30], 0.5))
    assert found["missed"] < 0.03 and not any("far apart" in text for text in result.warnings)


@pytest.mark.slow
def test_bars_are_not_far_too_wide_for_several_orbitals_and_far_frames():
    times, well = 0.8 * np.arange(9), 0.35 * X**2

    def potential(time):
        return well + 0.1 * np.sin(0.25 * time) ** 2 * np.sin(0.8 * X + 1) * np.exp(-(X**2) / 18)

    exact = densities([X], times, potential, [2, 2, 2])
    found = honesty(vkshpc.invert(vkshpc.Trace(exact, X, times, occupations=[2, 2, 2], v_ext=well)), exact, potential)
    assert found["missed"] < 0.05 and found["usual bar"] < 200 * found["typical"]


def test_a_slow_system_whose_frames_are_many_atomic_units_apart():
    x, times, frequency = np.linspace(-22, 22, 23), 4.0 * np.arange(5), 0.05
    exact = np.sqrt(frequency / np.pi) * np.exp(-frequency * (x - np.sin(frequency * times)[:, None]) ** 2)
    result = vkshpc.invert(trace := vkshpc.Trace(exact, x, times, occupations=[1]))
    assert honesty(result, exact, lambda time: (frequency * x) ** 2 / 2)["missed"] < 0.05
    assert dense.replay_error(trace, result) < 1e-4


@pytest.mark.parametrize("sites, occupations", [(2, [2]), (6, [2, 2])])
def test_exact_occupations_of_a_chain_at_far_frames(sites, occupations):
    places, times = np.arange(1.0, sites + 1), 0.3 * np.arange(14)

    def potential(time):
        return 0.1 * places + 0.7 * np.sin(0.6 * time) ** 2 * np.cos(places)

    exact = densities([places], times, potential, occupations, kinetic=-np.eye(sites, k=1) - np.eye(sites, k=-1))
    result = vkshpc.invert(vkshpc.Trace(exact, places, times, occupations=occupations, hopping=1.0))
    found = honesty(result, exact, potential)
    assert found["missed"] < 0.05 and found["typical"] < 1e-2 and not any("noisy" in text for text in result.warnings)


@pytest.mark.slow
def test_memory_grows_no_faster_than_the_frames_in_a_window():
    x, peaks = np.linspace(-5, 5, 21), []
    for frames in (201, 801):
        times = np.linspace(0, 0.5, frames)
        exact = np.exp(-((x - 0.5 * np.sin(times)[:, None]) ** 2)) / np.sqrt(np.pi)
        tracemalloc.start()
        vkshpc.invert(vkshpc.Trace(counted(exact, 10**4), x, times, occupations=[1], shots=10**4), error_bars=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


def random_problem(seed, dimension):
    """A well, a drive that starts gently or at once, a spacing of the frames and a kind of noise."""
    random = np.random.default_rng([dimension, seed])
    axes = [X] if dimension == 1 else [np.linspace(-5.5, 5.5, 22), np.linspace(-5, 5, 20)]
    mesh, occupations = np.meshgrid(*axes, indexing="ij"), [2] * random.integers(1, 4 if dimension == 1 else 3)
    squares = sum((x - random.uniform(-0.5, 0.5)) ** 2 * (1 + 0.5 * k) for k, x in enumerate(mesh))
    well = random.uniform(0.3, 0.5) * squares - random.uniform(0, 1) / np.sqrt(1 + squares)
    bump = random.uniform(0.05, 0.2) * np.exp(-squares / 16)
    bump *= np.sin(sum(random.uniform(0.3, 1) * x for x in mesh) + random.uniform(0, 6))
    gap, frequency, sudden = random.choice([0.1, 0.2, 0.4]), random.uniform(0.4, 1.9), seed % 2
    times = gap * np.arange(round(3 / gap) + 1)

    def potential(time):
        return well + bump * (np.cos(frequency * time) if sudden else np.sin(frequency * time / 2) ** 2)

    exact = densities(axes, times, potential, occupations, held_by=well)
    given = [exact, exact * (1 + 1e-5 * random.normal(size=exact.shape)), counted(exact, 10**7, seed)][seed % 3]
    more = {"shots": 10**7} if seed % 3 == 2 else {}
    return vkshpc.Trace(given, axes, times, occupations=occupations, v_ext=well, **more), exact, potential


@pytest.mark.slow
@pytest.mark.parametrize("dimension, seed", [*((1, seed) for seed in range(6)), *((2, seed) for seed in range(3))])
def test_a_random_problem(dimension, seed):
    trace, exact, potential = random_problem(seed, dimension)
    found = honesty(result := vkshpc.invert(trace), exact, potential)
    assert found["missed"] <= 0.05 and found["usual bar"] < 0.05 and vkshpc.verify(trace, result)
