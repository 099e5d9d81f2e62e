"""The noise of a crystal's density, as it shows in the amplitudes of the stars."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..inversion.scales import ENOUGH
from ..parallel.backend import Array
from ..parallel.team import Team
from .crystal import Operations
from .stars import Stars
from .symmetry import mismatches

# The spectrum of the noise is measured in so many shells of wave numbers.
SHELLS = 6


def _colour(stars: Stars, density: Array, white: float, count: int) -> Array:
    """How much more variance than the `white` one each star's shell has, in the part that lacks the symmetry."""
    waves = stars.waves
    rest = abs(waves.amplitudes(density - stars.symmetrised(density))[waves.sphere]) ** 2
    edges = np.linspace(0, np.sqrt(waves.squares[waves.sphere].max()), SHELLS + 1)[1:-1] ** 2
    shells = np.digitize(waves.squares[waves.sphere], edges)
    found = np.bincount(shells, rest, SHELLS) / np.bincount(shells, minlength=SHELLS).clip(1)
    return np.asarray((found / white).clip(1)[np.digitize(stars.squares[:count], edges)])


def whitening(team: Team, stars: Stars, operations: Operations, density: Array, scatter: Array, count: int) -> Array:
    """The matrix that makes the noise of the first `count` amplitudes independent, with a variance of one.

    `scatter` is each point's standard error. Points that are exact images of each other have the same error, as after
    rounding or symmetrising, so their mean is no better than one of them. Monte Carlo errors are smooth, and so
    stronger in the long waves than their size at each point implies.
    """
    variances, points = scatter**2 + ENOUGH**2 * np.mean(scatter**2), scatter.size
    within = variances.mean() * stars.waves.sphere.mean()
    copies = (mismatches(stars.waves, operations, density) < ENOUGH * within).sum()
    own = stars.batches(np.array_split(np.eye(count), team.size)[team.rank])
    rows = [stars.amplitudes(variances * each, count) for each in own]
    covariance = np.concatenate([each for part in team.collect(rows) for each in part])
    roots = np.sqrt(_colour(stars, density, variances.mean() / points, count) * copies * points)
    return np.asarray(team.agreed(lambda: solve_triangular(cholesky(covariance).T, np.diag(1 / roots), lower=True)))
