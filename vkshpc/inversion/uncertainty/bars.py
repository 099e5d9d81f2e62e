"""From evidence of an error to an error bar for each site.

Each piece of evidence is one sample, with zeros where the error has none. So it is spread over
neighbouring sites, and the pieces add in squares.
"""

import numpy as np

from ...parallel.backend import Array
from ..checks.sharpness import high_pass
from ..data.noise import faintest_density
from ..problem import Problem
from ..scales import BULK, RESOLVED_ERROR, SIGMAS, VOID

# No bar is larger than this, in Hartree.
LARGEST_BAR = 1e3
# Ringing is measured in the tails, where a true potential is smooth. For 1D, 2D and 3D: the range of the density
# there, over its peak, and the ringing's size in the bulk over its geometric mean there.
# Short axes need the range further out.
RINGING = ((1e-7, 1e-4, 5.0), (1e-12, 1e-8, 10.0), (1e-12, 1e-8, 20.0))
# A sample is spread over a Gaussian of this many sites.
SPREAD_SITES = 1.5


def in_squares(*parts: Array | float) -> Array:
    """The root of the sum of their squares. NumPy's own guards against overflow, at several times the cost."""
    return np.sqrt(sum(part * part for part in parts))


def unresolvable(sharp: Array) -> Array:
    """The error that a part of the potential has if it is as sharp as the grid: all of it, from 0.05 Hartree on."""
    return sharp**2 / (sharp + RESOLVED_ERROR)


