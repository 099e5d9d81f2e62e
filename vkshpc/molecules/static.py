"""The ground state that fits a density alone, with the orbitals in the density's own basis.

A finite basis leaves most of the potential open, and no potential gives a correlated density exactly. So the fit
maximises Wu and Yang's function less a penalty (Heaton-Burgess, Bulat and Yang, Phys. Rev. Lett. 98, 256401),

    sum f e[v] - integral of v n - integral of n |grad(v - prior mean)|^2 / (2 STIFFEST^2).

The prior mean is the potential that the balance of local energies gives if the electrons only exchange.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import NotFollowedError
from ..inversion.scales import MOST_CORRECTIONS, SIGMAS, TIGHT, TRIES
from ..parallel.backend import Array, logged
from .method import MoleculeMethod, Solved
from .pairs import Matrices, Reducer
from .points import over
from .problem import Molecule, MoleculeData, Source
from .rest import levels_of, resting
from .stiffness import Stiffnesses

# A change of the potential is left to the prior if the excitations that answer it cost more than this, in Hartree.
STIFFEST = 1.0
# The tail of a density, in electrons per bohr^3. The penalty stays as it is there, or the fit would dig wells beyond.
TAIL = 1e-3


class _Exchanging(Source):
    """A density matrix, with the two-body matrix that a determinant would have."""

    def ionisation(self) -> float:
        """Minus the local energy in the tail, for a hole of one electron. A median passes over any steps."""
        points, density = self._points, self.flow.density
        energies = over(self.energy_flow.density, density) - points.smooth(self.reduced.hole)
        weights = points.weights * density.clip(0) * np.exp(-density.clip(0) / TAIL)
        energies, weights = np.hstack(points.team.collect(np.array([energies, weights])))
        shares = np.cumsum(weights[order := np.argsort(energies)])
        return float(-np.interp(shares[-1] / 2, shares, energies[order]))


class _Fit:
    """Of one channel. Its unknowns are the amplitudes of K's modes, so that the penalty is their sum of squares."""

    def __init__(self, molecule: Molecule, source: Source, prior: Array) -> None:
        self._molecule, self._prior = molecule, prior
        self.modes = Stiffnesses(molecule.points, source.flow.density + TAIL).modes
        self._count, self._filling = molecule.data.counts[source.channel], molecule.data.filling
        self._elements = np.tensordot(self.modes, molecule.points.elements, (0, 0))
        self._aim = np.tensordot(self._elements, source.matrix.real, 2)

    def levels(self, amplitudes: Array) -> tuple[Array, Array]:
        return levels_of(self._molecule, self._prior + np.tensordot(amplitudes, self._elements, 1))

    def _value(self, amplitudes: Array, weight: float) -> float:
        energy = self._filling * self.levels(amplitudes)[0][: self._count].sum()
        return float(energy - amplitudes @ (self._aim + weight / 2 * amplitudes))

    def solve(self, weight: float) -> tuple[Array, float]:
        """By Newton's method. Also gives what its next step would gain."""
        team, count, amplitudes = self._molecule.team, self._count, np.zeros(len(self._aim))
        for _ in range(MOST_CORRECTIONS):
            levels, states = self.levels(amplitudes)
            elements = states.T @ (self._elements @ states[:, :count])
            gradient = self._filling * np.einsum("mii->m", elements[:, :count]) - self._aim - weight * amplitudes
            gaps = (levels[count:, None] - levels[:count]).clip(TIGHT)
            rows = (elements[:, count:] * np.sqrt(2 * self._filling / gaps)).reshape(len(elements), -1)
            step = team.agreed(np.linalg.solve, rows @ rows.T + weight * np.eye(len(rows)), gradient)
            team.work.iterations += 1
            if (gain := team.max(float(gradient @ step))) < TIGHT**1.5:
                return amplitudes + step, gain
            team.pulse()
            start = self._value(amplitudes, weight)
            trials = (amplitudes + step / 2**halvings for halvings in range(MOST_CORRECTIONS))
            better = next((each for each in trials if team.max(self._value(each, weight) - start) > 0), None)
            if better is None:
                break
            amplitudes = better
        return amplitudes, gain


def closer(molecule: Molecule, prior: Solved) -> Solved:
    """A ground state that is fitted to the density. Its highest level and its Hartree potential stay the prior's."""
    source, points, before, count = (
        prior.source,
        molecule.points,
        prior.fields.expansion,
        molecule.data.counts[prior.source.channel],
    )
    fit = _Fit(molecule, source, source.core + points.coulomb(before.charge) + points.matrix(prior.fields.v_xc))
    # A close fit to a correlated density may push an empty level down to the occupied ones. Then it is fitted less.
    fits = (fit.solve(4**tries / STIFFEST**2) for tries in range(TRIES))
    amplitudes, gain = next((each for each in fits if each[1] < TIGHT), (np.empty(0), np.inf))
    if not gain < TIGHT:
        raise NotFollowedError("the fit to the density does not converge: it may need fractional occupations")
    assert prior.levels is not None
    (levels, states), smooth = fit.levels(amplitudes), fit.modes @ amplitudes
    orbitals, shift = states[:, :count], (prior.levels - levels)[count - 1]
    given = {"kohn_sham": molecule.data.filling * orbitals @ orbitals.T, "constant": before.constant + shift}
    fields = molecule.fields(source.channel, source.time, before._replace(smooth=smooth, **given))
    return Solved(source, fields, orbitals, levels + shift, gain, smooth)


@dataclass(frozen=True)
class DensityFit(MoleculeMethod):
    name, knows_pairs = "static", False

    @classmethod
    def refusal(cls, data: MoleculeData, time: float) -> str | None:
        return None if data.at_rest else "it takes one frame at rest; invert each on its own, with --static"

    @classmethod
    def suits(cls, data: MoleculeData) -> str | None:
        return "the trace has a density alone"

    @classmethod
    @logged("VksGroundState")
    def begin(cls, molecule: Molecule) -> tuple[DensityFit, Sequence[Solved]]:
        points, data = molecule.points, molecule.data
        frame = points.gaussians.overlap @ points.orthonormal
        matrices = [Matrices(frame.T @ each.one_body.real @ frame) for each in molecule.read(data.first)]
        channels = Reducer(points, points.orthonormal, data.filling)(matrices)
        charge = np.sum([each.one_body for each in channels], 0)
        sources = [_Exchanging(molecule, data.first, k, each, charge) for k, each in enumerate(channels)]
        return cls(data.first), [closer(molecule, each) for each in resting(molecule, sources)]

    def doubt(self, molecule: Molecule, solved: Solved) -> Array:
        """The force that exchange leaves unbalanced is correlation's, and bounds the error."""
        return solved.source.unbalanced(solved.fields) / SIGMAS
