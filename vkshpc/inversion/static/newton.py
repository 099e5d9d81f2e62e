"""Newton's method for the potential of a ground-state density.

W(v) = sum f e_j(v) - sum v n, less the prior's penalty, is concave. Its gradient is the density's misfit, less the
prior's bias. Steps use the true response, and are kept only if they raise W. So they find the modes that move charge
between distant wells, and the offset across the neck between them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ...errors import SolverError
from ...lattice.lattice import Lattice
from ...lattice.space.polynomials import combine
from ...parallel.backend import Array, logged
from ..data.noise import Noise
from ..extension import Extension
from ..scales import ENOUGH, ROUGH, SIGMAS, TRIES
from .guess import rippled_below
from .levels import Levels, joins_of, levels_of
from .prior import Prior
from .response import Change, Response

# The width of shells falls with the density's error, in Hartree. A degenerate level stays split by
# about the last, and round-off over the last is the error of its occupations.
FIRST_WIDTH, LAST_WIDTH = 0.01, 1e-7
# Below this share of the peak density, a site never has a potential of its own.
DEEPEST = 1e-16
# The potential must settle down to this share of the peak density. On a fine grid, round-off keeps it moving there,
# so a step whose root mean square is a hundredth of the tolerance will do as well.
SETTLED = 1e-7
# Where the density says nothing, the potential stays this far above the highest level, so that no state is bound there.
UNBOUND = 0.05
MOST_STEPS, PATIENCE = 80, 2
# A linear solve ends after this many iterations times values, within these bounds on its iterations.
MOST_WORK, ITERATIONS = 1e7, (200, 2000)
# The last steps' linear solves leave only this share of the misfit, or the offset across a faint neck would not show.
THOROUGH = 1e-7


@dataclass
class Draft:
    """The latest potential of a search, from which a run that was stopped goes on."""

    potential: Array | None = None


class Newton:
    """`filling` is descending. `noise` is that of `density`, and `known` is the prior mean."""

    def __init__(self, lattice: Lattice, filling: Array, density: Array, noise: Noise, known: Array) -> None:
        self._lattice, self._layout, self._filling = lattice, lattice.layout, filling
        self.iterations = 0  # in all linear solves
        self.most_iterations = int(np.clip(MOST_WORK / (len(filling) * prod(lattice.grid.shape)), *ITERATIONS))
        scatter, self._clipped = noise.scatter, noise.clipped
        self._density, self._scatter, self._extend = density, scatter, Extension(lattice)
        self._peak, self._electrons = lattice.layout.peak(density), float(filling.sum())
        self._expected, self._least = noise.density, rippled_below(lattice, density, scatter) * noise.clipped
        self.prior = Prior(lattice, known, noise.density, scatter, self._least)
        self.noise = self.prior.noise / self._electrons

    def data(self, levels: Levels) -> Array:
        """The density to be fitted.

        Where it is lost in noise that was clipped at zero, the levels' own density takes its place. The clipped noise
        is always positive, and would draw electrons into the tails.
        """
        if not self._clipped:
            return self._density
        larger = np.maximum(self._density, levels.density)
        change = larger**4 / (larger**4 + (5 * self._scatter) ** 4 + 1e-300) * (self._density - levels.density)
        return np.asarray(levels.density + change - self._layout.total(change) / self._electrons * levels.density)

    def aim(self, levels: Levels) -> Array:
        """The density at which the gradient would vanish."""
        return np.asarray(self.data(levels) + self.prior.bias(levels.potential))

    def misfit(self, density: Array, levels: Levels) -> float:
        """The integral of the difference between a density and the data, for each electron."""
        return float(self._layout.total(abs(density - self.data(levels)))) / self._electrons

    def residual(self, levels: Levels) -> float:
        """The size of the gradient, for each electron."""
        return float(self._layout.total(abs(levels.density - self.aim(levels)))) / self._electrons

    def _worth(self, misfit: Array) -> float:
        """Roughly the mean change of the potential, in Hartree, if the states were rescaled to remove a misfit."""
        return float(self._layout.total(abs(misfit) + abs(self._lattice.kinetic(misfit)))) / self._electrons

    def value(self, levels: Levels) -> float:
        """W, the function that Newton's method climbs."""
        penalty = self._layout.dot(levels.potential - self.prior.mean, self.prior.bias(levels.potential)) / 2
        return levels.energy - self._layout.dot(levels.potential, self._density) - penalty

    def levels(
        self, potential: Array, width: float, error: float, near: Levels | None = None, guess: Array | None = None
    ) -> Levels:
        """The levels of a potential, exact enough for a step from this `error` of the density."""
        potential = potential - self._layout.dot(potential, self._density) / self._electrons
        return levels_of(
            self._lattice, potential, self._filling, width, ROUGH * min(error, 0.1), near, self._density, guess
        )

    def direction(
        self, levels: Levels, aim: Array, width: float, radius: float, reduction: float, undamping: float = 1.0
    ) -> Change:
        """Newton's step, damped so that a site's own misfit moves it by at most `radius`, and continued into the tails.

        `undamping` divides the damping. Levels that the step would bring together share their electrons from the start.
        """
        lattice, joins, misfit = self._lattice, levels.joins, abs(levels.density - aim)
        error = float(self._layout.total(misfit)) / self._electrons
        faint = max(self._peak * np.clip(1e-3 * error, DEEPEST, 1e-5), self._least)
        damping = (misfit + 0.1 * error * levels.density) / radius + faint / lattice.kinetic_limit
        while True:
            response = Response(lattice, levels, joins, width, damping / undamping, self.prior)
            density = combine(levels.occupations_for(joins, width), levels.states**2)
            (change, states), iterations = response.solve(aim - density, reduction, self.most_iterations)
            self.iterations += iterations
            joins, before = joins | joins_of(response.energies_after(change), levels.filling, width), joins
            if (joins == before).all():
                break
        extended = self._extend(change, np.maximum(self._expected, levels.density), faint)
        highest = response.energies_after(change)[levels.occupations > 0][-1]
        extended += (self._expected < faint) * np.maximum(highest + UNBOUND - levels.potential - extended, 0)
        return Change(change + response.gentle(extended - change), states)

    def _climbed(self, start: Levels, aim: Array, step: Change, error: float) -> tuple[Levels, float]:
        """The levels after the longest share of the change that raises W, and that share."""
        layout, change, share = self._layout, step.potential, 1.0
        slope, curvature = layout.dot(start.density - aim, change), layout.dot(change, self.prior(change))
        for _ in range(TRIES):
            try:
                trial = self.levels(
                    start.potential + share * change, start.width, error, start, start.states + share * step.states
                )
            except SolverError:  # A step so wild that its levels cannot be found is too long.
                share /= 10
                continue
            gain = trial.energy - start.energy - layout.dot(trial.potential - start.potential, aim)
            gain -= share**2 * curvature / 2
            last = layout.dot(trial.density - aim, change) - share * curvature
            # Near the top W is lost in round-off, but its slopes are not.
            if abs(gain) < 1e-13 * (1 + abs(start.energy)) * self._lattice.kinetic_limit:
                gain = share * (slope + last) / 2
            # Within a narrow shell, a misfit costs next to nothing in W.
            if gain > 0 or (start.joins.any() and self.residual(trial) < error / 2):
                return trial, share
            if not slope > 0:
                break
            share *= np.clip(slope / (slope - min(last, 0)), 0.1, 0.5)
        return start, 0.0

    @logged("VksGroundState")
    def solve(self, levels: Levels, tolerance: float, draft: Draft, enough: float = 0.0) -> Levels:
        """The levels that maximise W.

        The prior's weight is lowered until the data are fitted to their noise, or until a lower one would not converge.
        """
        prior, levels = self.prior, self._maximised(levels, tolerance, draft, enough)
        while self.residual(levels) < self.noise and (excess := prior.excess(levels.potential)) > SIGMAS:
            prior.weight /= excess
            closer = self._maximised(replace(levels, width=FIRST_WIDTH), tolerance, draft, enough)
            if not self.residual(closer) < self.noise:
                prior.weight *= excess
                break
            levels = closer
        return levels

    def _maximised(self, levels: Levels, tolerance: float, draft: Draft, enough: float) -> Levels:
        """Take Newton steps at one weight of the prior.

        They end when the gradient is below the noise, or worth less than `enough` Hartree. They also end when a step is
        below `tolerance`, or several have gained nothing. `swing` is the last step's mean square, and `radius` limits
        the next.
        """
        layout, radius, swing, waited, least, best = self._layout, 1.0, 0.0, 0, np.inf, levels
        reduction = ROUGH
        for steps in range(MOST_STEPS):
            # Near a lucky guess, the error may be that of the rough states.
            while max(error := self.residual(levels), 1e-10) < 30 * levels.residual:
                best = levels = self.levels(levels.potential, levels.width, error, levels)
            aim = self.aim(levels)
            if steps or draft.potential is None:
                draft.potential = levels.potential
            layout.team.pulse(f"density error {error:.1e}")
            # A step moves levels by its square too, and they must stay within their shell.
            wanted = max(0.1 * error, swing, levels.width / 30 if levels.joins.any() else 0.0)
            width = max(min(levels.width, wanted), LAST_WIDTH, self.noise / 100)
            narrowing = width < 0.7 * levels.width and levels.joins.any()
            if (error < ENOUGH * self.noise or self._worth(levels.density - aim) < enough) and not narrowing:
                return levels
            needed = min(ENOUGH * self.noise / error, 1.0) / 3
            step = self.direction(levels, aim, width, radius, max(reduction, needed))
            levels, share = self._climbed(replace(levels, width=width), aim, step, error)
            change = step.potential - layout.dot(step.potential, aim) / self._electrons
            before = swing
            swing = share**2 * layout.dot(change, self._expected * change) / self._electrons
            radius = min(3 * radius, 100.0) if share == 1 else max(share, 0.1) * radius
            best = levels if narrowing or self.residual(levels) < 2 * self.residual(best) else best
            if share < 1 and self.residual(best) < min(10 * self.noise, self.noise + ROUGH) and not narrowing:
                break  # What is left is near the noise, and beyond the linear response.
            largest = layout.peak(abs(change) * (aim > SETTLED * self._peak))
            settled = share == 1 and not narrowing and min(largest, 100 * np.sqrt(swing)) < tolerance
            if narrowing or self.residual(levels) < least / 2 or tolerance**2 < swing < before / 10:
                waited, least = 0, self.residual(levels)
            else:
                waited += 1
            if settled or waited > (
                PATIENCE if swing < max(1e-10, self.noise**2) or least < SIGMAS * self.noise else 5 * PATIENCE
            ):
                if reduction == THOROUGH or self.noise > least / 3:
                    break
                reduction, waited = THOROUGH, PATIENCE - 1
            elif reduction == THOROUGH and swing < tolerance**2:
                break
        return best
