"""Least squares for a 1D potential over a window of time, against the density itself.

The potential is a cubic spline, propagated as a replay will do it. Damped Gauss-Newton steps minimise

    |charge missing to the left of each bond|^2 + weight^2 roughness^2 + barrier^2 |reversed bonds|^2.

Misplaced charge, unlike the density's own error, shows a leak through a neck before it has grown.
The roughness is that of the force, in space and in time. Third differences would smear the step
that carries a current through a near-node, and would let the potential run away beside it.

The current through a bond is greatest where the orbitals' phase turns by pi / 2 across it. A bond
that is pushed beyond that, and left there, holds the density only with a potential as large as the
lattice's kinetic energy. Such a bond is called reversed, and the barrier is a penalty that turns it back.
The barrier is in proportion to the potential's roughness nearby. So it does not hinder the true nodes
that orbitals can have under a smooth potential.

Arrays are whole here, and orbitals are complex (points, N).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrs

from ...lattice.line import Line
from ...lattice.space.banded import as_dense
from ...parallel.backend import Array
from ..scales import ENOUGH, TRIES
from ..solvers.dense import cholesky
from .spline import SplineBasis

# The iterations end when a step gains, or would gain, less than this share of the cost.
GAIN = 0.05
# The phase across a bond may turn by this many radians: within a step, or else the steps do not resolve the force,
# and in one change of the potential, or else the Jacobian does not hold.
TURN = 2.0


class Fit(NamedTuple):
    spline: Array  # (3 + free, points), on the window's basis
    orbitals: Array  # at the knots after the first
    misfit: Array  # misplaced charge at those knots, a bond each
    reversal: Array  # the barrier's terms, likewise
    cost: float


def _across(matrix: Array, left: Array) -> Array:
    """For each bond and column, the sum of the rows on the other side of the bond.

    The sum is negated for columns that are `left` of the bond.
    """
    return np.where(left, -matrix[..., :0:-1, :].cumsum(-2)[..., ::-1, :], matrix[..., :-1, :].cumsum(-2))


@dataclass
class Model:
    """A window's Gauss-Newton equations, for the forces on the bonds that matter."""

    window: Window
    jacobian: Array
    barred: Array
    normal: Array
    damping: float = 0.0

    def factorise(self, penalty: Array, damping: float) -> None:
        matrix, self.damping = self.normal.copy("F"), damping
        np.fill_diagonal(matrix, matrix.diagonal() + penalty + damping)
        self._factor = cholesky(matrix)

    def solve(self, gradient: Array) -> Array:
        return np.asarray(dpotrs(self._factor, gradient.ravel())[0].reshape(gradient.shape))


