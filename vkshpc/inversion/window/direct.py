"""On a line, the normal equations can be factorised. That preconditions them also across a near-node."""

from itertools import groupby

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrs

from ...hamiltonian.hamiltonian import Hamiltonian
from ...parallel.backend import Array, logged
from ..solvers.dense import cholesky
from .frames import Linearised
from .waves import FieldPrior
from .window import MOST_UNKNOWNS


def direct_sites(hamiltonian: Hamiltonian, determined: Array, count: int) -> slice | None:
    """The part of a line on which the data matter, if one rank has it and its `count` fields are few enough."""
    if hamiltonian.space.dimension > 1 or hamiltonian.space.banded or hamiltonian.team.size > 1:
        return None
    # No part of the line is closed under a cutoff.
    (sites,) = np.nonzero((determined > 0.1 * min(determined.max(), 1)) | (not hamiltonian.basis.complete))
    return slice(sites[0], sites[-1] + 1) if len(sites) and count * (np.ptp(sites) + 1) <= MOST_UNKNOWNS else None


class Direct:
    """The factorised normal equations on `sites`. Beyond those only the prior acts, and it is eliminated exactly."""

    @logged("VksWindowFactor")
    def __init__(self, point: Linearised, weights: Array, prior: FieldPrior, sites: slice, fields: int) -> None:
        size = weights.shape[1]
        stiffness, self._inner = prior(np.eye(size)), np.arange(size)[sites]
        self._outer = outer = np.delete(np.arange(size), sites)
        self._beyond = np.linalg.inv(stiffness[np.ix_(outer, outer)])
        self._continued = -stiffness[sites, outer] @ self._beyond
        within = stiffness[sites, sites] + self._continued @ stiffness[outer, sites]
        count = len(within)
        normal, blocks = np.zeros((fields * count,) * 2, order="F"), zip(point.matrix(sites), weights, strict=True)
        # Frames that the same fields have reached are taken together, in no more memory than the result takes.
        for _, group in groupby(enumerate(blocks), lambda each: (len(each[1][0]), each[0] // fields)):
            rows = np.hstack([block.reshape(-1, count) * np.sqrt(weight[sites]) for _, (block, weight) in group])
            normal[: len(rows), : len(rows)] += dsyrk(1.0, rows.T, trans=1)
        for first in range(0, len(normal), count):
            normal[first : first + count, first : first + count] += within
        self._factor = cholesky(normal)

    def inverse(self, residuals: Array) -> Array:
        right = residuals[:, self._inner] + residuals[:, self._outer] @ self._continued.T
        found = np.empty_like(residuals)
        found[:, self._inner] = inner = dpotrs(self._factor, right.ravel())[0].reshape(right.shape)
        found[:, self._outer] = residuals[:, self._outer] @ self._beyond + inner @ self._continued
        return found
