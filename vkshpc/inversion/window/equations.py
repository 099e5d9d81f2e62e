"""A window's objective about one point, its normal equations, and the spreads under which its frames are most probable.

    sum over frames and sites (n - n_data)^2 / variance  +  sum over unknowns x.Q x / field^2

The variance is the data's known noise, plus 4 n misfit^2 for all that the model cannot follow.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from ...parallel.backend import Array, PETSc, logged
from ...parallel.shell import solve_once
from ..data.noise import variance_of
from ..problem import LEAST_MISFIT
from ..scales import BULK, SIGMAS
from ..state import Spreads
from .direct import Direct, direct_sites
from .objective import Linearised, Window
from .oscillators import Model
from .waves import Prior

# A solve ends here at the latest, and the next Gauss-Newton step goes on from where it is. The second limit is for a
# window between two others: it starts from the last one's fit, and the next one fits most of it again.
MOST_ITERATIONS, MOST_IN_BETWEEN = 60, 35
# The misfit is mostly motion that the spline cannot follow. That is alike over about this many sites along each axis,
# so they count as one. In 1D it is not done: there the prior causes most of the misfit, which would grow and grow.
COHERENT = 2.0


class Equations:
    """Everything is scaled by field^2. `direct` is a factorisation from a nearby point, to be used again."""

    def __init__(self, window: Window, point: Linearised, spreads: Spreads, direct: Direct | None = None) -> None:
        self.window, self.point, self.spreads, self._layout = window, point, spreads, window.problem.layout
        quality, densities = window.problem.target.quality, point.densities
        # Electrons that are missing could have been anywhere.
        pairs = zip(densities, window.missing, strict=True)
        self._noise = np.array([variance_of(self._layout, quality, density) + missing**2 for density, missing in pairs])
        # Data far above the model raise the scale of their misfit. Within the noise they must not, or low counts
        # would weigh more than high ones.
        self._level = densities + np.maximum(window.data - densities - SIGMAS * np.sqrt(self._noise), 0) / 2
        self.variance = self._variance(spreads)
        self.weights = spreads.field**2 / self.variance
        self.prior = Prior(window.problem.waves, window.polynomials, spreads.trend / spreads.field)
        self.model = Model(window.oscillators, self.prior, (4 * densities**2 * self.weights).mean(0))
        sites = direct_sites(window.problem.lattice, self.model.determined, window.size)
        self.direct = direct or (None if sites is None else Direct(point, self.weights, self.prior, sites, window.size))

    def _variance(self, spreads: Spreads) -> Array:
        return np.asarray(self._noise + 4 * spreads.misfit**2 * (self._level + spreads.misfit**2))

    def cost(self, densities: Array, unknowns: Array) -> float:
        misfit = densities - self.window.data
        return self._layout.dot(misfit, self.weights * misfit) + self._layout.dot(unknowns, self.prior(unknowns))

    def _product(self, unknowns: Array) -> Array:
        return np.asarray(self.point.adjoint(self.weights * self.point(unknowns)) + self.prior(unknowns))

    @logged("VksWindowSolve")
    def solve(
        self, misfit: Array, unknowns: Array, reduction: float, enough: float, most: int | None = None
    ) -> tuple[Array, int]:
        """The change of the unknowns that removes a misfit of the frames, and the iterations taken.

        It ends at a `reduction` of the residual, or once what is left is `enough` times the solution's own
        uncertainty. One that ends early still gives a direction, and the fit judges each step by the true objective.
        """
        least = enough * (self.spreads.field * sqrt(self._layout.total(self.model.determined)))
        limit = MOST_IN_BETWEEN if self.window.in_between else MOST_ITERATIONS

        def configure(ksp: PETSc.KSP) -> None:
            ksp.setOptionsPrefix("window_")
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=reduction, atol=least, max_it=min(most or limit, limit))

        right = self.point.adjoint(self.weights * misfit) - self.prior(unknowns)
        return solve_once(self._layout.team, self._product, (self.direct or self.model).inverse, right, configure)

    def most_probable(self, densities: Array, unknowns: Array) -> Spreads:
        """The spreads by MacKay's rule: each variance is a sum of squares, divided by their effective number."""
        layout, model, problem = self._layout, self.model, self.window.problem
        shares, tolerance = self._level / self.variance, problem.settings.tolerance
        # The last knots of a window are never determined, so some frames are always left.
        left = layout.total(shares * np.maximum(1 - model.determined / len(densities), 1 / len(densities) / 2)).sum()
        misfit = self.spreads.misfit * sqrt(
            layout.dot(shares, (densities - self.window.data) ** 2 / self.variance) / left
        )
        if problem.lattice.dimension > 1 and not problem.noisy:
            misfit *= COHERENT ** (problem.lattice.dimension / 2)
        least = LEAST_MISFIT * problem.solver.strictness * tolerance * problem.target.electrons
        least /= layout.total(np.sqrt(densities[0]))
        # Relative noise in the bulk disturbs the orbitals everywhere, so the tails are not as exact as they seem.
        least += problem.target.quality.relative_noise * sqrt(BULK * layout.peak(densities[0]))
        trends = float((self.prior.amplitudes(unknowns) ** 2).sum())
        squares = max(layout.dot(unknowns, self.prior(unknowns)) - trends / self.prior.spread**2, 0)
        counts = layout.total(model.determined), len(self.prior.polynomials) * model.determined_trend
        # Noise can hide a potential of about this size. One invented term of it keeps the spreads from collapsing.
        hidden = min(10 * problem.target.quality.noise, 0.1) * problem.noisy
        # A potential as large as the lattice's kinetic energies is no smooth one, whatever the misfit asks for.
        field, trend = np.sqrt((np.array([squares, trends]) + hidden**2) / (np.array(counts) + 1)).clip(
            tolerance, problem.lattice.kinetic.diagonal
        )
        return Spreads(max(misfit, least), float(field), float(max(trend, field)))

    def shift(self, spreads: Spreads) -> float:
        """The logarithm of the factor by which other spreads would change the data's weights, over the electrons."""
        changes = np.log(spreads.field**2 / self._variance(spreads) / self.weights)
        return self._layout.dot(changes, self.point.densities) / self._layout.total(self.point.densities).sum()