class Envelope:
    """Turns samples of an error into error bars. The densities that its methods take are the data's."""

    def __init__(self, problem: Problem) -> None:
        space, quality, self._limit = problem.space, problem.target.quality, problem.hamiltonian.kinetic_limit
        self._space, self._layout, self._quality = space, space.layout, quality
        reach = round(4 * SPREAD_SITES)
        blur = np.exp(-((np.arange(-reach, reach + 1) / SPREAD_SITES) ** 2) / 2)
        self._blurs = [space.neighbours(axis, list(blur), -reach) for axis in range(space.dimension)]
        self._filters = high_pass(space)

    def sharp(self, fields: Array) -> Array:
        """The size of the part of each field that is as short as the grid allows."""
        return np.asarray(sum(abs(self._space.along(*each, fields)) for each in enumerate(self._filters)))

    def _centred(self, sample: Array, density: Array) -> tuple[Array, float]:
        """The modulus of each sample, less the constant that suits most electrons, and its typical value."""
        weight = np.broadcast_to(density, sample.shape)
        for _ in range(3):
            total, moment = self._layout.total(np.array([weight, weight * sample]))
            size = abs(sample - np.reshape(moment / total, (*np.shape(total), *[1] * density.ndim)))
            weight = density / (1 + (size / RESOLVED_ERROR) ** 2)
        return size, self._layout.dot(weight, size) / float(self._layout.total(weight).sum())

    def evidence(self, sample: Array, misfit: Array, sharp: Array, density: Array) -> tuple[Array, float]:
        """The bars from a sample of the error and from the density's own `misfit`, and their typical size.

        If a share s of the density is missed at a site, the potential there is taken to be off by s Hartree.
        """
        peak = self._layout.peak(density)
        size, typical = self._centred(sample, density)
        misfit = misfit + (VOID + self._quality.absolute_noise) * peak
        local = SIGMAS * misfit / (density + misfit) + unresolvable(sharp)
        weight = np.sqrt(density + VOID * peak)
        weighted = np.array([weight * size, weight * local, weight], np.float32)
        sizes, locals_, weights = self._space.product_along(self._blurs, weighted)
        # An error of the orbitals spreads over the grid, and counts for more where they are small.
        everywhere = typical * np.maximum(np.sqrt(BULK / 10 * peak) / weight, 1)
        spread = SIGMAS * in_squares(np.maximum(size, sizes / weights), everywhere)
        offsets = self._offsets(locals_ * weights, weights**2)
        return in_squares(spread, np.maximum(locals_ / weights, offsets)), SIGMAS * typical

    def spread(self, samples: Array, density: Array) -> Array:
        """The bars from several samples of the error, by their root mean square nearby."""
        squares = (self._centred(samples, density)[0] ** 2).mean(0)
        weight = density + VOID * self._layout.peak(density)
        sums, weights = self._space.product_along(self._blurs, np.array([weight * squares, weight]))
        return SIGMAS * np.sqrt(np.maximum(squares, sums / weights))

    def moved(self, density: Array, first: Array) -> Array:
        """The density's change as a share of itself, by its root mean square nearby."""
        mean = (abs(density) + abs(first)) / 2 + VOID * self._layout.peak(first)
        squares, weights = self._space.product_along(self._blurs, np.array([(density - first) ** 2 / mean, mean]))
        return np.asarray(np.sqrt(squares / weights))

    def rippled(self, rest: Array, density: Array) -> Array:
        """The bars of a potential that imitates another basis: all that changes within a few sites is suspect."""
        sums, weights = self._space.product_along(self._blurs, np.array([rest, np.ones_like(rest)]))
        return self.spread((rest - sums / weights)[None], density) / 2

    def _offsets(self, errors: Array, weights: Array, cumulative: bool = False) -> Array:
        """The error of the offset across each plane of the grid: the sum of `errors` on it, over that of `weights`.

        An offset shifts all that lies beyond its plane, as seen from the plane with the most weight.
        """
        space, offsets = self._space, np.zeros(())
        for axis, (size, index) in enumerate(zip(space.grid.shape, self._layout.indices(), strict=True)):
            planes, others = np.zeros((2, size)), tuple(k for k in range(space.dimension) if k != axis)
            planes[:, self._layout.block[axis]] = errors.sum(others), weights.sum(others)
            sums, masses = space.team.sum(planes)
            # On a ring, the two sides meet at the plane with the least weight.
            turn = int(masses.argmin()) if space.grid.periodic else 0
            sums, masses = np.roll([sums, masses], -turn, 1)
            profile, centre = np.empty(size), int(masses.argmax())
            for side in (slice(centre, None), slice(centre, None, -1)):
                beyond = abs(np.cumsum(sums[side][::-1])[::-1]) if cumulative else sums[side]
                profile[side] = np.maximum.accumulate(beyond / masses[side])
            offsets = np.maximum(offsets, np.roll(profile, turn)[index])
        return offsets

    def misplaced(self, misfit: Array, density: Array) -> Array:
        """The bars from charge that a ground state has on the wrong side of a neck.

        An offset of one Hartree across a neck moves about as much charge as the neck holds.
        """
        weights = self._space.product_along(self._blurs, density + VOID * self._layout.peak(density))
        return SIGMAS * self._offsets(self._space.product_along(self._blurs, misfit), weights, True)

    def ringing(self, rest: Array, density: Array, misfit: Array) -> float:
        """The error at the peak density from waves that are too short for the grid. `rest` is v less its known parts.

        A density from a finer grid holds such waves. Without a local stencil, they make the potential oscillate along
        whole lines of the grid, in proportion to 1 / sqrt(n). So they are measured in the tails. Ripples beside a
        `misfit` of the density come from an unfinished fit, and hardly count.
        """
        if self._space.grid.has_stencil:
            return 0.0
        relative = density / self._layout.peak(density)
        lowest, highest, factor = RINGING[self._space.dimension - 1]
        band = (relative > lowest) & (relative < np.clip(-1e3 * self._layout.peak(-relative), highest, BULK))
        sums, shares = np.zeros(2), misfit / (density + misfit + 1e-300)
        for axis, matrix in enumerate(self._filters):
            sites = band & (self._space.along(axis, np.ones_like(matrix), relative) > 0.1)
            ripples = abs(self._space.along(axis, matrix, rest))
            unfitted = self._limit * self._space.along(axis, abs(matrix), shares)
            ripples = np.maximum(ripples - SIGMAS * unfitted, 1e-3 * ripples) * np.sqrt(relative)
            sums += self._layout.total(sites * np.array([np.log(ripples + 1e-30), np.ones_like(ripples)]))
        return float(factor * np.exp(sums[0] / sums[1])) if sums[1] else 0.0

    def bars(self, evidence: Array, density: Array, ringing: float, least: float) -> Array:
        """The final bars: the `evidence`, plus terms for the far tails and the gauge. None is below `least`."""
        relative = density / self._layout.peak(density) + VOID
        faint = faintest_density(self._quality) / relative
        squares = evidence**2 + ringing**2 / np.minimum(relative, BULK) + RESOLVED_ERROR**2 * faint**2 * faint
        # The gauge is a mean, so each site shares in the errors of the others.
        weight = density * (squares <= RESOLVED_ERROR**2)
        gauge = self._layout.dot(weight, np.fmin(np.sqrt(squares), LARGEST_BAR)) / self._layout.total(density)
        return np.fmin(np.sqrt(squares + gauge**2 + least**2), LARGEST_BAR)
