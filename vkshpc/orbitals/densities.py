"""The density, its time derivatives and the current of a set of orbitals with occupations f."""

from typing import NamedTuple

import numpy as np

from ..hamiltonian.hamiltonian import Hamiltonian
from ..kernels.pointwise import add_motion
from ..parallel.backend import Array, logged
from ..parallel.layout import Layout
from ..parallel.shell import Linear
from ..space.space import Space


class Motion(NamedTuple):
    """n, n' and n'' at one time."""

    density: Array
    rate: Array
    acceleration: Array


def real_product(occupations: Array, first: Array, second: Array) -> Array:
    """sum_j f_j Re(conj(a_j) b_j)."""
    shape = (2 * len(first), first[0, 0].size)
    return np.asarray(occupations.repeat(2) @ (first * second).reshape(shape)).reshape(first.shape[2:])


def imaginary_product(occupations: Array, first: Array, second: Array) -> Array:
    """sum_j f_j Im(conj(a_j) b_j)."""
    shape = (2 * len(first), first[0, 0].size)
    weights = np.outer(occupations, (1.0, -1.0)).ravel()
    return np.asarray(weights @ (first * second[:, ::-1]).reshape(shape)).reshape(first.shape[2:])


def density_of(orbitals: Array, occupations: Array) -> Array:
    """n = sum f |c|^2."""
    return np.einsum("j,jp...,jp...->...", occupations, orbitals, orbitals)


def density_rate(hamiltonian: Hamiltonian, orbitals: Array, occupations: Array) -> Array:
    """n' = 2 sum f Im(conj(c) Tc)."""
    return 2 * imaginary_product(occupations, orbitals, hamiltonian.generator(None, orbitals))


def motion_of(layout: Layout, product: Linear, orbitals: Array, occupations: Array) -> Motion:
    """n, n' = 2 sum f Im(conj(c) Hc) and n'' = 2 sum f (|Hc|^2 - Re(conj(c) HHc)).

    With H = T + v this is n'' = q + K v. With H = T it is the free acceleration q.
    """
    return Motion(*motion_and_energy(layout, product, orbitals, occupations)[:3])


@logged("VksDensities")
def motion_and_energy(layout: Layout, product: Linear, orbitals: Array, occupations: Array) -> Array:
    """The three fields of the motion, and then the energy density, sum f Re(conj(c) Hc)."""
    fields = np.zeros((4, *orbitals.shape[2:]))
    for batch in layout.batches(len(orbitals), 2):
        once = product(orbitals[batch])
        add_motion(fields, occupations[batch], orbitals[batch], once, product(once))
    return fields


def current_of(space: Space, orbitals: Array, occupations: Array) -> Array:
    """j = sum f Im(conj(c) grad c), shaped (D, *block)."""
    current = np.zeros((space.dimension, *orbitals.shape[2:]))
    for batch in space.layout.batches(len(orbitals), 2):
        for axis, slope in enumerate(space.slopes(orbitals[batch])):
            current[axis] += imaginary_product(occupations[batch], orbitals[batch], slope)
    return current
