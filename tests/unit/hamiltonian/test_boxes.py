"""Boxes that do not fill their grid, against dense matrices on the points within."""

import numpy as np
import pytest

import dense
import vkshpc


def kicked(dimension, occupations, frames=12):
    axes = [0.5 * np.arange(-10, 11)] * dimension
    squares = sum(x**2 for x in np.ix_(*axes))
    x = np.broadcast_to(np.ix_(*axes)[0], squares.shape)
    inside, well = squares <= 4.2**2, -2 / np.sqrt(squares + 1) + 0.1 * x + 0.03 * x**2
    matrix = (dense.kinetic(axes, "fd9") + np.diag(well.ravel()))[np.ix_(inside.ravel(), inside.ravel())]
    energies, states = np.linalg.eigh(matrix)
    amplitudes = states.T @ (states[:, : len(occupations)] * np.exp(0.02j * x[inside])[:, None])
    times, density = 0.02 * np.arange(frames), np.zeros((frames, *squares.shape))
    for frame, time in zip(density, times, strict=True):
        frame[inside] = abs(states @ (np.exp(-1j * time * energies)[:, None] * amplitudes)) ** 2 @ occupations
    trace = vkshpc.Trace(density / 0.5**dimension, axes, times, occupations=occupations, kinetic="fd9", hard_walls=True)
    return trace, well, inside


@pytest.mark.parametrize("dimension, occupations", [(1, [2]), (1, [2, 2]), (2, [2]), (2, [2, 2])])
@pytest.mark.parametrize("frames", [1, 12])
def test_points_without_density_are_outside(dimension, occupations, frames):
    trace, well, inside = kicked(dimension, occupations, frames)
    result = vkshpc.invert(trace)
    assert dense.potential_error(result.v_ks[result.frames], well, trace.density) < 1e-3 and vkshpc.verify(
        trace, result
    )
    assert (result.read("inside") == inside).all() and result.attributes["version"] == 4
    assert not result.density[:, ~inside].any() and not result.resolved[:, ~inside].any()


def test_zeros_from_rounding_are_no_walls():
    x, times = np.linspace(-8, 8, 33), 0.01 * np.arange(3)
    density = (np.exp(-((x - 0.01 * times[:, None]) ** 2)) / np.sqrt(np.pi)).round(7)
    assert "inside" not in vkshpc.invert(vkshpc.Trace(density, x, times, occupations=[1], hard_walls=True))