@dataclass
class Window:
    """`aims` and `prior_mean` are at the knots after the first. `weights` and `barriers` have one value a bond."""

    line: Line
    occupations: Array
    orbitals: Array
    basis: SplineBasis
    aims: Array
    prior_mean: Array
    weights: Array
    barriers: Array

    def __post_init__(self) -> None:
        self.knots, self._steps, self._free = self.basis.knots, self.basis.steps, self.basis.free
        # The spline's control points bound it between the knots too. The last is its end.
        controls = self.basis.at_knots - np.append(self._steps, 0)[:, None] ** 2 / 6 * self.basis(self.knots, 2)
        with_changes = np.vstack([np.eye(len(controls))[1:], np.diff(np.eye(len(controls)), axis=0)])
        self._penalised = with_changes @ controls
        self._mean_force = with_changes @ np.diff(np.vstack([self.prior_mean[:1], self.prior_mean]))
        # Unknowns in which the penalty is the identity in time, which keeps the normal equations well scaled.
        # The k-th leaves the first k intervals alone.
        triangle = np.linalg.qr(self._penalised[:, :2:-1])[1][::-1, ::-1]
        self._unknowns = np.eye(3 + self._free)[:, 3:] @ np.linalg.inv(triangle)
        reach = (self.knots[-1] - self.knots[0]) ** 2 * self.line.matrix[0, 0]
        # A bond is left out of the Jacobian if a force there changes the misfit by far less than the penalty.
        (sites,) = np.nonzero(self.aims.max(0) * reach > ENOUGH * min(self.weights.min(), self.aims.max() * reach))
        # The range moves four sites at a time, so that a Jacobian can serve the next windows too.
        self._sites = slice(max((sites[0] - 1) // 4 * 4, 0), min((sites[-1] + 5) // 4 * 4, len(self.orbitals)))
        self._bonds = slice(self._sites.start, self._sites.stop - 1)
        # A reversed bond counts by its angle, unless it is too faint for the misfit to notice.
        faint = 10 * self.weights.min() / reach
        self._heights = self.barriers / (np.sqrt(self.aims[:, 1:] * self.aims[:, :-1]) + faint)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self._free * (self._bonds.stop - self._bonds.start))

    def departure(self, spline: Array) -> Array:
        """The forces that the penalty acts on, a bond each."""
        return np.asarray(self._penalised @ np.diff(spline) - self._mean_force)

    def evaluate(self, spline: Array) -> Fit:
        spline = spline - (spline @ self.aims[0] / self.aims[0].sum())[:, None]
        orbitals = self.basis.propagate(self.line, spline, self.orbitals)
        excess = abs(orbitals) ** 2 @ self.occupations - self.aims
        misfit = np.cumsum(excess - self.aims * (excess.sum(1) / self.aims.sum(1))[:, None], 1)[:, :-1]
        reversal = self._heights * np.minimum((orbitals[:, 1:].conj() * orbitals[:, :-1]).real @ self.occupations, 0)
        cost = sum(np.sum(terms**2) for terms in (misfit, reversal, self.weights * self.departure(spline)))
        return Fit(spline, orbitals, misfit, reversal, float(cost))

    def _jacobian(self, fit: Fit, barred: Array) -> Array:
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
        shares, phases = self.basis.at_knots[1:] @ self._unknowns, np.zeros(free)
        times = self.knots[:-1, None] + np.outer(steps, (0, 0.5, 1))
        potentials = (self.basis(times.ravel()) @ fit.spline[:, sites]).reshape(len(steps), 3, -1)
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

    def _barred(self, fit: Fit) -> Array:
        """The reversed bonds that cost more than a force of 0.1 Hartree would."""
        return np.asarray(fit.reversal[:, self._bonds] < -0.1 * self.weights.min())

    def _linearised(self, fit: Fit) -> Model:
        jacobian = self._jacobian(fit, barred := self._barred(fit))
        bonds = self.size // self._free
        normal = dsyrk(1.0, jacobian[:, self.size - bonds :].T, trans=1)
        for end in range(bonds, self.size, bonds):
            normal[:end, :end] += dsyrk(1.0, jacobian[:end, end - bonds : end].T, trans=1)
        return Model(self, jacobian, barred, normal)

    def _descent(self, fit: Fit, model: Model) -> tuple[Array, float]:
        """The change of the spline, and the fall in cost that it promises."""
        terms = np.append(fit.misfit[:, self._bonds], fit.reversal[:, self._bonds][model.barred])
        gradient = self.weights**2 * ((self._penalised @ self._unknowns).T @ self.departure(fit.spline))
        # The Jacobian sums the sites to the left of a bond, and a force raises those to its right.
        gradient[:, self._bonds] -= (model.jacobian @ terms).reshape(self._free, -1)
        forces = gradient / (self.weights**2 + model.damping)
        forces[:, self._bonds] = model.solve(gradient[:, self._bonds])
        return -self._unknowns @ np.pad(np.cumsum(forces, 1), ((0, 0), (1, 0))), float(np.vdot(gradient, forces))

    def _tried(self, fit: Fit, change: Array) -> Fit:
        """The better of a fit and its change. A change that turns a phase too far for the linear model is not tried."""
        turns = np.cumsum(self._steps[:, None] * (self.basis.at_knots[1:] @ np.diff(change)), 0)
        if not abs(turns[:, self._bonds]).max() < TURN:
            return fit
        return min(fit, self.evaluate(fit.spline + change), key=lambda each: each.cost)

    def _negligible(self, fit: Fit) -> float:
        """A gain in the cost that is not worth another step.

        It is measured against the misfit too, since a large penalty that cannot be lowered would otherwise end the fit
        early.
        """
        return GAIN * min(fit.cost, 10 * np.sum(fit.misfit**2) + (self.weights.min() / self._steps.max()) ** 2)

    def _resembles(self, other: Window) -> bool:
        same = (self._sites, self._free, len(self._steps)) == (other._sites, other._free, len(other._steps))
        return same and np.allclose(self._steps, other._steps)

    def improve(self, fit: Fit, model: Model | None) -> tuple[Fit, Model, int]:
        """A fit that is no worse, its model, and the count of solves. An old `model` serves while it predicts well."""
        fresh = model is None or model.damping or model.barred.any() or not self._resembles(model.window)
        damping, solves = 0.0, 0
        for _ in range(TRIES):
            if fresh or model is None:
                model, fresh = self._linearised(fit), True
            before = fit
            for _ in range(TRIES if fresh else 1):
                if fresh:
                    model.factorise(np.tile(self.weights[self._bonds] ** 2, self._free), damping)
                change, promise = self._descent(before, model)
                fit, solves = self._tried(before, change), solves + 1
                if fit is not before or promise < self._negligible(fit):
                    damping /= 5
                    break
                # At this damping, a force that turns the phase by a radian a step would cost all there is to gain.
                damping = max(5 * damping, fit.cost * self._steps.max() ** 2 / 10) * fresh
            gain = before.cost - fit.cost
            # Where the model was right, another step has nothing left to gain.
            if (not model.damping and abs(gain - promise) < self._negligible(fit)) or (
                fresh and gain < self._negligible(fit)
            ):
                break
            fresh = bool(self._barred(fit).any() or model.damping or abs(gain - promise) > promise / 4)
        assert model is not None
        return fit, model, solves
