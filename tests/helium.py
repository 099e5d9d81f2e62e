"""Two-electron atoms without a Gaussian basis: the exact v_xc of a superposition of two singlet S states.

The states are Hylleraas's: polynomials in s = r1 + r2, t = r1 - r2 and u = r12, times exponentials. One doubly occupied
orbital then gives the potential by radial integrals. This shares no code with the package.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import roots_laguerre, roots_legendre

RADII = np.linspace(0.004, 8, 2000)


def functions(charge, r1, r2, u):
    """Values, and derivatives by r1, r2 and u. One set of exponents suits 1s2, and one 1s2s."""
    found = []
    for (a, b), (i, j, k) in product(
        ((charge, charge - 0.5), (charge, (charge - 0.9) / 2)), product(range(6), repeat=3)
    ):
        if i + j + k <= 5 and k <= 3:
            one, two = (x**i * y**j * u**k * np.exp(-a * x - b * y) for x, y in ((r1, r2), (r2, r1)))
            slopes = one * (i / r1 - a) + two * (j / r1 - b), one * (j / r2 - b) + two * (i / r2 - a)
            found.append([one + two, *slopes, (one + two) * k / u])
    return np.swapaxes(found, 0, 1)


def halves(r1, charge):
    """Points and weights for the second electron, nearer to the nucleus than the first and further."""
    (x, wx), (y, wy), (z, wz) = roots_legendre(14), roots_laguerre(28), roots_legendre(7)
    rate = 0.8 * charge
    r2, w2 = np.append(r1 * (x + 1) / 2, r1 + y / rate), np.append(r1 * wx / 2, wy * np.exp(y) / rate)
    near = np.minimum(r1, r2)[:, None]
    u = np.maximum(r1, r2)[:, None] + near * z
    return np.repeat(r2, len(z)), u.ravel(), (2 * np.pi * (w2 * r2)[:, None] * u * near * wz / r1).ravel()


@cache
def densities(charge):
    """The two lowest energies, and n_00, n_01 and n_11 at the RADII. Both states are positive at the nucleus."""
    overlap = energy = 0
    for x, weight in zip(*roots_laguerre(40), strict=True):
        r2, u, w = halves(r1 := x / (1.2 * charge), charge)
        f, d1, d2, du = functions(charge, r1 + 0 * r2, r2, u)
        w = w * 4 * np.pi * r1**2 * weight * np.exp(x) / (1.2 * charge)
        mixed = (d1 * (r1**2 + u**2 - r2**2) / r1 + d2 * (r2**2 + u**2 - r1**2) / r2) * w / (4 * u) @ du.T
        energy += (d1 * w @ d1.T + d2 * w @ d2.T) / 2 + du * w @ du.T + mixed + mixed.T
        energy += f * w * (1 / u - charge / r1 - charge / r2) @ f.T
        overlap += f * w @ f.T
    norms, vectors = np.linalg.eigh(overlap / np.outer(*[scale := np.sqrt(overlap.diagonal())] * 2))
    frame = vectors[:, norms > 1e-11] / np.sqrt(norms[norms > 1e-11]) / scale[:, None]
    energies, states = np.linalg.eigh(frame.T @ energy @ frame)
    states = (frame @ states[:, :2]).T
    states *= np.sign(states @ functions(charge, *np.full((3, 1), 0.05))[0])
    knots, values = 8.2 * np.linspace(0.01, 1, 160) ** 1.5, []
    for r1 in knots:
        r2, u, w = halves(r1, charge)
        psi = states @ functions(charge, r1 + 0 * r2, r2, u)[0]
        values.append(2 * np.exp(charge * r1) * (psi * w @ psi.T)[[0, 0, 1], [0, 1, 1]])
    return energies[:2], CubicSpline(knots, values)(RADII).T * np.exp(-charge * RADII)


def exact(charge, weight, phase):
    """The electrons in each shell of the RADII, and v_xc there, for a share `weight` of 1s2s with this phase lag."""
    (low, high), (n00, n01, n11) = densities(charge)
    r, mixed, omega = RADII, 2 * np.sqrt(weight * (1 - weight)), high - low

    def integral(values):
        return cumulative_trapezoid(values, r, initial=0)

    n = (1 - weight) * n00 + weight * n11 + mixed * np.cos(phase) * n01
    crossed = mixed * (integral(n01 * r**2) + n01[0] * r[0] ** 3 / 3) / r**2
    speed = omega * np.sin(phase) * crossed / n
    acceleration = omega * (omega * np.cos(phase) * crossed + speed * mixed * np.sin(phase) * n01) / n
    root = r * np.sqrt(n)
    v_ks = np.gradient(np.gradient(root, r, edge_order=2), r, edge_order=2) / (2 * root) - speed**2 / 2
    hartree = 4 * np.pi * (integral(n * r**2) / r - integral(n * r))
    return n * r**2 * (r > 0.04), v_ks - integral(acceleration) + charge / r - hartree
