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


def restricted(fine: Array, parents: Array, size: int) -> Array:
    """The sums of the values that have each of `size` parents. The parents' numbers are flat, and of type intc."""
    if not compiled(fine):
        return np.bincount(parents, fine.ravel(), size).astype(fine.dtype, copy=False)
    call("gather_sums", fine.dtype, fine, parents, coarse := np.zeros(size, fine.dtype), fine.size)
    return coarse


def add_prolonged(fine: Array, parents: Array, coarse: Array) -> None:
    """Add its parent's value to each."""
    if compiled(fine, coarse):
        call("spread_sums", fine.dtype, fine, parents, coarse, fine.size)
    else:
        fine += coarse.take(parents).reshape(fine.shape)


def relax(x: Array, right: Array, shift: Array, faces: Array, inverse: Array, step: float) -> Array:
    """x + step inverse (right - A x) for A = shift - div(faces grad), or with a step of zero the residual.

    All have a margin of one site, where the result means nothing. `faces[axis]` lies between a site and the next.
    """
    strides, out = [stride // x.itemsize for stride in x.strides], np.empty_like(x)
    out[0] = out[-1] = 0
    if compiled(x, right, shift, faces, inverse):
        call("relax", x.dtype, x, right, shift, faces, inverse, out, step, x.size, *(*strides, 0, 0)[:3])
        return out
    residual: Array = (right - shift * x).ravel()
    flat = x.ravel()
    for weights, stride in zip(faces.reshape(len(faces), -1), strides, strict=True):
        flow = weights[:-stride] * (flat[stride:] - flat[:-stride])
        residual[:-stride] += flow
        residual[stride:] -= flow
    residual = residual.reshape(x.shape)
    out[1:-1] = (x + x.dtype.type(step) * inverse * residual if step else residual)[1:-1]
    return out
