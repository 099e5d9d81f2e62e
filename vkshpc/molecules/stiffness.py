"""K among the auxiliary functions: the integral of n grad g . grad g', which is minus the weak form of div(n grad)."""

from functools import partial
from typing import Any

import numpy as np

from ..errors import SolverError
from ..inversion.scales import TIGHT
from ..parallel.backend import Array, logged
from ..parallel.shell import solve_once
from .fields import FAINT_DENSITY
from .quadrature import CANCELLED_MIXTURE, Quadrature
from .shapes import Remembering

# K's change since the first frame is known to this share, which is far below the error of any basis.
CHANGE_ERROR = 1e-4


class Stiffnesses:
    """K for densities that are like a `first` one, such as those of one spin channel.

    `modes` are potentials, as columns, among which the first one's K is the identity.
    """

    def __init__(self, points: Quadrature, first: Array) -> None:
        self._points, self.team, self._first = points, points.team, first.clip(0) + FAINT_DENSITY
        self._firsts = {slopes: points.products(self._first, slopes) for slopes in (False, True)}
        self._changes = {
            slopes: Remembering(self.team, partial(self._change, slopes), CHANGE_ERROR) for slopes in (False, True)
        }
        matrix = self._firsts[True]
        scale = matrix.diagonal() ** -0.5
        sizes, vectors = self.team.eigh(matrix * np.outer(scale, scale))
        kept = sizes > CANCELLED_MIXTURE
        self.modes: Array = scale[:, None] * vectors[:, kept] / np.sqrt(sizes[kept])

    def _change(self, slopes: bool, shares: Array) -> Array:
        """For a change by these shares of the first density. Products need a positive weight, so that is added."""
        most = self.team.max(abs(shares).max(initial=0))
        return np.asarray(
            most * (self._points.products((1 + shares / most) * self._first, slopes) - self._firsts[slopes])
        )

    @logged("VksStiffness")
    def products(self, density: Array, slopes: bool) -> Array:
        """The integrals of a density times two auxiliary functions, or with `slopes` K itself."""
        shares = (density.clip(0) + FAINT_DENSITY) / self._first - 1
        changed = self.team.max(abs(shares).max(initial=0)) > TIGHT
        return self._firsts[slopes] + self._changes[slopes](shares) if changed else self._firsts[slopes]

    def __call__(self, density: Array | None = None) -> "Stiffness":
        return Stiffness(self, self._first - FAINT_DENSITY if density is None else density)


class Stiffness:
    """The solves work on the amplitudes of the modes, which the ranks share. Jacobi's preconditioner suits those."""

    def __init__(self, family: Stiffnesses, density: Array) -> None:
        self._team = team = family.team
        self.family, self.modes, self.matrix = family, family.modes, family.products(density, slopes=True)
        self._own = np.array_split(np.arange(self.modes.shape[1]), team.size)[team.rank]
        self._rows = self.modes[:, self._own].T @ self.matrix @ self.modes
        self._diagonal = self._rows[np.arange(len(self._own)), self._own]

    def _whole(self, own: Array) -> Array:
        whole = np.zeros(self.modes.shape[1])
        whole[self._own] = own
        return np.asarray(self._team.sum(whole))

    @logged("VksSolve")
    def solve(self, moments: Array) -> Array:
        """The potential u for which the integral of n grad g . grad u is each auxiliary function's moment."""

        def configure(ksp: Any) -> None:
            ksp.setType("minres")
            ksp.setTolerances(rtol=TIGHT / 100, max_it=20 * len(moments))

        if not (right := moments @ self.modes).any():
            return 0 * moments
        size, rows = np.linalg.norm(right), self._rows
        own, _ = solve_once(
            self._team,
            lambda x: rows @ self._whole(x),
            lambda r: r / self._diagonal,
            right[self._own] / size,
            configure,
        )
        amplitudes = size * self._whole(own)
        if not (residual := np.linalg.norm(self._whole(rows @ amplitudes) - right) / size) < np.sqrt(TIGHT):
            raise SolverError(f"the solve with K keeps a residual of {residual:.1e}; check any PETSc options")
        return np.asarray(self.modes @ amplitudes)
