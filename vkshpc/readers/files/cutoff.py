"""The plane-wave cutoff of the program that made a density, from that density's spectrum.

The spectrum ends at twice the radius of the orbitals' sphere. But rounding hides its last few percent, and one shell
of waves too many already ripples the potential by tenths of a Hartree. So the end only limits the candidates, and
the shell is found from the marks that it leaves further in. Arrays are whole here.
"""

import re
from collections.abc import Callable
from itertools import count, pairwise

import numpy as np
from scipy.fft import fftn, ifftn

from ...errors import InputError
from ...parallel.backend import Array
from ...space.grid import Grid
from .unit_names import ENERGIES, known_unit

# An amplitude is signal from this many times the rounding's largest on.
SIGNAL = 3.0
# Amplitudes at the grid's limit beyond this share of the mean density are no rounding.
ROUNDING = 1e-4
# The cutoff lies within these factors of a quarter of the energy at which the signal ends.
CANDIDATES = 0.9, 1.7
# A shell is believed if it leaves less than this share of the misfit that wrong ones have.
CLEARLY = 0.25

# The lowest states of a rough model of the source, under a cutoff.
Model = Callable[[float], Array]


def stated_energy(option: str, text: str) -> float | None:
    """In Hartree, from a number with its unit. None is for "none"."""
    if text.strip().lower() in ("none", "off"):
        return None
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\D*)", text)
    if not found or (unit := known_unit("energy", found[2])) is None:
        raise InputError(f"{option}: must be an energy with its unit, which is Ry, Ha or eV, not '{text}'")
    return float(found[1]) * ENERGIES[unit]


def _roundest(low: float, high: float) -> float:
    """The cutoff in this range with the fewest decimals in Rydberg. It is given in Hartree, clear of both ends."""
    margin = (high - low) / 1e3
    rounded = (np.ceil(2 * (low + margin) * 10**digits) / 10**digits / 2 for digits in count())
    return float(next(each for each in rounded if each < high - margin))


class Spectrum:
    """Of a density on a periodic grid. `shells` are the energies of the waves, ascending, each once."""

    def __init__(self, grid: Grid, density: Array) -> None:
        self._density, self._most = density.clip(0), (np.pi / max(grid.spacings)) ** 2 / 2
        self.energies = grid.wave_energies(np.ix_(*map(np.arange, grid.shape)))
        self.amplitudes = fftn(density) / density.sum()
        ascending = np.sort(self.energies.ravel())
        self.shells = ascending[np.append(np.diff(ascending) > 1e-5 * ascending[1:], True)]
        #: The largest amplitude of the waves that the grid barely holds, over the mean density.
        self.at_limit = max(
            abs(self.amplitudes[self.energies >= min(self._most, np.quantile(ascending, 0.9))]).max(), 1e-15
        )
        #: The energy of the shortest wave that stands out of the rounding.
        self.end = float(self.energies[abs(self.amplitudes) > SIGNAL * self.at_limit].max(initial=0))

    def _candidates(self) -> Array:
        """The shells at which the orbitals may end, with one to spare on each side.

        The grid must hold each one's density.
        """
        low, high = np.multiply(CANDIDATES, self.end / 4)
        first, last = np.searchsorted(self.shells, (low, min(high, 1.1 * self._most / 4)))
        return self.shells[max(first - 2, 0) : last + 2] if first < last else self.shells[:0]

    def _by_root(self, shells: Array) -> int | None:
        """The shell of a single orbital, which is the density's square root with signs from alternating projections."""
        root = orbital = np.sqrt(self._density)
        for _ in range(30):
            orbital = root * np.sign(ifftn(fftn(orbital) * (self.energies <= shells[-1])).real)
        power = abs(fftn(orbital)) ** 2
        means = np.array([power[(self.energies > a) & (self.energies <= b)].mean() for a, b in pairwise(shells)])
        ends = (k for k in range(1, len(means)) if means[k:].max() < CLEARLY**2 * means[max(k - 3, 0) : k].max())
        return next((k for k in ends if means[k] < CLEARLY**2 * means[k - 1]), None)

    def _misfit(self, amplitudes: Array, occupations: Array, shell: float) -> float:
        """How badly these states, cut at a shell, give the density's short waves. A smooth factor is not counted."""
        band = (self.energies > self.end / 2.5) & (self.energies < self.end)
        measured, powers = self.amplitudes[band], np.vander(self.energies[band] / self.end, 4)
        # Each wave counts relative to the spectrum's envelope.
        emphasis = (sizes := abs(measured) + SIGNAL * self.at_limit) ** 0.25
        weights = np.exp(-powers @ np.linalg.lstsq(powers * emphasis[:, None], np.log(sizes) * emphasis, None)[0])
        states = ifftn(amplitudes * (self.energies <= shell), self.energies.shape).real
        terms = (fftn(np.tensordot(occupations, states**2, 1))[band] * weights)[:, None] * powers
        misses = measured * weights - terms @ np.linalg.lstsq(terms, measured * weights, None)[0]
        return float(np.linalg.norm(misses) / np.linalg.norm(measured * weights))

    def _by_model(self, shells: Array, occupations: Array, model: Model) -> int | None:
        """The model's states are first cut at each shell. Near the best, it is solved anew for each."""

        def amplitudes(shell: float) -> Array:
            return np.asarray(fftn(model(shell * (1 + 1e-6)), self.energies.shape))

        widest = amplitudes(shells[-1])
        rough = [self._misfit(widest, occupations, shell) for shell in shells]
        if not 0 < (best := int(np.argmin(rough))) < len(shells) - 2 or rough[best] > CLEARLY * max(rough):
            return None
        near = range(min(best + 2, len(shells) - 2), best - 2, -1)
        return near[int(np.argmin([self._misfit(amplitudes(shell), occupations, shell) for shell in shells[near]]))]

    def cutoff(self, occupations: Array, model: Model | None) -> float | None:
        """None where no shell stands out."""
        if self.at_limit > ROUNDING or len(shells := self._candidates()) < 3:
            return None
        best = self._by_root(shells) if len(occupations) == 1 else None
        if best is None and model is not None:
            best = self._by_model(shells, occupations, model)
        return None if best is None else _roundest(shells[best], shells[best + 1])
