"""The adiabatically exact v_xc: that of the ground state which has the density of an instant.

See Thiele, Gross and Kuemmel, Phys. Rev. Lett. 100, 153004. It is for two electrons on a line.
"""

from collections.abc import Mapping
from math import sqrt
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

from ..errors import InputError
from ..hamiltonian.hamiltonian import OrbitalBlock
from ..inversion.checks.steps import Step
from ..inversion.data.noise import Noise
from ..inversion.data.quality import Quality
from ..inversion.extension import Extension
from ..inversion.ground_state.newton import Iterate
from ..inversion.ground_state.search import Search
from ..inversion.problem import Problem
from ..inversion.scales import FAINTEST
from ..parallel.backend import MPI, Array
from ..parallel.team import Team
from ..potentials.hartree import Hartree
from ..reference.pair_inversion import STEPS, Pair, Spectrum, constrained_search, marginals
from ..space.banded import as_dense
from .run_warnings import column, spin_label

# Sites with less than this share of the peak density are left out at the ends of the line, and raised to it elsewhere.
LEFT_OUT = 1e-13
# A search that ends with a larger error than this, in Hartree, gets a warning.
FAILED = 1e-4


def _one_orbital(fixed: Array, density: Array) -> Spectrum:
    """The spectrum of the Hamiltonian whose ground state is the density's square root.

    Errors in the tails make false wells there. Their levels lie below zero, and are mirrored to above it.
    """
    root = np.sqrt(density)
    energies, states = np.linalg.eigh(fixed - np.diag(fixed @ root / root))
    return Spectrum(abs(energies), states)


