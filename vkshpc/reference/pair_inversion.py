"""The ground state of two interacting electrons on a line that has a given density.

It is Levy's constrained search (Proc. Natl. Acad. Sci. 76, 6062). The Kohn-Sham Hamiltonians h_1 and h_2 of the two
electrons have the density already. So the wave function P, a matrix, and each electron's u = v_H + v_xc solve

    h_1 P + P h_2 + (w - u_1 - u_2) P = 0,    with the density of each electron fixed.

The constraint keeps charge from moving between wells, so their small gap does not slow the search. Each step is
Newton's, with the Kohn-Sham excitation energies in place of the true ones, and Anderson's method accelerates them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..inversion.anderson import Anderson
from ..parallel.backend import Array
from ..parallel.team import Team

# The step in log t of the rule for 1 / x = integral of exp(-x t) dt. It is good to a percent, which will do.
LOG_TIME_STEP = 1.2
# The linearisation is renewed after this many steps, and at most this many times.
STEPS, MOST_RENEWALS = 16, 30


class Spectrum(NamedTuple):
    """Of one electron's Hamiltonian, with its states as columns. The energies of the occupied ones add up to zero."""

    energies: Array
    states: Array


class Pair(NamedTuple):
    wave: Array
    potentials: Array  # u_1 and u_2
    error: float = np.inf  # of the potentials in Hartree, as the root mean square of their last step


def marginals(wave: Array, other: Array) -> Array:
    """Of a wave function with itself, each electron's density."""
    return np.array([(wave * other).sum(1), (wave * other).sum(0)])


class _Linearised:
    """The approximate inverse of H - E is a short sum of products over the two electrons, and so is its response."""

    def __init__(self, spectra: Sequence[Spectrum], gap: float, wave: Array, faint: float) -> None:
        self._states, self._wave = [each.states for each in spectra], wave
        energies = [each.energies.clip(0) + gap / 2 for each in spectra]
        times = np.exp(
            np.arange(np.log(0.15 / max(map(max, energies))), np.log(4 / gap) + LOG_TIME_STEP, LOG_TIME_STEP)
        )
        decays = [np.sqrt(LOG_TIME_STEP * times)[:, None] * np.exp(-np.outer(times, each)) for each in energies]
        self._inverse, response = decays[0].T @ decays[1], np.zeros(2 * [2 * len(wave)])
        for pair in zip(*decays, strict=True):
            first, second = ((states * decay) @ states.T for states, decay in zip(self._states, pair, strict=True))
            left, right = first @ wave, wave @ second
            response += np.block(
                [[first * (right @ wave.T), left * right], [(left * right).T, second * (wave.T @ left)]]
            )
        # A constant may pass from u_1 to u_2 without any effect, so their means are tied.
        tie = (marginals(wave, wave) * [[1], [-1]]).ravel()
        self._factor = cho_factor(response + (np.outer(tie, tie) + faint * np.eye(len(tie))) / gap)

    def _relaxed(self, residual: Array) -> Array:
        first, second = self._states
        return first @ (self._inverse * (first.T @ residual @ second)) @ second.T

    def step(self, residual: Array, excess: Array) -> tuple[Array, Array]:
        """The changes of the wave function and the potentials that remove its residual, and an excess of density."""
        relaxed = self._relaxed(residual)
        changes = cho_solve(self._factor, (marginals(self._wave, relaxed) - excess / 2).ravel()).reshape(2, -1)
        return self._relaxed(np.add.outer(*changes) * self._wave) - relaxed, changes


def constrained_search(
    team: Team,
    spectra: Sequence[Spectrum],
    interaction: Array,
    aims: Array,
    sign: int,
    start: Pair,
    faint: float,
    tolerance: float,
) -> Pair:
    """On a `team` of one rank. `sign` is that of the wave function under exchange, or zero if it has no symmetry.

    Below the `faint` density the potentials stay near those of the `start`.
    """
    first, second = ((each.states * each.energies) @ each.states.T for each in spectra)
    # The interaction changes the excitation energies by about its range, so the steps allow for that much.
    gap = np.ptp(interaction) + 1e-3 * np.ptp(spectra[0].energies)
    (wave, potentials, error), size = start, start.wave.size
    weights = np.concatenate([np.full(size, gap), np.sqrt(aims).ravel()])
    for _ in range(MOST_RENEWALS):
        linearised, accelerate = _Linearised(spectra, gap, wave, faint), Anderson(STEPS, weights, team)
        for _ in range(STEPS):
            residual = first @ wave + wave @ second + (interaction - np.add.outer(*potentials)) * wave
            step = np.concatenate(linearised.step(residual, marginals(wave, wave) - aims), axis=None)
            if not tolerance < (error := float(np.linalg.norm(weights * step))) < np.inf:
                return Pair(wave, potentials, error)
            point = accelerate(np.concatenate([wave, potentials], axis=None), step)
            wave, potentials = point[:size].reshape(wave.shape), point[size:].reshape(2, -1)
            if sign:
                wave, potentials = (wave + sign * wave.T) / 2, np.array(2 * [potentials.mean(0)])
    return Pair(wave, potentials, error)
