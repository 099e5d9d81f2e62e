"""Newton's method for the potential of a ground-state density.

W(v) = sum f e_j(v) - sum v n, less the prior's penalty, is concave. Its gradient is the density's misfit, less the
prior's bias. Steps use the true response, and are kept only if they raise W. So they find the modes that move charge
between distant wells, and the offset across the neck between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat, zip_longest
from math import prod

import numpy as np

from ...errors import SolverError
from ...hamiltonian.eigenstates import Eigenproblem
from ...hamiltonian.hamiltonian import OrbitalBlock
from ...parallel.backend import Array, logged
from ..data.noise import Noise
from ..extension import Extension
from ..scales import ENOUGH, EPSILON, FAINTEST, MOST_STEPS, ROUGH, SIGMAS, TIGHT, TRIES
from .guess import rippled_below
from .levels import FIRST_WIDTH, BlockLevels, Levels, block_levels, joins_of
from .prior import StaticPrior
from .response import Change, Response

# Where the density says nothing, the potential stays this far above the highest level, so that no state is bound there.
UNBOUND = 0.05
# So many steps that gain nothing end a search that is nearly done.
PATIENCE = 2
# A linear solve ends after this many iterations times values, within these bounds on its iterations.
MOST_WORK, ITERATIONS = 1e7, (200, 2000)


@dataclass
class Iterate:
    """The latest potential of a search, from which a run that was stopped goes on."""

    potential: Array | None = None


class Newton:
    """`noise` is that of `density`. `kind` is the prior's class, and `mean` its mean."""

    def __init__(
        self, blocks: Sequence[OrbitalBlock], density: Array, noise: Noise, kind: type[StaticPrior], mean: Array
    ) -> None:
        self._blocks, self._hamiltonian, space = blocks, blocks[0].hamiltonian, blocks[0].hamiltonian.space
        self._layout, self.iterations = space.layout, 0  # in all linear solves
        values = sum(len(each.occupations) for each in blocks) * prod(space.grid.shape)
        self.most_iterations = int(np.clip(MOST_WORK / values, *ITERATIONS))
        scatter, self._clipped = noise.scatter, noise.clipped
        self._density, self._scatter, self._extend = density, scatter, Extension(space)
        self._peak, self._electrons = space.layout.peak(density), sum(b.weight * b.occupations.sum() for b in blocks)
        self._expected, self._least = noise.density, rippled_below(space, density, scatter) * noise.clipped
        self.prior = kind(space, mean, noise.density, scatter, self._least)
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
        return levels.density + change - self._layout.total(change) / self._electrons * levels.density

    def aim(self, levels: Levels) -> Array:
        """The density at which the gradient would vanish."""
        return self.data(levels) + self.prior.bias(levels.potential)

    def misfit(self, density: Array, levels: Levels) -> float:
        """The integral of the difference between a density and the data, for each electron."""
        return float(self._layout.total(abs(density - self.data(levels)))) / self._electrons

    def residual(self, levels: Levels) -> float:
        """The size of the gradient, for each electron."""
        return float(self._layout.total(abs(levels.density - self.aim(levels)))) / self._electrons

    def _worth(self, misfit: Array) -> float:
        """Roughly the mean change of the potential, in Hartree, if the states were rescaled to remove a misfit."""
        return float(self._layout.total(abs(misfit) + abs(self._hamiltonian.basis.kinetic(misfit)))) / self._electrons

    def value(self, levels: Levels) -> float:
        """W, the function that Newton's method climbs."""
        penalty = self._layout.dot(levels.potential - self.prior.mean, self.prior.bias(levels.potential)) / 2
        return levels.energy - self._layout.dot(levels.potential, self._density) - penalty

    def levels(
        self, potential: Array, width: float, error: float, near: Levels | None = None, guesses: Sequence[Array] = ()
    ) -> Levels:
        """The levels of a potential, exact enough for a step from this `error` of the density."""
        potential = potential - self._layout.dot(potential, self._density) / self._electrons
        tolerance, parts = ROUGH * min(error, 0.1), []
        for block, last, guess in zip_longest(self._blocks, near.parts if near else (), guesses):
            problem = Eigenproblem(block.hamiltonian, potential, density=self._density)
            parts.append(block_levels(block, problem, width, tolerance, last, guess))
        return Levels(potential, parts, tolerance)

    def direction(
        self, levels: Levels, aim: Array, width: float, radius: float, reduction: float, undamping: float = 1.0
    ) -> Change:
        """Newton's step, damped so that a site's own misfit moves it by at most `radius`, and continued into the tails.

        `undamping` divides the damping. Levels that the step would bring together share their electrons from the start.
        """
        parts, joins, misfit = levels.parts, [each.joins for each in levels.parts], abs(levels.density - aim)
        error = float(self._layout.total(misfit)) / self._electrons
        faint = max(self._peak * np.clip(1e-3 * error, EPSILON, 1e-5), self._least)
        damping = (misfit + 0.1 * error * levels.density) / radius + faint / self._hamiltonian.kinetic_limit
        while True:
            response = Response(levels, joins, width, damping / undamping, self.prior)
            shares = map(BlockLevels.occupations_for, parts, joins, repeat(width))
            density = sum(map(BlockLevels.density_for, parts, shares))
            (change, states), iterations = response.solve(aim - density, reduction, self.most_iterations)
            self.iterations += iterations
            energies = [block.energies_after(change) for block in response.blocks]
            more = [joins_of(after, each.filling, width) for each, after in zip(parts, energies, strict=True)]
            if not any(map(np.any, map(np.greater, more, joins))):
                break
            joins = [*map(np.logical_or, joins, more)]
        extended = self._extend(change, np.maximum(self._expected, levels.density), faint)
        highest = max(after[each.occupations > 0][-1] for each, after in zip(parts, energies, strict=True))
        extended += (self._expected < faint) * np.maximum(highest + UNBOUND - levels.potential - extended, 0)
        return Change(change + response.gentle(extended - change), states)

    def _climbed(self, start: Levels, aim: Array, step: Change, error: float) -> tuple[Levels, float]:
        """The levels after the longest share of the change that raises W, and that share."""
        layout, change, share = self._layout, step.potential, 1.0
        slope, curvature = layout.dot(start.density - aim, change), layout.dot(change, self.prior(change))
        for _ in range(TRIES):
            guesses = [each.states + share * moved for each, moved in zip(start.parts, step.states, strict=True)]
            try:
                trial = self.levels(start.potential + share * change, start.width, error, start, guesses)
            except SolverError:  # A step so wild that its levels cannot be found is too long.
                share /= 10
                continue
            gain = trial.energy - start.energy - layout.dot(trial.potential - start.potential, aim)
            gain -= share**2 * curvature / 2
            last = layout.dot(trial.density - aim, change) - share * curvature
            # Near the top W is lost in round-off, but its slopes are not.
            if abs(gain) < 1e-13 * (1 + abs(start.energy)) * self._hamiltonian.kinetic_limit:
                gain = share * (slope + last) / 2
            # Within a narrow shell, a misfit costs next to nothing in W.
            if gain > 0 or (start.shared and self.residual(trial) < error / 2):
                return trial, share
            if not slope > 0:
                break
            share *= np.clip(slope / (slope - min(last, 0)), 0.1, 0.5)
        return start, 0.0

    @logged("VksGroundState")
    def solve(self, levels: Levels, tolerance: float, iterate: Iterate, enough: float = 0.0) -> Levels:
        """The levels that maximise W.

        The prior's weight is lowered until the data are fitted to their noise, or until a lower one would not converge.
        """
        prior, levels = self.prior, self._maximised(levels, tolerance, iterate, enough)
        while self.residual(levels) < self.noise and (excess := prior.excess(levels.potential)) > SIGMAS:
            prior.weight /= excess
            closer = self._maximised(levels.widened(FIRST_WIDTH), tolerance, iterate, enough)
            if not self.residual(closer) < self.noise:
                prior.weight *= excess
                break
            levels = closer
        return levels

    def _maximised(self, levels: Levels, tolerance: float, iterate: Iterate, enough: float) -> Levels:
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
            if steps or iterate.potential is None:
                iterate.potential = levels.potential
            layout.team.pulse(f"density error {error:.1e}")
            # A step moves levels by its square too, and they must stay within their shell.
            wanted = max(0.1 * error, swing, levels.width / 30 if levels.shared else 0.0)
            # A degenerate level stays split by the width, and round-off over that is the error of its occupations.
            width = max(min(levels.width, wanted), TIGHT, self.noise / 100)
            narrowing = width < 0.7 * levels.width and levels.shared
            if (error < ENOUGH * self.noise or self._worth(levels.density - aim) < enough) and not narrowing:
                return levels
            needed = min(ENOUGH * self.noise / error, 1.0) / 3
            step = self.direction(levels, aim, width, radius, max(reduction, needed))
            levels, share = self._climbed(levels.widened(width), aim, step, error)
            change = step.potential - layout.dot(step.potential, aim) / self._electrons
            before = swing
            swing = share**2 * layout.dot(change, self._expected * change) / self._electrons
            radius = min(3 * radius, 100.0) if share == 1 else max(share, 0.1) * radius
            best = levels if narrowing or self.residual(levels) < 2 * self.residual(best) else best
            if share < 1 and self.residual(best) < min(10 * self.noise, self.noise + ROUGH) and not narrowing:
                break  # What is left is near the noise, and beyond the linear response.
            # On a fine grid, round-off keeps the faintest sites moving. Then a tiny root mean square will do as well.
            largest = layout.peak(abs(change) * (aim > FAINTEST * self._peak))
            settled = share == 1 and not narrowing and min(largest, 100 * np.sqrt(swing)) < tolerance
            if narrowing or self.residual(levels) < least / 2 or tolerance**2 < swing < before / 10:
                waited, least = 0, self.residual(levels)
            else:
                waited += 1
            nearly = swing < max(1e-10, self.noise**2) or least < SIGMAS * self.noise
            if settled or waited > (PATIENCE if nearly else 5 * PATIENCE):
                if reduction == TIGHT or self.noise > least / 3:
                    break
                # The last solves are tight, or the offset across a faint neck would not show.
                reduction, waited = TIGHT, PATIENCE - 1
            elif reduction == TIGHT and swing < tolerance**2:
                break
        return best
