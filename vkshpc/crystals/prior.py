"""What is assumed of a crystal's v_xc before its density is fitted. It decides the waves that the density hardly feels.

v_xc is the LDA, plus a smooth random field, plus a random mixture of gradient corrections. The data choose the sizes of
both, so a density that is no semilocal functional's gets next to none of the last.
"""

import numpy as np

from ..inversion.ground_state.guess import PAULI
from ..inversion.scales import BULK, FAINTEST
from ..parallel.backend import Array
from ..space.waves import Waves

# A wave's variance falls as this power of 1 + G^2: in the fit, and in the rougher field that the error bars allow for.
DECAY, DOUBTED_DECAY = 4, 2
# The gradient corrections multiply the exchange energy by the first so many powers of s^2 / (s^2 + SATURATION).
POWERS, SATURATION = 4, 3.0


def spectrum(squares: Array, power: int) -> Array:
    return np.asarray((1 + squares) ** -float(power))


def local_potential(own: Array, total: Array) -> Array:
    """The LDA for the density of one spin, with Chachiyo's correlation (J. Chem. Phys. 145, 021101)."""
    up, down = own.clip(FAINTEST) + 1e-30j, (total - own).clip(FAINTEST)  # The imaginary step gives the derivative.
    n, a = up + down, (np.log(2) - 1) / (2 * np.pi**2)
    radius, polarisation = (3 / (4 * np.pi * n)) ** (1 / 3), ((2 * up / n) ** (4 / 3) + (2 * down / n) ** (4 / 3) - 2)
    paired, alone = (
        size * np.log(1 + b / radius + b / radius**2) for size, b in ((a, 20.4562557), (a / 2, 27.4203609))
    )
    correlation = n * (paired + (alone - paired) * polarisation / (2 ** (4 / 3) - 2))
    return np.asarray(correlation.imag / 1e-30 - np.cbrt(6 / np.pi * up.real))


def gas_potential(waves: Waves, own: Array) -> Array:
    """Roughly the whole potential that holds the density of one spin, by Thomas, Fermi and von Weizsaecker."""
    root = np.sqrt(own.clip(0) + BULK * own.max())
    return np.asarray(waves.divergence(waves.gradient(root)) / root - PAULI * (6 * np.pi**2 * root**2) ** (2 / 3)) / 2


def gradient_corrections(waves: Waves, own: Array) -> Array:
    """Their potentials, for the density of one spin. The form is that of Becke's series (J. Chem. Phys. 107, 8554)."""
    n = 2 * own.clip(0) + BULK**2
    slopes, scale = waves.gradient(n), 4 * (3 * np.pi**2 * n) ** (2 / 3) * n**2
    squares, energy = (slopes**2).sum(0) / scale, -3 / 4 * np.cbrt(3 / np.pi * n) * n
    share, found = squares / (squares + SATURATION), []
    for power in range(POWERS + 1):
        rate = power * share ** max(power - 1, 0) * SATURATION / (squares + SATURATION) ** 2
        local = energy / n * (4 * share**power - 8 * squares * rate) / 3
        found.append(local - waves.divergence(2 * energy * rate / scale * slopes))
    return np.array(found)
