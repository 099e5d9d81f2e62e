"""The potential that a step expects, and how firmly it holds to that.

It expects the known parts, plus what the rest has been lately. So wells and steps that persist are
not smoothed. The floor is the highest that still fits the data: Morozov's discrepancy principle.
"""

from __future__ import annotations

import numpy as np

from ...lattice.lattice import Lattice
from ...parallel.backend import Array
from ...parallel.layout import Field
from ..data.known import Known
from ..solvers.solver import Solver

# The force imbalance that the penalty may cause, in tolerances: at a low floor, and at ten times the peak.
# The first is below the solver's own error. The second is worth paying, since a high floor also
# damps the growing modes of several orbitals, and it arises only if the potential is nearly as expected.
LEAST_BIAS, MOST_BIAS = 0.01, 1.0
# The floor's largest change in a step. It rises slowly, since the bias builds up over the feedback's
# time, and falls fast enough to keep up with a feature that appears.
RISE, FALL = 1.1, 0.3
# The tails of inexact data may fit no potential, as where the source's time step slows its fastest waves. Chasing
# them makes nodes there. So the floor stays this many times above near-nodes that are fainter than the noise.
ABOVE_NODES = 100.0
# The expectation follows the potential over this many steps.
MEMORY = 20


class Expectation:
    """`floor` is relative to the peak density. `rest` is the expected potential less its known parts."""

    def __init__(self, lattice: Lattice, solver: Solver, known: Known, tolerance: float) -> None:
        self._solver, self._known, self._tolerance = solver, known, tolerance
        self.rest = lattice.team.own(Field(lattice.layout))
        self.floor = solver.floors.first

    def at(self, time: float) -> Array:
        return np.asarray(self._known(time) + self.rest.values)

    def allowed_bias(self, noise: float) -> float:
        """For each electron, where `noise` is that of n''."""
        share = np.sqrt(min(self.floor / 10, 1))
        return float(noise + self._tolerance * (LEAST_BIAS + MOST_BIAS * share))

    def learn(self, time: float, potential: Array, bias: float, noise: float, steps: float) -> None:
        """Take in an accepted potential. `steps` is the step's length over the usual one."""
        floors = self._solver.floors
        factor = np.clip(np.sqrt(self.allowed_bias(noise) / (bias + 1e-300)), FALL, RISE)
        least = max(floors.low, floors.lowest(noise), min(ABOVE_NODES * self._solver.node_level, noise, floors.most))
        self.floor = float(np.clip(self.floor * factor**steps, least, floors.highest(noise)))
        self.rest.assign(self.rest.values + min(steps, 1) / MEMORY * (potential - self.at(time)))
