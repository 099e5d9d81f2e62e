"""A window's objective about one point, its normal equations, and the spreads under which its frames are most probable.

    sum over frames and sites (n - n_data)^2 / variance  +  sum over unknowns x.Q x / field^2

The variance is the data's known noise, plus 4 n misfit^2 for all that the model cannot follow.
"""

from __future__ import annotations

from functools import cached_property
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from ...parallel.backend import Array, PETSc, logged
from ...parallel.shell import solve_once
from ..data.noise import variance_of
from ..scales import BULK, ENOUGH, FEATURE_SITES, RESOLVED_ERROR, ROUGH, SIGMAS, SLACK
from .direct import Direct, direct_sites
from .frames import FrameWindow, Linearised
from .oscillators import Counts
from .preconditioner import Blended
from .waves import FieldPrior
from .window import LEAD

# A solve ends here at the latest, and the next Gauss-Newton step goes on from where it is.
WINDOW_ITERATIONS = 60
# The intervals of a window that are kept.
KEPT = 3
# The spread of a step of the potential across a neck, in Hartree. Frames may not see one, so they cannot tell its size.
NECK_STEP = SIGMAS * RESOLVED_ERROR


class Spreads(NamedTuple):
    """The standard deviations in a window's objective. Their ratios are its regularisation weights."""

    misfit: float  # of the root of each site's density, beyond the data's known noise
    field: float  # of the potential about its prior mean, in Hartree
    trend: float  # of a quadratic added to that


