"""Model crystals, solved by dense diagonalisation on the whole mesh. This shares no code with the package."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

FACE_CENTRED = 3.2 * (1 - np.eye(3))
# Left-handed, and without any symmetry.
TRICLINIC = np.array([[0.4, 4.6, 0.3], [4.9, 0.5, -0.6], [0.7, -0.9, 5.1]])


class Model(NamedTuple):
    """Its atoms are Gaussian wells, at `sites` that are given in shares of the cell's vectors."""

    cell: np.ndarray = FACE_CENTRED
    sites: tuple = ((0, 0, 0),)
    shape: tuple = (12, 12, 12)
    cutoff: float = 7.0
    mesh: tuple = (2, 2, 2)
    shift: tuple = (0, 0, 0)
    smearing: float = 0.0

    @property
    def miller(self):
        return (
            np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self.shape), indexing="ij"), -1)
            .round()
            .astype(int)
        )

    @property
    def reciprocal(self):
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @property
    def volume(self):
        return abs(np.linalg.det(self.cell))

    def wells(self, depth, width):
        squares = ((self.miller @ self.reciprocal) ** 2).sum(-1)
        form = -depth * (2 * np.pi) ** 1.5 * width**3 * np.exp(-squares * width**2 / 2) * (squares <= 8 * self.cutoff)
        phases = sum(np.exp(-2j * np.pi * self.miller @ site) for site in self.sites)
        return np.fft.ifftn(form * phases, norm="forward").real / self.volume

    def states(self, potential, k):
        energies = (((self.miller + k) @ self.reciprocal) ** 2).sum(-1) / 2
        inside = self.miller[energies <= self.cutoff]
        matrix = np.fft.fftn(potential, norm="forward")[tuple(np.moveaxis(inside[:, None] - inside, -1, 0))]
        levels, vectors = np.linalg.eigh(matrix + np.diag(energies[energies <= self.cutoff]))
        waves = np.zeros((8, *self.shape), complex)
        waves[:, energies <= self.cutoff] = vectors.T[:8]
        return levels[:8], abs(np.fft.ifftn(waves, axes=(1, 2, 3), norm="forward")) ** 2 / self.volume

    def density(self, potential, electrons, most=2):
        points = (np.array([*product(*map(range, self.mesh))]) + np.divide(self.shift, 2)) / self.mesh
        levels, densities = map(np.array, zip(*(self.states(potential, k) for k in points), strict=True))
        shares = most * (np.arange(8) < electrons / most) + 0 * levels
        if self.smearing:
            fermi = brentq(
                lambda at: most * expit((at - levels) / self.smearing).sum(1).mean() - electrons, -20, 20, xtol=1e-14
            )
            shares = most * expit((fermi - levels) / self.smearing)
        return np.tensordot(shares, densities, 2) / len(points)

    def hartree(self, density):
        squares = ((self.miller @ self.reciprocal) ** 2).sum(-1)
        return np.fft.ifftn(4 * np.pi * np.fft.fftn(density) / np.where(squares > 0, squares, np.inf)).real

    def keywords(self):
        """For `Trace.from_cell`."""
        atoms = [("C", site @ self.cell) for site in np.array(self.sites, float)]
        given = {"cutoff": self.cutoff, "kpoints": self.mesh, "kshift": self.shift, "smearing": self.smearing}
        return given | {"cell": self.cell, "atoms": atoms}

    def hidden(self, density):
        """A v_xc that is no functional of the density: exchange, and a ring around each atom."""
        return -np.cbrt(3 / np.pi * density) + self.wells(0.15, 1.1) - self.wells(0.2, 0.7)

    def interacting(self, electrons, depth=2.5):
        """A density, the v_ext that goes with it, and its v_xc."""
        density = self.density(potential := self.wells(depth, 0.9), electrons)
        return density, potential - self.hartree(density) - self.hidden(density), self.hidden(density)
