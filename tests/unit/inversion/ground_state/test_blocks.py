"""The static search on a basis that the package does not have: complex Bloch waves, in blocks with weights."""

import numpy as np
import pytest

import dense
from vkshpc.basis.basis import GAP, Basis
from vkshpc.hamiltonian.eigenstates import Eigenproblem
from vkshpc.hamiltonian.hamiltonian import Hamiltonian, OrbitalBlock
from vkshpc.inversion.data.noise import Noise
from vkshpc.inversion.data.quality import Quality
from vkshpc.inversion.ground_state.newton import Iterate
from vkshpc.inversion.ground_state.search import Search
from vkshpc.space.grid import Grid
from vkshpc.space.space import Space

LENGTH = 6.0


class BlochWaves(Basis):
    """The waves exp(i (G + k) x) of a ring, on one rank. It is its own preconditioner."""

    def __init__(self, space, k, most):
        (x,), waves = space.grid.axes, 2 * np.pi / LENGTH * np.arange(-most, most + 1)
        self.space, self.size, self.weights = space, len(waves), space.grid.cell
        self.functions, self.energies = np.exp(1j * np.outer(waves, x)) / np.sqrt(len(x)), (waves + k) ** 2 / 2
        self.kinetic_limit = self.energies.max()

    def to_points(self, rows):
        return rows @ self.functions

    def from_points(self, fields):
        return fields @ self.functions.conj().T

    def kinetic(self, fields, potential=None):
        return self.to_points(self.energies * self.from_points(fields)) + (
            0 if potential is None else potential * fields
        )

    def product(self, potential, rows, fields, add):
        return self.from_points(add(potential * fields)) + self.energies * rows

    def preconditioner(self, potential, density):
        return self

    def __call__(self, rows):
        return rows / (self.energies + GAP)

    def stiffness(self, states, occupations, regulariser):
        energies = 2 * (np.pi * np.fft.fftfreq(states.shape[1], self.weights)) ** 2
        return lambda fields: np.fft.ifft(np.fft.fft(fields) * (energies + GAP)).real


def ring(team, points):
    x = np.arange(points) * LENGTH / points
    angle = 2 * np.pi * x / LENGTH
    return Space(team, Grid((x,), "fourier")), 0.9 * np.cos(angle) + 0.7 * np.sin(2 * angle + 0.4) + 0.2 * np.cos(
        3 * angle
    )


def dense_states(basis, potential, count):
    matrix = np.diag(basis.energies) + basis.functions.conj() * potential @ basis.functions.T
    energies, vectors = np.linalg.eigh(matrix)
    return energies[:count], vectors[:, :count].T @ basis.functions


@pytest.mark.parametrize("points", [90, 420])  # LAPACK takes the first, and LOBPCG the second.
def test_complex_eigenstates(team, points):
    space, potential = ring(team, points)
    energies, states = Eigenproblem(Hamiltonian(basis := BlochWaves(space, 0.3, 20)), potential).lowest(3)
    exact, vectors = dense_states(basis, potential, 3)
    np.testing.assert_allclose(energies, exact, atol=1e-10)
    np.testing.assert_allclose(abs(states @ vectors.conj().T), np.eye(3), atol=1e-8)


@pytest.mark.parametrize("points", [90, 420])
def test_the_density_of_three_k_points_gives_their_potential(team, points):
    space, potential = ring(team, points)
    mesh = zip((0.0, 0.25, 0.5), (0.25, 0.5, 0.25), strict=True)
    blocks = [
        OrbitalBlock(Hamiltonian(BlochWaves(space, 2 * np.pi / LENGTH * k, 20)), np.full(2, 2.0), weight)
        for k, weight in mesh
    ]
    density = sum(2 * b.weight * (abs(dense_states(b.hamiltonian.basis, potential, 2)[1]) ** 2).sum(0) for b in blocks)

    def error(blocks):
        noise = Noise(space.layout, Quality(), density, np.ones(3))
        found = Search(blocks, density, 0 * density, False, noise, 1e-7, Iterate()).ground_state()
        return dense.potential_error(found.potential[None], potential, density[None])

    assert error(blocks) < 1e-3
    assert error([blocks[0]._replace(weight=1.0)]) > 0.05, "one k-point has the same density from another potential"