class Equations:
    """Everything is scaled by field^2. `direct` is a factorisation from a nearby point, to be used again."""

    def __init__(self, window: FrameWindow, point: Linearised, spreads: Spreads, direct: Direct | None = None) -> None:
        self.window, self.point, self.spreads, self._layout = window, point, spreads, window.problem.layout
        quality, densities = window.problem.target.quality, point.densities
        # Electrons that are missing could have been anywhere.
        frames = zip(densities, window.numbers, window.missing, strict=True)
        self._noise = np.array([variance_of(self._layout, quality, n, k) + missing**2 for n, k, missing in frames])
        # Data far above the model raise the scale of their misfit. Within the noise they must not, or low counts
        # would weigh more than high ones.
        self._level = densities + np.maximum(window.data - densities - SIGMAS * np.sqrt(self._noise), 0) / 2
        self.variance = self._variance(spreads)
        self.weights = spreads.field**2 / self.variance
        shapes = np.concatenate([window.polynomials, window.steps * (NECK_STEP / spreads.trend)])
        self.prior = FieldPrior(window.waves, shapes, spreads.trend / spreads.field)
        self._strength = (4 * densities**2 * self.weights).mean(0)
        self.model = Counts(window.oscillators, self.prior.spread, self._strength)
        self._borrowed = direct

    @cached_property
    def direct(self) -> Direct | None:
        sites = direct_sites(self.window.problem.hamiltonian, self.model.determined, size := self.window.size)
        return self._borrowed or (None if sites is None else Direct(self.point, self.weights, self.prior, sites, size))

    @cached_property
    def blended(self) -> Blended:
        return Blended(self.window.shapes, self.prior, self._strength)

    @property
    def information(self) -> float:
        """The logarithm of the determinant of the normal equations, over that of the prior alone."""
        return self.model.information + len(self.window.polynomials) * self.model.trend_information

    @property
    def evidence(self) -> float:
        """The logarithm of the frames' probability under this prior, by Laplace's approximation about the point."""
        scatter = float(self._layout.total(np.log(self.variance)).sum())
        return -(self.cost(self.point) / self.spreads.field**2 + self.information + scatter) / 2

    @cached_property
    def excess(self) -> Array:
        """For each frame, how many times its variance the residuals are worth, or 1 if they are like white noise.

        Residuals that are alike from frame to frame, or from site to site, do not average out. Each such direction
        counts as a first-order autoregression does, by (1 + r) / (1 - r) for the correlation r of neighbours.
        """
        layout, space, shares = self._layout, self.window.problem.space, self._level / self.variance
        scaled = (self.point.densities - self.window.data) * np.sqrt(shares / self.variance)
        squares = layout.total(scaled**2)
        pairs = [(scaled[1:], scaled[:-1])]
        pairs += [(scaled, space.along(k, space.neighbours(k, [1], 1), scaled)) for k in range(space.dimension)]
        alike = np.clip([layout.dot(*pair) / (squares.sum() + 1e-300) for pair in pairs], 0, 1 - ENOUGH)
        return np.maximum(squares / layout.total(shares) * np.prod((1 + alike) / (1 - alike)), 1)

    def _variance(self, spreads: Spreads) -> Array:
        return self._noise + 4 * spreads.misfit**2 * (self._level + spreads.misfit**2)

    def cost(self, point: Linearised) -> float:
        misfit, unknowns = point.densities - self.window.data, point.unknowns
        return self._layout.dot(misfit, self.weights * misfit) + self._layout.dot(unknowns, self.prior(unknowns))

    def _product(self, unknowns: Array) -> Array:
        return self.point.adjoint(self.weights * self.point(unknowns)) + self.prior(unknowns)

    @logged("VksWindowSolve")
    def solve(
        self, misfit: Array, unknowns: Array, reduction: float, enough: float, brief: bool = False
    ) -> tuple[Array, int]:
        """The change of the unknowns that removes a misfit of the frames, and the iterations taken.

        It ends at a `reduction` of the residual, or once what is left is `enough` times the solution's own
        uncertainty. One that ends early still gives a direction, and the fit judges each step by the true objective.
        """
        least = enough * (self.spreads.field * sqrt(self._layout.total(self.model.determined)))
        # Between two windows, the intervals that lead are fitted again by the next one. And a new factorisation costs
        # about an iteration for each field, so a `brief` solve gives an old one no more than that.
        limit = ceil(WINDOW_ITERATIONS * (LEAD / (LEAD + KEPT) if self.window.in_between else 1))
        limit = min(limit, self.window.size) if brief and self._borrowed else limit

        def configure(ksp: PETSc.KSP) -> None:
            ksp.setOptionsPrefix("window_")
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=reduction, atol=least, max_it=limit)

        right = self.point.adjoint(self.weights * misfit) - self.prior(unknowns)
        return solve_once(self._layout.team, self._product, (self.direct or self.blended).inverse, right, configure)

    def most_probable(self, point: Linearised) -> Spreads:
        """The spreads by MacKay's rule: each variance is a sum of squares, divided by their effective number."""
        layout, model, problem = self._layout, self.model, self.window.problem
        densities, unknowns = point.densities, point.unknowns
        shares, tolerance = self._level / self.variance, problem.settings.tolerance
        # The last knots of a window are never determined, so some frames are always left.
        left = layout.total(shares * np.maximum(1 - model.determined / len(densities), 1 / len(densities) / 2)).sum()
        chi_squared = layout.dot(shares, (densities - self.window.data) ** 2 / self.variance)
        misfit = self.spreads.misfit * sqrt(chi_squared / left)
        # The misfit is mostly motion that the spline cannot follow, so the sites of one feature count as one. In 1D the
        # prior causes most of the misfit, which would then grow and grow.
        if problem.space.dimension > 1 and not problem.noisy:
            misfit *= FEATURE_SITES ** (problem.space.dimension / 2)
        # Each digit beyond what force balance would be handed over at would double the cost.
        least = SLACK * problem.solver.strictness * tolerance * problem.target.electrons
        least /= layout.total(np.sqrt(densities[0]))
        # Relative noise in the bulk disturbs the orbitals everywhere, so the tails are not as exact as they seem.
        least += problem.target.quality.relative_noise * sqrt(BULK * layout.peak(densities[0]))
        shapes, quadratics = (self.prior.amplitudes(unknowns) ** 2).sum(0), len(self.window.polynomials)
        trends = shapes[:quadratics].sum()
        squares = max(layout.dot(unknowns, self.prior(unknowns)) - shapes.sum() / self.prior.spread**2, 0)
        counts = layout.total(model.determined), quadratics * model.determined_trend
        # Noise can hide a potential of about this size. One invented term of it keeps the spreads from collapsing.
        hidden = min(10 * problem.target.quality.noise, 0.1) * problem.noisy
        # A potential as large as the grid's kinetic energies is no smooth one, whatever the misfit asks for.
        variances = (np.array([squares, trends]) + hidden**2) / (np.array(counts) + 1)
        field, trend = np.sqrt(variances).clip(tolerance, problem.space.kinetic_diagonal)
        # Beside a quadratic, a field that is smaller still would be lost in the Jacobian's error.
        return Spreads(max(misfit, least), float(max(field, ROUGH * trend)), float(max(trend, field)))

    def shift(self, spreads: Spreads) -> float:
        """The logarithm of the factor by which other spreads would change the data's weights, over the electrons."""
        changes = np.log(spreads.field**2 / self._variance(spreads) / self.weights)
        return self._layout.dot(changes, self.point.densities) / self._layout.total(self.point.densities).sum()
