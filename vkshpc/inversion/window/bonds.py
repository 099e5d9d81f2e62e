"""The look-ahead's Jacobian and prior, for a window on a line whose spline is the whole potential.

Damped Gauss-Newton steps minimise

    |charge missing to the left of each bond|^2 + weight^2 roughness^2 + barrier^2 |reversed bonds|^2.

Misplaced charge, unlike the density's own error, shows a leak through a neck before it has grown.
The roughness is that of the force, in space and in time. Third differences would smear the step
that carries a current through a near-node, and would let the potential run away beside it.

The current through a bond is greatest where the orbitals' phase turns by pi / 2 across it. A bond
that is pushed beyond that, and left there, holds the density only with a potential as large as the
grid's kinetic energy. Such a bond is called reversed, and the barrier is a penalty that turns it back.
The barrier is in proportion to the potential's roughness nearby. So it does not hinder the true nodes
that orbitals can have under a smooth potential.

Arrays are whole here, and orbitals are complex (points, N).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrs

from ...orbitals.path import Path
from ...parallel.backend import Array
from ...space.banded import as_dense
from ..scales import ENOUGH, TRIES
from ..solvers.dense import cholesky
from .spline import START
from .window import Window

# The phase across a bond may turn by this many radians: within a step, or else the steps do not resolve the force,
# and in one change of the potential, or else the Jacobian does not hold.
TURN = 2.0


class Charges(NamedTuple):
    """A point of the objective."""

    unknowns: Array
    coefficients: Array
    orbitals: Array  # at the knots after the first
    misfit: Array  # misplaced charge at those knots, a bond each
    reversal: Array  # the barrier's terms, likewise
    cost: float


def _across(matrix: Array, left: Array) -> Array:
    """For each bond and column, the sum of the rows on the other side of the bond.

    The sum is negated for columns that are `left` of the bond.
    """
    return np.where(left, -matrix[..., :0:-1, :].cumsum(-2)[..., ::-1, :], matrix[..., :-1, :].cumsum(-2))


class BondEquations(NamedTuple):
    """The Gauss-Newton equations for the forces on the bonds that matter. A later window may use them again."""

    sites: slice
    steps: Array
    jacobian: Array
    barred: Array
    factor: Array
    damping: float


@dataclass
class BondFit:
    """`aims` and `prior_mean` are at the knots after the first. `weights` and `barriers` have one value a bond."""

    window: Window
    occupations: Array
    orbitals: Array
    aims: Array
    prior_mean: Array
    weights: Array
    barriers: Array
    equations: BondEquations | None = None

    def __post_init__(self) -> None:
        window, hamiltonian, self.knots = self.window, self.window.problem.hamiltonian, self.window.times
        assert hamiltonian.line is not None
        self.line, self._path = hamiltonian.line, Path(hamiltonian, self.knots, window.spline)
        self._steps, self._free, self.solves, self._damping = np.diff(self.knots), window.size, 0, 0.0
        # The spline's control points bound it between the knots too. The last is its end.
        controls = window.values - np.append(self._steps, 0)[:, None] ** 2 / 6 * window.spline(self.knots, 2)
        with_changes = np.vstack([np.eye(len(controls))[1:], np.diff(np.eye(len(controls)), axis=0)])
        self._penalised = with_changes @ controls
        self._mean_force = with_changes @ np.diff(np.vstack([self.prior_mean[:1], self.prior_mean]))
        # The equations mix the unknowns such that the penalty is the identity in time, which keeps them well scaled.
        # The k-th mixture leaves the first k intervals alone.
        self._mixing = np.linalg.inv(np.linalg.qr((self._penalised @ window.free)[:, ::-1])[1][::-1, ::-1])
        self._unknowns = window.free @ self._mixing
        reach = (self.knots[-1] - self.knots[0]) ** 2 * self.line.matrix[0, 0]
        # A bond is left out of the Jacobian if a force there changes the misfit by far less than the penalty.
        (sites,) = np.nonzero(self.aims.max(0) * reach > ENOUGH * min(self.weights.min(), self.aims.max() * reach))
        # The range moves four sites at a time, so that a Jacobian can serve the next windows too.
        self._sites = slice(max((sites[0] - 1) // 4 * 4, 0), min((sites[-1] + 5) // 4 * 4, len(self.orbitals)))
        self._bonds = slice(self._sites.start, self._sites.stop - 1)
        # A reversed bond counts by its angle, unless it is too faint for the misfit to notice.
        faint = 10 * self.weights.min() / reach
        self._heights = self.barriers / (np.sqrt(self.aims[:, 1:] * self.aims[:, :-1]) + faint)
        self._fresh = not (self.equations and self._can_reuse(self.equations))

    def _can_reuse(self, old: BondEquations) -> bool:
        alike = (old.sites, len(old.jacobian), len(old.steps)) == (self._sites, self.size, len(self._steps))
        return alike and np.allclose(old.steps, self._steps) and not (old.damping or old.barred.any())

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self._free * (self._bonds.stop - self._bonds.start))

    def departure(self, spline: Array) -> Array:
        """The forces that the penalty acts on, a bond each."""
        return self._penalised @ np.diff(spline) - self._mean_force

    def at(self, unknowns: Array) -> Charges:
        spline = self.window.coefficients(unknowns)
        spline -= (spline @ self.aims[0] / self.aims[0].sum())[:, None]
        orbitals = self._path.on_line(self.orbitals, spline)
        excess = abs(orbitals) ** 2 @ self.occupations - self.aims
        misfit = np.cumsum(excess - self.aims * (excess.sum(1) / self.aims.sum(1))[:, None], 1)[:, :-1]
        reversal = self._heights * np.minimum((orbitals[:, 1:].conj() * orbitals[:, :-1]).real @ self.occupations, 0)
        cost = sum(np.sum(terms**2) for terms in (misfit, reversal, self.weights * self.departure(spline)))
        return Charges(spline[START : START + self._free], spline, orbitals, misfit, reversal, float(cost))

    def cost(self, point: Charges) -> float:
        return point.cost

    def _jacobian(self, fit: Charges, barred: Array) -> Array:
        """The response of the misfit, and of the `barred` bonds, to the force on each bond: a row for each force.

        It is that of split-operator steps with kicks at the knots, and Numerov's end correction. A force turns the
        phase of all sites to the left of its bond. That turn is kept apart from the orbitals' other `changes`, which
        arise only as waves cross the bond. So no large terms cancel, and single precision is enough.
        """
        sites, steps, free, single = self._sites, self._steps, self._free, np.complex64
        kinetic, now = as_dense(self.line.matrix[sites, sites]), self.orbitals[sites].T.astype(single)
        left = np.tri(len(kinetic) - 1, len(kinetic), dtype=bool)
        # Charge is summed over the side of a bond that is away from the peak, which spares the tails its round-off.
        sides = left - (np.arange(len(left)) >= self.aims[0, sites].argmax())[:, None].astype(np.float32)
        shares, phases = self.window.values[1:] @ self._unknowns, np.zeros(free)
        times = self.knots[:-1, None] + np.outer(steps, (0, 0.5, 1))
        potentials = (self.window.spline(times.ravel()) @ fit.coefficients[:, sites]).reshape(len(steps), 3, -1)
        turns = np.exp(-0.25j * np.outer(steps, (1, 2, 1))[..., None] * potentials).astype(single)
        changes = np.zeros((free, len(now), *left.shape), single)
        misfits, reversals = np.zeros((free, len(left), len(steps), len(left))), []
        for k, (step, (first, middle, last)) in enumerate(zip(steps, turns, strict=True)):
            flight = self.line.flight(sites.start, sites.stop, float(np.float32(step / 2)))
            forward = (first[:, None] * flight * middle) @ (flight * last)
            if k:
                phases += (steps[k - 1] + step) / 2 * shares[k - 1]
                earlier, waves = changes[: k - 1], -1j * now[:, :, None] * forward
                earlier[...] = (earlier.reshape(-1, len(kinetic)) @ forward).reshape(earlier.shape)
                crossed = _across(waves, left)
                for change, phase in zip(changes[:k], phases.tolist(), strict=False):
                    change += phase * crossed
            now = now @ forward
            dual = (now.conj() * self.occupations[:, None]).astype(single)
            balance = (dual.T @ now).real * (step**2 / 6 * kinetic).astype(np.float32)
            balance = -_across(balance, left)
            for unknown, (change, share) in enumerate(zip(changes[: k + 1], shares[k].tolist(), strict=False)):
                density = (change * (2 * dual[:, None])).real.sum(0) + share * balance
                misfits[unknown, :, k] = density @ sides.T
            for bond in np.flatnonzero(barred[k]):
                row = (changes[..., bond : bond + 2] * dual[:, None, [bond + 1, bond]]).real.sum((1, 3))
                row[:, bond] += (phases + shares[k] * step / 2) * (dual[:, bond + 1] @ now[:, bond]).imag
                reversals.append(self._heights[k, self._bonds][bond] * row.ravel())
        rows = misfits.reshape(self.size, -1)
        return np.hstack([rows, np.transpose(reversals)]) if reversals else rows

    def _barred(self, fit: Charges) -> Array:
        """The reversed bonds that cost more than a force of 0.1 Hartree would."""
        return np.asarray(fit.reversal[:, self._bonds] < -0.1 * self.weights.min())

    def _normal(self, jacobian: Array) -> Array:
        bonds = self.size // self._free
        normal = dsyrk(1.0, jacobian[:, self.size - bonds :].T, trans=1)
        for end in range(bonds, self.size, bonds):
            normal[:end, :end] += dsyrk(1.0, jacobian[:end, end - bonds : end].T, trans=1)
        return np.asarray(normal)

    def _descent(self, fit: Charges, equations: BondEquations) -> tuple[Array, float]:
        """The change of the unknowns, and the fall in cost that it promises."""
        terms = np.append(fit.misfit[:, self._bonds], fit.reversal[:, self._bonds][equations.barred])
        gradient = self.weights**2 * ((self._penalised @ self._unknowns).T @ self.departure(fit.coefficients))
        # The Jacobian sums the sites to the left of a bond, and a force raises those to its right.
        gradient[:, self._bonds] -= (equations.jacobian @ terms).reshape(self._free, -1)
        forces = gradient / (self.weights**2 + equations.damping)
        forces[:, self._bonds] = dpotrs(equations.factor, gradient[:, self._bonds].ravel())[0].reshape(self._free, -1)
        return -self._mixing @ np.pad(np.cumsum(forces, 1), ((0, 0), (1, 0))), float(np.vdot(gradient, forces))

    def _negligible(self, fit: Charges) -> float:
        """A gain in the cost that is not worth another step.

        It is measured against the misfit too, since a large penalty that cannot be lowered would otherwise end the fit
        early. The share is half the usual one, which would nearly double the error at the worst near-nodes.
        """
        return float(
            ENOUGH / 2 * min(fit.cost, 10 * np.sum(fit.misfit**2) + (self.weights.min() / self._steps.max()) ** 2)
        )

    def steps(self, point: Charges) -> Iterator[Array]:
        """By Levenberg and Marquardt's damping. Old equations serve while they predict well."""
        if self._fresh:
            normal = self._normal(jacobian := self._jacobian(point, barred := self._barred(point)))
        for _ in range(TRIES if self._fresh else 1):
            damping, self._damping = self._damping, self._damping / 5
            if self._fresh:
                matrix, penalty = normal.copy("F"), np.tile(self.weights[self._bonds] ** 2, self._free)
                np.fill_diagonal(matrix, matrix.diagonal() + penalty + damping)
                self.equations = BondEquations(self._sites, self._steps, jacobian, barred, cholesky(matrix), damping)
            assert self.equations is not None
            (change, self._promise), self.solves = self._descent(point, self.equations), self.solves + 1
            # A change that turns a phase too far for the linear model is not tried.
            forces = self.window.values[1:] @ self.window.free @ np.diff(change)[:, self._bonds]
            if abs(np.cumsum(self._steps[:, None] * forces, 0)).max() < TURN:
                yield point.unknowns + change
            if self._promise < self._negligible(point):
                return
            # At this damping, a force that turns the phase by a radian a step would cost all there is to gain.
            self._damping = max(5 * damping, point.cost * self._steps.max() ** 2 / 10) * self._fresh

    def settles(self, point: Charges, gain: float) -> bool:
        assert self.equations is not None
        damped, surprise, negligible = self.equations.damping, abs(gain - self._promise), self._negligible(point)
        # Where the linear model was right, another step has nothing left to gain.
        done = (not damped and surprise < negligible) or (self._fresh and gain < negligible)
        self._fresh = bool(self._barred(point).any() or damped or surprise > self._promise / 4)
        return bool(done)
