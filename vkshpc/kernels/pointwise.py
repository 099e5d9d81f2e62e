"""Work on orbitals (N, 2, *block) and on fields, each in one pass."""

import numpy as np

from .library import Array, call, empty, lanes


def compiled(orbitals: Array, *others: Array) -> bool:
    """A call costs as much as NumPy needs for a hundred values."""
    dtype = orbitals.dtype
    for each in (orbitals, *others):
        if each.dtype != dtype or not each.flags.c_contiguous:
            return False
    return orbitals.size > 128 and lanes(dtype) < np.inf


def add_power(total: Array, power: Array, factor: float, order: int) -> float:
    """total += factor (-i)^order power, where `total` is in double precision. Returns the squared norm of `power`."""
    if compiled(power) and total.flags.c_contiguous:
        return float(call("add_power", power.dtype, power, total, factor, order, len(power), power[0, 0].size))
    weight, power = factor if order % 4 < 2 else -factor, power.astype(float, copy=False)
    if order % 2:
        total[:, 0] += weight * power[:, 1]
        total[:, 1] -= weight * power[:, 0]
    else:
        total += weight * power
    return float(np.vdot(power, power))


def rotated(orbitals: Array, cosine: Array, sine: Array, out: Array | None = None) -> Array:
    """exp(i theta) c, given the cosine and sine of one field theta, or of one an orbital."""
    out = empty(orbitals.shape, orbitals.dtype) if out is None else out
    if cosine.shape == sine.shape == orbitals.shape[2:] and compiled(orbitals, cosine, sine, out):
        call("rotate", orbitals.dtype, orbitals, cosine, sine, out, len(orbitals), cosine.size)
        return out
    real, imaginary = orbitals[:, 0], orbitals[:, 1]
    np.subtract(cosine * real, sine * imaginary, out=out[:, 0])
    np.add(sine * real, cosine * imaginary, out=out[:, 1])
    return out


def add_motion(motion: Array, occupations: Array, orbitals: Array, once: Array, twice: Array) -> None:
    """Add n, n', n'' and the energy density to the four fields of `motion`, from c, H c and H H c."""
    occupations = np.ascontiguousarray(occupations, float)
    if compiled(orbitals, once, twice, occupations, motion):
        call("add_motion", motion.dtype, orbitals, once, twice, occupations, motion, len(orbitals), motion[0].size)
        return
    turning = orbitals[:, 0] * once[:, 1] - orbitals[:, 1] * once[:, 0]
    terms = (orbitals**2).sum(1), 2 * turning, 2 * (once**2 - orbitals * twice).sum(1), (orbitals * once).sum(1)
    motion += np.einsum("j,kj...->k...", occupations, np.array(terms))
