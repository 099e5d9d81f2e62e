"""Phases that give orbitals a wanted n', by Newton's method. The Jacobian dn'/dtheta is -K."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...lattice.dynamics.force_balance import ForceBalance
from ...lattice.lattice import Lattice
from ...lattice.orbitals.algebra import with_phase
from ...lattice.orbitals.densities import density_of, density_rate
from ...parallel.backend import Array, PETSc, logged
from ...parallel.layout import Field
from ...parallel.shell import Shell, default_options, stoppable_solve, temporaries
from ..data.noise import EXPLAINED, Noise
from ..extension import Extension
from ..scales import BULK, TRIES
from ..solvers.solver import Solver, smoothest, solve

STAGES = (1e-6, 1e-10, 1e-14, 0.0)
# n' is nearly linear in a phase that the grid resolves, so these Newton steps reach any noise worth the name.
SMOOTH_STEPS = 3

Direction = Callable[[Array, Array, float, float], Array]


class Phases:
    def __init__(self, lattice: Lattice, solver: Solver, occupations: Array) -> None:
        self._lattice, self._solver, self._occupations = lattice, solver, occupations
        self._extend = Extension(lattice)

    def excess(self, orbitals: Array, aim: Array) -> Array:
        return density_rate(self._lattice, orbitals, self._occupations) - aim

    def shared(self, orbitals: Array, excess: Array, faint: float, tolerance: float) -> Array:
        """One phase for all orbitals, from a K solve. It keeps them orthonormal."""
        operator = ForceBalance(self._lattice, orbitals, self._occupations)
        self._solver.prepare(operator, faint)
        return solve(self._solver, operator, excess, tolerance).change

    @logged("VksPhaseLSQR")
    def separate(self, orbitals: Array, excess: Array, faint: float, tolerance: float) -> Array:
        """A phase for each orbital: LSQR on [K_1 ... K_N], scaled on both sides by Jacobi weights."""
        if len(orbitals) == 1:
            return self.shared(orbitals, excess, faint, tolerance)
        lattice, layout = self._lattice, self._lattice.layout
        operators = [ForceBalance(lattice, c[None], f[None]) for c, f in zip(orbitals, self._occupations, strict=True)]
        densities = np.array([operator.density for operator in operators])
        density = densities.sum(0)
        rows = (density > faint) / np.sqrt(density + faint)
        # The total density bounds the weights, or an orbital's phase would be wild in its own tails.
        columns = (density > faint) / np.sqrt(densities + BULK * density + faint)

        def product(phases: Array) -> Array:
            return np.asarray(rows * sum(K(phase) for K, phase in zip(operators, columns * phases, strict=True)))

        def transposed(field: Array) -> Array:
            return np.asarray(columns * np.array([K(rows * field) for K in operators]))

        with temporaries() as keep:
            right, solution = keep(Field(layout)), keep(Field(layout, (len(operators),)))
            ksp = keep(PETSc.KSP().create(lattice.team.comm))
            ksp.setOptionsPrefix("phase_")
            ksp.setOperators(keep(Shell(layout, product, None, transposed, len(operators)).matrix()))
            ksp.setType("lsqr")
            ksp.setTolerances(rtol=1e-4, atol=0.3 * tolerance, max_it=40 * max(layout.shape))
            # LSQR's own test stops early on an ill-conditioned system; the plain residual test does not.
            with default_options({"phase_pc_type": "none", "phase_ksp_convergence_test": "default"}):
                ksp.setFromOptions()
                stoppable_solve(lattice.team, ksp, right.assign(rows * excess), solution.vec)
            return np.array([self._extend(phase, density, 10 * faint) for phase in columns * solution.values])

    def _gauge_fixed(self, orbitals: Array, phase: Array) -> Array:
        """Phases that leave each orbital as it is at its densest point."""
        layout = self._lattice.layout
        phases = np.broadcast_to(phase, (len(orbitals), *layout.local_shape))
        peaks = [layout.peak_index((c**2).sum(0)) for c in orbitals]
        return np.array([each - layout.pick(each, peak)[0] for each, peak in zip(phases, peaks, strict=True)])

    def newton(
        self, direction: Direction, orbitals: Array, aim: Array, faint: float, tolerance: float, steps: int = 25
    ) -> Array:
        """Damped Newton steps, for as long as they bring n' markedly closer to `aim`."""
        layout = self._lattice.layout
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
            operator = ForceBalance(self._lattice, turned, self._occupations)
            right = self.excess(turned, aim) + operator(phase)
            phase = smoothest(self._solver, operator, right, phase, noise, level, tolerance)[0].change
            turned = with_phase(orbitals, phase)
        return turned

    def in_stages(self, orbitals: Array, aim: Array, faint: float, tolerance: float) -> Array:
        """A shared phase, fitted first in the bulk and then to ever fainter sites. Poor tails then cannot stall it."""
        peak = self._lattice.layout.peak(density_of(orbitals, self._occupations))
        for level in (level for level in STAGES if level == 0 or level * peak > faint):
            stage_tolerance = max(tolerance, 0.1 * np.sqrt(level))
            orbitals = self.newton(self.shared, orbitals, aim, max(faint, level * peak), stage_tolerance)
        return orbitals
