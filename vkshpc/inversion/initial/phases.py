"""Phases that give orbitals a wanted n', by Newton's method. The Jacobian dn'/dtheta is -K."""

from collections.abc import Callable
from itertools import count, takewhile

import numpy as np

from ...basis.algebra import with_phase
from ...hamiltonian.hamiltonian import Hamiltonian
from ...orbitals.densities import density_of, density_rate
from ...orbitals.orbitals import Orbitals
from ...parallel.backend import Array, PETSc, logged
from ...parallel.shell import Shell, default_options, stoppable_solve, temporaries
from ...parallel.vectors import Field
from ...response.balance import BalanceOperator
from ..data.noise import EXPLAINED, Noise
from ..extension import Extension
from ..scales import BULK, EPSILON, FAINT, OUTWEIGH, TRIES
from ..solvers.solver import Solves
from .amplitudes import match_density

# n' is nearly linear in a phase that the grid resolves, so these Newton steps reach any noise worth the name.
SMOOTH_STEPS = 3

Direction = Callable[[Array, Array, float, float], Array]


class Phases:
    def __init__(self, hamiltonian: Hamiltonian, solves: Solves, occupations: Array) -> None:
        self._hamiltonian, self._solves, self._occupations = hamiltonian, solves, occupations
        self._extend = Extension(hamiltonian.space)

    def excess(self, orbitals: Array, aim: Array) -> Array:
        return density_rate(self._hamiltonian, orbitals, self._occupations) - aim

    def shared(self, orbitals: Array, excess: Array, faint: float, tolerance: float) -> Array:
        """One phase for all orbitals, from a K solve. It keeps them orthonormal."""
        operator = BalanceOperator(Orbitals(self._hamiltonian, orbitals, self._occupations))
        return self._solves(operator, excess, tolerance, faint).change

    @logged("VksPhaseLSQR")
    def separate(self, orbitals: Array, excess: Array, faint: float, tolerance: float) -> Array:
        """A phase for each orbital: LSQR on [K_1 ... K_N], scaled on both sides by Jacobi weights."""
        if len(orbitals) == 1:
            return self.shared(orbitals, excess, faint, tolerance)
        hamiltonian, layout = self._hamiltonian, self._hamiltonian.layout
        pairs = zip(orbitals[:, None], self._occupations[:, None], strict=True)
        operators = [BalanceOperator(Orbitals(hamiltonian, *each)) for each in pairs]
        densities = np.array([operator.density for operator in operators])
        density = densities.sum(0)
        rows = (density > faint) / np.sqrt(density + faint)
        # The total density bounds the weights, or an orbital's phase would be wild in its own tails.
        columns = (density > faint) / np.sqrt(densities + BULK * density + faint)

        def product(phases: Array) -> Array:
            return rows * sum(K(phase) for K, phase in zip(operators, columns * phases, strict=True))

        def transposed(field: Array) -> Array:
            return columns * np.array([K(rows * field) for K in operators])

        with temporaries() as keep:
            right, solution = keep(Field(layout)), keep(Field(layout, (len(operators),)))
            ksp = keep(PETSc.KSP().create(hamiltonian.team.comm))
            ksp.setOptionsPrefix("phase_")
            ksp.setOperators(keep(Shell(layout, product, None, transposed, len(operators)).matrix()))
            ksp.setType("lsqr")
            ksp.setTolerances(rtol=1e-4, atol=0.3 * tolerance, max_it=40 * max(layout.shape))
            # LSQR's own test stops early on an ill-conditioned system; the plain residual test does not.
            with default_options({"phase_pc_type": "none", "phase_ksp_convergence_test": "default"}):
                ksp.setFromOptions()
                stoppable_solve(hamiltonian.team, ksp, right.assign(rows * excess), solution.vec)
            return np.array([self._extend(phase, density, 10 * faint) for phase in columns * solution.values])

    def _gauge_fixed(self, orbitals: Array, phase: Array) -> Array:
        """Phases that leave each orbital as it is at its densest point."""
        layout = self._hamiltonian.layout
        phases = np.broadcast_to(phase, (len(orbitals), *layout.local_shape))
        peaks = [layout.peak_index((c**2).sum(0)) for c in orbitals]
        return np.array([each - layout.pick(each, peak)[0] for each, peak in zip(phases, peaks, strict=True)])

    def newton(
        self, direction: Direction, orbitals: Array, aim: Array, faint: float, tolerance: float, steps: int = 25
    ) -> Array:
        """Damped Newton steps, for as long as they bring n' markedly closer to `aim`."""
        layout = self._hamiltonian.layout
        density = density_of(orbitals, self._occupations)
        weight = (density > faint) / (density + faint) / self._occupations.sum()

        def size(excess: Array) -> float:
            return float(np.sqrt(layout.dot(excess, weight * excess)))

        excess = self.excess(orbitals, aim)
        for _ in range(steps):
            if (before := size(excess)) < tolerance:
                break
            phase = self._gauge_fixed(orbitals, direction(orbitals, excess, faint, max(tolerance, 1e-5 * before)))
            for damping in 0.5 ** np.arange(TRIES):
                trial = with_phase(orbitals, damping * phase)
                if size(trial_excess := self.excess(trial, aim)) < before:
                    orbitals, excess = trial, trial_excess
                    break
            if size(excess) > 0.97 * before:
                break
        return orbitals

    def smooth(self, orbitals: Array, aim: Array, noise: Noise, tolerance: float) -> Array:
        """The smoothest shared phase that gives n' to within its noise, and the bias of a one-sided fit."""
        phase, turned, level = np.zeros_like(aim), orbitals, EXPLAINED * noise.levels[1]
        for _ in range(SMOOTH_STEPS):
            operator = BalanceOperator(Orbitals(self._hamiltonian, turned, self._occupations))
            right = self.excess(turned, aim) + operator(phase)
            phase = self._solves.smoothest(operator, right, phase, noise, level, tolerance)[0].change
            turned = with_phase(orbitals, phase)
        return turned

    def in_stages(self, orbitals: Array, aim: Array, faint: float, tolerance: float) -> Array:
        """A shared phase, fitted first in the bulk and then to ever fainter sites. Poor tails then cannot stall it."""
        peak = self._hamiltonian.layout.peak(density_of(orbitals, self._occupations))
        levels = (FAINT / OUTWEIGH ** (2 * stage) for stage in count())
        for level in [*takewhile(lambda level: level > max(faint / peak, EPSILON), levels), 0.0]:
            stage_tolerance = max(tolerance, 0.1 * np.sqrt(level))
            orbitals = self.newton(self.shared, orbitals, aim, max(faint, level * peak), stage_tolerance)
        return orbitals

    def with_rate(
        self, matched: Array, rate: Array, faint: float, tolerance: float, noise: Noise
    ) -> tuple[Array, float]:
        """Orbitals with the same density and this n', and the error that is left.

        A phase shared by all orbitals is tried first, since it disturbs neither the density nor the overlaps. If it
        falls short, each orbital gets a phase of its own. That spoils the overlaps, so the orbitals are matched to the
        density again, and a shared phase makes the last correction.
        """

        def rate_error(orbitals: Array) -> float:
            return noise.size(self.excess(orbitals, rate))

        def shortfall(orbitals: Array) -> float:
            """The error of n', or zero if the tolerance or the noise covers it."""
            error = noise.size(excess := self.excess(orbitals, rate))
            return error if error > 1e3 * tolerance and not noise.explains(excess / 10, 1) else 0.0

        orbitals, layout, occupations = matched, self._hamiltonian.layout, self._occupations
        if noise.levels[1] < tolerance:
            orbitals = self.newton(self.shared, matched, rate, faint, tolerance)
        elif not noise.explains(self.excess(matched, rate), 1):
            orbitals = self.smooth(matched, rate, noise, tolerance)
        if shortfall(orbitals):
            orbitals = min(orbitals, self.in_stages(matched, rate, faint, tolerance), key=rate_error)
        if len(orbitals) > 1 and shortfall(orbitals):
            separate = self.newton(self.separate, orbitals, rate, faint, tolerance, steps=6)
            separate = match_density(layout, separate, occupations, density_of(matched, occupations), faint)
            orbitals = min(orbitals, self.newton(self.shared, separate, rate, faint, tolerance), key=rate_error)
        return orbitals, shortfall(orbitals)