class Adiabatic:
    """Each search starts from the last one's correlation. `problems` are those of all spin channels."""

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        first = next(iter(problems.values()))
        self._problems, self._hamiltonian, interaction = problems, first.hamiltonian, first.known.interaction
        hamiltonian, filling = first.hamiltonian, [each.target.occupations.tolist() for each in problems.values()]
        space = first.space
        if interaction is None:
            raise InputError("--adiabatic: needs the interaction (--interaction)")
        if space.dimension > 1 or filling not in ([[2]], [[1, 1]], [[1], [1]]):
            count = sum(map(sum, filling))
            raise InputError(
                "--adiabatic: the interacting ground state can be found only for two electrons in 1D or on a chain, "
                f"as a singlet, a triplet or one of each spin. This trace has {count:g} in {space.dimension}D, with "
                f"the occupations {' and '.join(' '.join(f'{f:g}' for f in each) for each in filling)}"
            )
        if hamiltonian.absorber is not None or not hamiltonian.basis.complete:
            raise InputError("--adiabatic: is not available with an absorber or a cutoff")
        (size,) = space.grid.shape
        space.team.require_memory(8 * (3 * STEPS + 30) * size**2, "--adiabatic")
        # Under exchange of the two positions: a singlet is even, a triplet odd, and one of each spin neither.
        self._sign = 1 if filling == [[2]] else -1 if filling == [[1, 1]] else 0
        self._fixed = as_dense(hamiltonian.line_matrix)
        self._hartree, self._extension = Hartree(space, interaction), Extension(space)
        self._interaction = toeplitz(hamiltonian.layout.gather(self._hartree(1.0 * (hamiltonian.layout.places == 0))))
        self._alone, self._iterate = space.team.cleanup.enter_context(Team(MPI.COMM_SELF, within=space.team)), Iterate()
        # The last wave function less its Kohn-Sham one, over the roots of the densities; and the last v_c.
        self._correlation, self._potentials = np.zeros((size, size)), np.zeros((2, size))

    def _triplet(self, problem: Problem, step: Step) -> tuple[Array, float]:
        """The whole Kohn-Sham potential of the ground state, and how far that misses the density."""
        hamiltonian, density, known = self._hamiltonian, step.density, problem.known(step.time)
        noise, tolerance = Noise(hamiltonian.layout, Quality(), density, np.ones(3)), problem.settings.tolerance
        ground = Search(
            [OrbitalBlock(hamiltonian, np.ones(2))], density, known, False, noise, tolerance, self._iterate
        ).ground_state(enough=tolerance / 100)
        self._iterate.potential = ground.potential
        return hamiltonian.layout.gather(ground.potential), ground.error + (len(ground.parts[0].occupations) != 2)

    def _searched(self, densities: Array, potential: Array | None, tolerance: float) -> tuple[Array, float]:
        """v_H + v_xc for each electron's whole density, and its error. A triplet comes with its `potential`."""
        faint = LEFT_OUT * densities.max()
        (held,) = np.nonzero(densities.max(0) > faint)
        part = slice(max(held[0] - 1, 0), held[-1] + 2)
        fixed, interaction, aims = self._fixed[part, part], self._interaction[part, part], densities[:, part] + faint
        if potential is None:
            spectra = [_one_orbital(fixed, aim) for aim in aims[: 2 - self._sign]] * (1 + self._sign)
            plain = np.outer(*np.sqrt(aims / aims.sum(1, keepdims=True)))
        else:
            energies, states = np.linalg.eigh(fixed + np.diag(potential[part]))
            spectra = 2 * [Spectrum(energies - energies[:2].mean(), states)]
            plain = (plain := np.outer(states[:, 0], states[:, 1]) / sqrt(2)) - plain.T
            plain *= np.sign(np.triu(plain).sum())
        aims = marginals(plain, plain)
        scale, repulsion = np.sqrt(np.outer(*aims + faint)), aims[::-1] @ interaction
        start = Pair(plain + self._correlation[part, part] * scale, repulsion + self._potentials[:, part])
        given = spectra, interaction, aims, self._sign, start
        wave, potentials, error = constrained_search(self._alone, *given, faint, tolerance)
        # An excited state would have nodes that the Kohn-Sham ground state lacks.
        error = float(np.nan_to_num(error + np.linalg.norm(wave * (wave * plain < 0)) ** 2, nan=np.inf))
        self._correlation[...], self._potentials[...] = 0, 0
        if error < FAILED:
            trust = aims**2 / (aims**2 + (FAINTEST * aims.max()) ** 2)
            self._correlation[part, part] = (wave - plain) / scale * np.outer(*trust)
            self._potentials[:, part] = (potentials - repulsion) * trust
        whole = densities[::-1] @ self._interaction
        whole[:, part] += np.nan_to_num(potentials - repulsion, posinf=0, neginf=0)
        return whole, error

    def add(self, prefix: str, step: Step, fields: dict[str, Array], numbers: dict[str, Any]) -> None:
        """Add v_xc_adiabatic to the datasets of a step. Its mean over the electrons is made that of v_xc."""
        team, layout, problem = self._hamiltonian.team, self._hamiltonian.layout, self._problems[prefix]
        channels = self._problems.values()
        blocks = [step.density if each is problem else each.target.at(step.time).density for each in channels]
        densities = layout.gather(np.array(2 * [step.density / 2] if self._sign else blocks))
        potential, missed = self._triplet(problem, step) if self._sign < 0 else (None, 0.0)
        whole, error = team.agreed(self._searched, densities, potential, problem.settings.tolerance / 10)
        own = [*self._problems].index(prefix)
        exchange = (densities[1 - own] @ self._interaction)[layout.block]
        rest = self._extension(whole[own][layout.block] - exchange, step.density, FAINTEST * layout.peak(step.density))
        v_xc = rest + exchange - self._hartree(np.sum(blocks, 0))
        reference = fields.get("v_xc", np.zeros_like(v_xc))
        fields["v_xc_adiabatic"] = reference + problem.gauged(v_xc - reference, step.density)
        numbers["diagnostics/adiabatic_error"] = error + missed


def adiabatic_warning(data: Any, prefix: str) -> str | None:
    if not len(failed := data[f"{prefix}time"][()][column(data, prefix, "adiabatic_error") > FAILED]):
        return None
    return (
        f"{spin_label(prefix)}v_xc_adiabatic is wrong at {len(failed)} of the times from t = {failed[0]:.4g} to "
        f"{failed[-1]:.4g}: no ground state with that density was found; see diagnostics/adiabatic_error"
    )
