"""A model of a window's normal equations, which counts what the data determine.

A wave of the density with kinetic energy e answers the potential as an oscillator of frequency e, in proportion
to n. For each band of waves that is a small matrix in time.
"""

from math import ceil, prod
from typing import NamedTuple

import numpy as np

from ...basis.basis import GAP
from ...parallel.backend import Array
from .waves import Waves

# The width of a band, in the logarithm.
BAND_WIDTH = 0.1


class Shapes(NamedTuple):
    """For each unknown: its potential at `times`, and how it turns and scales the first orbitals."""

    times: Array
    frames: Array
    values: Array
    turn: Array
    scaling: Array


class Oscillators:
    """A band's frequency is its energy plus the `gap`. It is averaged over a `blur` of that, in the logarithm."""

    def __init__(self, waves: Waves, unknowns: Shapes, gap: float = GAP, blur: float = BAND_WIDTH) -> None:
        self.waves, layout, (times, frames, shapes, turn, scaling) = waves, waves.space.layout, unknowns
        self.bands = (np.log1p(waves.energies.ravel() / GAP) / BAND_WIDTH).astype(int)
        count = int(layout.peak(1.0 * self.bands)) + 1
        self.shares = layout.team.sum(np.bincount(self.bands, minlength=count)) / prod(layout.shape)
        energies = GAP * np.expm1(BAND_WIDTH * (np.arange(count) + 0.5))
        frequencies = np.outer(energies + gap, np.exp(np.linspace(-blur, blur, 5)))
        self.stiffness = waves.stiffness_at(energies)
        slopes = np.vstack([0 * shapes[:1], np.diff(shapes, axis=0) / np.diff(times)[:, None]])

        def normal(e: Array) -> Array:
            """u is taken as linear over each step, and the phases are integrated exactly."""
            phases = np.exp(-1j * e * (times - times[0])[:, None])
            ramps = np.cumsum(np.diff(phases, axis=-2, prepend=1) * slopes, -2)[..., frames, :]
            inner = 1j * (phases[..., frames, :] * shapes[frames] - shapes[0]) / e + ramps / e**2 + turn - 1j * scaling
            # By the sum rule, the amplitude times the frequency is the kinetic energy.
            answers = (inner * phases[..., frames, :].conj()).imag * (1 - gap / e[:, [2]] + BAND_WIDTH)
            return np.asarray((answers.swapaxes(-1, -2) @ answers).mean(1))

        batches = np.array_split(frequencies[..., None, None], min(ceil(frequencies.size * shapes.size / 2**17), count))
        gains, self.modes = layout.team.eigh(np.concatenate([*map(normal, batches)]))
        self.gains = gains.clip(0) / self.stiffness[:, None]


class Counts:
    """What the frames determine, under the model.

    `strength` is each site's 4 n^2 over its variance, in the frames, times the prior's variance. `trend` is the spread
    of a quadratic over that of the prior's field.
    """

    def __init__(self, oscillators: Oscillators, trend: float, strength: Array) -> None:
        layout, gains = oscillators.waves.space.layout, oscillators.gains
        ladder, depth = np.linspace(-10, 50, 61) - np.log(gains.max()), np.log(strength + 1e-300)
        signals = np.multiply.outer(np.exp(ladder), gains)
        #: How many of each site's unknowns the data determine.
        self.determined = np.interp(depth, ladder, (signals / (1 + signals)).sum(2) @ oscillators.shares, left=0)
        #: The sum of log(1 + signal / noise) over all unknowns.
        self.information = float(
            layout.total(np.interp(depth, ladder, np.log1p(signals).sum(2) @ oscillators.shares, left=0))
        )
        #: The same two for the amplitudes of one quadratic.
        signals = layout.total(strength) * trend**2 * oscillators.stiffness[0] * gains[0]
        self.determined_trend = float((signals / (1 + signals)).sum())
        self.trend_information = float(np.log1p(signals).sum())
