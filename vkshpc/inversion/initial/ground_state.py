"""The Kohn-Sham ground state that has a given density: a quasi-Newton static inversion.

Newton's step is v += chi^-1 (n_aim - n). The inverse response of one orbital sqrt(n) is known in
closed form, and stands in for chi^-1. Anderson's secant updates supply the rest of the Jacobian.
"""

from __future__ import annotations

from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from ...lattice.eigenstates import lowest_states
from ...lattice.lattice import Lattice
from ...lattice.polynomials import combine
from ...parallel.backend import Array, logged
from ..anderson import Anderson
from ..extension import Extension
from ..solvers.multigrid import neighbour_matrix
from ..target.noise import Noise
from .response import refined

# The bulk is matched first. Each lower floor is kept only if it improves the density.
FLOORS = (1e-5, 1e-7, 1e-9, 1e-12, 1e-15)
# This many levels on each side of the highest occupied one may mix, as a degenerate shell needs.
FRONTIER = 4
PATIENCE = 8


class GroundState(NamedTuple):
    potential: Array
    states: Array  # real, the occupied ones first
    error: float  # the integral of |n - n_aim|, for each electron


class OneOrbital:
    """The potential whose nodeless state is sqrt(n), with a local Laplacian that stays accurate in the tails."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._halves = lattice, []
        for axis, spacing in enumerate(lattice.grid.spacings):
            hops = neighbour_matrix(lattice, axis, 1) + neighbour_matrix(lattice, axis, -1)
            self._halves.append((hops - np.diag(hops.sum(1))) / (2 * spacing**2))

    def potential(self, density: Array) -> Array:
        return np.asarray(self._lattice.sum_along(self._halves, np.sqrt(density)) / np.sqrt(density))

    def stiffness(self, density: Array, changes: Array) -> Array:
        """-chi^-1 on stacked density changes: minus the derivative of `potential`."""
        scaled = changes / np.sqrt(density)
        curvature = self._lattice.sum_along(self._halves, scaled)
        return np.asarray((self.potential(density) * scaled - curvature) / (2 * np.sqrt(density)))


def _best_angle(linear: Array, quadratic: Array) -> float:
    """The angle t that minimises g.u + u.Q.u / 2, where u = (cos 2t - 1, sin 2t)."""
    grid = np.linspace(-np.pi, np.pi, 65)
    u = np.array([np.cos(grid) - 1, np.sin(grid)])
    angle = grid[np.argmin(linear @ u + ((quadratic @ u) * u).sum(0) / 2)]
    for _ in range(6):
        cosine, sine = np.cos(angle), np.sin(angle)
        slope, tangent = linear + quadratic @ (cosine - 1, sine), np.array([-sine, cosine])
        curvature = tangent @ quadratic @ tangent - slope @ (cosine, sine)
        angle -= np.clip(slope @ tangent / curvature, -0.1, 0.1) if curvature > 0 else 0.0
    return float(angle / 2)


def _frontier_rotation(energies: Array, filling: Array, pull: Array, coupling: Array) -> Array:
    """The rotation of frontier states that minimises their energy plus the density's misfit.

    For a change G of their density matrix, that is (diag(energies) + pull).G + G.coupling.G / 2.
    Jacobi sweeps give each pair its best angle, so that a symmetric start is no trap.
    """
    rotation, slope = np.eye(len(energies)), (np.diag(energies) + pull).ravel()
    pairs = [(a, b) for a, b in combinations(range(len(filling)), 2) if filling[a] != filling[b]]
    for _ in range(40):
        largest = 0.0
        for a, b in pairs:
            p, q = rotation[:, a].copy(), rotation[:, b].copy()
            modes = np.array([np.outer(p, p) - np.outer(q, q), np.outer(p, q) + np.outer(q, p)]).reshape(2, -1)
            modes *= (filling[a] - filling[b]) / 2
            response = modes @ coupling
            angle = _best_angle(modes @ slope, response @ modes.T)
            slope = slope + np.array([np.cos(2 * angle) - 1, np.sin(2 * angle)]) @ response
            rotation[:, a], rotation[:, b] = (
                np.cos(angle) * p + np.sin(angle) * q,
                np.cos(angle) * q - np.sin(angle) * p,
            )
            largest = max(largest, abs(angle))
        if largest < 1e-4 * max(abs(rotation - np.eye(len(rotation))).max(), 1e-8):
            break
    return rotation


class StaticInversion:
    def __init__(self, lattice: Lattice, occupations: Array, aim: Array) -> None:
        self._lattice, self._aim, self._peak = lattice, aim, lattice.layout.peak(aim)
        self._one_orbital, self._extend = OneOrbital(lattice), Extension(lattice)
        self._occupations = self._filling = np.sort(occupations)[::-1]
        self._frontier = slice(max(0, len(occupations) - FRONTIER), None)

    def _choose_levels(self, potential: Array) -> Array:
        """Keep empty levels up to the widest gap, since an eigensolver crawls where it must split a shell."""
        occupied = len(self._occupations)
        count = min(occupied + FRONTIER + 1, prod(self._lattice.grid.shape))
        energies, states = lowest_states(self._lattice, potential, count, tolerance=1e-3)
        spare = int(np.diff(energies[occupied - 1 :]).argmax()) if count > occupied else 0
        self._filling = np.append(self._occupations, np.zeros(spare))
        return states[: occupied + spare]

    def _occupied(self, potential: Array, guess: Array, floor: float, error: float) -> tuple[Array, Array]:
        """The lowest states with their frontier turned to fit the density, and that density."""
        lattice, layout, filling, frontier = self._lattice, self._lattice.layout, self._filling, self._frontier
        energies, states = lowest_states(lattice, potential, len(filling), guess, tolerance=min(1e-4 * error, 1e-6))
        density = combine(filling, states**2)
        if np.ptp(filling[frontier]) == 0:
            return states, density
        front = states[frontier]
        first, second = np.triu_indices(len(front))
        which = np.zeros((len(front), len(front)), int)
        which[first, second] = which[second, first] = np.arange(len(first))
        products = layout.flat(front[first] * front[second])
        reference = np.maximum(density, self._aim) + floor
        changes = [*products, (density - self._aim).ravel()]
        stiff = (self._one_orbital.stiffness(reference, change.reshape(layout.local_shape)) for change in changes)
        table = lattice.team.sum(np.array([products @ response.ravel() for response in stiff]))
        coupling = table[np.ix_(which.ravel(), which.ravel())]
        rotation = _frontier_rotation(energies[frontier], filling[frontier], table[-1][which], coupling)
        states[frontier] = combine(rotation.T, front)
        density = combine(filling, states**2)
        return states, density

    def first_guess(self, floor: float) -> Array:
        """Exact for one orbital, up to the local Laplacian."""
        return self._extend(self._one_orbital.potential(self._aim + floor), self._aim, 100 * floor)

    def _converge(self, start: GroundState | None, floor: float, tolerance: float) -> GroundState:
        """The best iterate at one floor."""
        layout, aim = self._lattice.layout, self._aim
        wanted = self._one_orbital.potential(aim + floor)
        potential = self.first_guess(floor) if start is None else start.potential
        states, error = self._choose_levels(potential), 1.0 if start is None else start.error
        accelerate = Anderson(30, np.sqrt(aim), self._lattice.team.sum)
        best, waited = GroundState(potential, np.empty(0), np.inf), 0
        for _ in range(300):
            states, density = self._occupied(potential, states, floor, min(error, best.error))
            error = float(layout.total(abs(density - aim)) / self._filling.sum())
            waited = 0 if error < 0.8 * best.error else waited + 1
            if error < best.error:
                best = GroundState(potential, states, error)
            if error < tolerance or waited > PATIENCE:
                break
            step = wanted - self._one_orbital.potential(density + floor)
            step = self._extend(step, aim, 10 * floor)
            potential = accelerate(potential, step - layout.dot(step, aim) / self._filling.sum())
        return best

    @logged("VksGroundState")
    def solve(self, lowest_floor: float, tolerance: float) -> GroundState:
        best = None
        for level in sorted({max(level, lowest_floor) for level in FLOORS}, reverse=True):
            found = self._converge(best, level * self._peak, max(tolerance, 300 * level))
            if best is not None and found.error > best.error:
                break
            best = found
        assert best is not None
        return best


def ground_state(
    lattice: Lattice, occupations: Array, aim: Array, known: Array, floor: float, tolerance: float, noise: Noise
) -> GroundState:
    """`floor` is relative to the peak density. The largest occupations go to the lowest levels."""
    inversion, layout = StaticInversion(lattice, occupations, aim), lattice.layout
    if len(occupations) == 1:
        first_floor = max(floor, FLOORS[-2]) * layout.peak(aim)
        found = GroundState(inversion.first_guess(first_floor), np.sqrt(aim / occupations)[None], 0.0)
    else:
        found = inversion.solve(floor, tolerance)
    if lattice.dimension == 1:
        exact = refined(lattice, np.sort(occupations)[::-1], aim, found.potential, known, noise)
        error = noise.size(exact.density - aim)
        if error < max(found.error, 3 * noise.levels[0], 1e3 * tolerance):
            found = GroundState(exact.potential, exact.states, error)
    level_of_orbital = np.argsort(np.argsort(-occupations, kind="stable"))
    return found._replace(states=found.states[level_of_orbital])
