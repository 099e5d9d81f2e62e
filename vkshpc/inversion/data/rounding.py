"""The noise of values that were rounded, from their digits.

Rounding that changes slowly in time escapes the differences that find other noise, and one frame has no time.
"""

import numpy as np

from ...parallel.backend import Array
from ..scales import ROUND_OFF
from .quality import FEW

# A quantum is believed if more than a few different values are multiples of it, to this share of it.
NEARLY = 0.02


def _places(numbers: Array) -> int | None:
    for count in range(12):
        scaled = numbers * 10.0**count
        if scaled.max() < 1e12 and abs(scaled - scaled.round()).max() < 1e-3 and scaled.min() > 0.5:
            return count
    return None


def _decimal(values: Array) -> tuple[float, float]:
    digits, decimals = _places(values / 10 ** np.floor(np.log10(values))), _places(values)
    if digits is None:
        return 0.0, 0.0
    if decimals is not None and 10.0**-decimals > values.max() * 10.0 ** -(digits + 1.01):
        return 0.0, 0.29 * 10.0**-decimals / values.max()
    return 0.13 * 10.0**-digits, 0.0


def _quantum(values: Array) -> float:
    """The greatest common divisor of ascending values, by Euclid's method with bounds on its round-off; or zero.

    It goes through their gaps from the smallest on, and each multiple found sharpens the divisor.
    """
    sizes, doubts = np.append(np.diff(values), values), ROUND_OFF * np.append(2 * values[1:], values)
    order = np.argsort(sizes)
    (quantum, doubt), *others = np.column_stack([sizes, doubts])[order[sizes[order] > 1e3 * doubts[order]]]
    for size, error in others:
        larger, smaller = (size, error), (quantum, doubt)
        while True:
            count = round(larger[0] / smaller[0])
            rest = abs(larger[0] - count * smaller[0]), larger[1] + count * smaller[1]
            if rest[1] > NEARLY * smaller[0]:
                return 0.0
            if rest[0] <= rest[1]:
                break
            larger, smaller = smaller, rest
        count = round(size / smaller[0])
        quantum, doubt = min(smaller, (size / count, error / count), key=lambda each: each[1])
    return float(quantum)


def _rescaled(values: Array) -> tuple[float, float]:
    """The noise of values that were rounded, and then multiplied by an unknown factor.

    Rounding to decimals makes all values multiples of one number. Rounding to significant digits does so only within
    each decade.
    """
    values = values[np.append(True, np.diff(values) > 1e4 * ROUND_OFF * values[1:])]
    top = values[values > values[-1] / 10]
    coarse = _quantum(top) if len(top) >= FEW else 0.0
    quantum = _quantum(values) if len(values) >= FEW else 0.0
    if quantum > coarse / 2:
        return 0.0, 0.29 * quantum / values[-1]
    return 2 * coarse / values[-1], 0.0


def rounding_of(values: Array, rescaled: bool = True) -> tuple[float, float]:
    """The relative and absolute noise of one frame's values, which may have been `rescaled` after their rounding."""
    values = np.unique(abs(values[abs(values) > 1e-30]))
    if len(values) < FEW:
        return 0.0, 0.0
    if np.array_equal(values, values.astype(np.float32)):
        return 2.5e-8, 0.0
    plain = _decimal(values)
    # A scale such as 12.5 leaves tidy decimals, but more of them than mean anything.
    return scaled if rescaled and sum(scaled := _rescaled(values)) > 3 * sum(plain) else plain


def shots_of(samples: Array, totals: Array) -> int:
    """The counts in each frame, if they are histograms, or zero. `totals` are the frames' sums.

    Rounded values are multiples of one quantum too, but their sums differ from frame to frame.
    """
    values = np.unique(samples[samples > 0])
    values = values[np.diff(values, prepend=0) > 1e4 * ROUND_OFF * values]
    if len(totals) < FEW or not np.diff(samples, axis=0).any(1).all() or len(values) < 2:
        return 0
    quantum = _quantum(values[:1024])
    return round(totals[0] / quantum) if np.ptp(totals) < NEARLY * quantum else 0


def rounding_of_frames(frames: Array) -> tuple[float, float]:
    """The noise from rounding in several frames, each of which may have been scaled by its own factor.

    Most frames must show it, since a single one, such as a polynomial, can have round values by chance.
    """
    plain = rounding_of(frames, rescaled=False)
    found = np.array([rounding_of(frame) for frame in frames[:: len(frames) // 8 + 1]])
    relative, absolute = found.max(0) * (found.any(1).mean() > 0.5)
    return (float(relative), float(absolute)) if relative + absolute > 3 * sum(plain) else plain
