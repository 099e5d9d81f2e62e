"""The default scheme in 1D: force balance while it holds the density, and the look-ahead where it does not."""

from __future__ import annotations

import numpy as np

from ...lattice.lattice import Lattice
from ...lattice.orbitals.algebra import from_complex, to_complex
from ...lattice.orbitals.densities import Motion, density_of
from ...parallel.backend import Array, logged
from ..data.density import Target
from ..data.known import Known
from ..settings import Settings
from .anchor import Anchor
from .balance import BalanceScheme, Trial
from .look_ahead import LookAhead, Plan
from .stepper import HISTORY, FramesNeeded, State, Step

# Force balance is given up when its potential leaves the smooth course by this many radians in a step,
# at any site. That is the first sign of a near-node, and comes before a bond can be reversed.
LURCH = 0.05
# The look-ahead offers force balance a step after this many of its own. That is longer than most
# near-nodes last, and makes the offers' cost negligible.
PATIENCE = 64


class LineScheme(BalanceScheme):
    def __init__(self, lattice: Lattice, target: Target, known: Known, settings: Settings) -> None:
        super().__init__(lattice, target, known, settings)
        self._look_ahead = LookAhead(lattice, target, self.expectation, self._knots, self.close)
        self._anchor: Anchor | None = None
        self._plan: Plan | None = None
        self._planned = 0  # the look-ahead's steps since its last offer
        self._inherited = 0.0  # a density error that force balance is not to blame for, and has yet to work off

    @property
    def iterations(self) -> int:
        return self.solver.iterations + self._look_ahead.iterations

    def _whole(self, orbitals: Array) -> Array:
        return to_complex(self.lattice.layout.gather(orbitals)).T.copy()

    def _part(self, orbitals: Array) -> Array:
        return from_complex(orbitals[self.lattice.layout.block].T)

    def _drop_anchor(self) -> None:
        potential, kinetic = self.lattice.layout.gather(self.potentials.values[:1]), self.lattice.line_matrix
        orbitals = self._whole(self.orbitals.values)
        self._anchor = Anchor(kinetic, orbitals, np.array([self.time]), potential.copy(), potential[:0])

    def accept(
        self, time: float, orbitals: Array, potential: Array, density: Array, aim: Motion, residual: float
    ) -> Step:
        step = super().accept(time, orbitals, potential, density, aim, residual)
        if self._anchor is None:
            self._drop_anchor()
        elif self._anchor.add(time, self.lattice.layout.gather(potential)) and self._plan is None:
            self.orbitals.assign(self._part(self._anchor.front()[0]))
        return step

    def _knots(self, count: int) -> Array:
        end = self.target.usable_times(self.next_time())[-1] if self.final else self.end
        knots = self.knots_from(self.time, end, count)
        if len(knots) <= count and not self.final:
            raise FramesNeeded
        return knots

    def _holds(self, trial: Trial) -> bool:
        """Whether force balance follows the density as well as the look-ahead would, with a margin for its delay."""
        # The look-ahead fits noise too closely, so noisy data go to it only when they are being lost.
        noise = self.close - self.settings.tolerance
        close = trial.error < self.settings.tolerance / 4 + 3 * self._inherited + 30 * noise
        calm = trial.lurch < LURCH or noise > self.settings.tolerance / 100
        return close and calm and trial.residual < 1e3 * self.tolerance

    def _hand_over(self) -> bool:
        """Start the look-ahead from the last accepted step, unless the grid is too large or a wall too steep."""
        if self._anchor is None or len(self.times) < HISTORY or self.wall:
            return False
        orbitals, spline = self._anchor.front()
        self._plan, self._planned = self._look_ahead.start(spline, orbitals), 0
        if self._plan is not None:
            self.orbitals.assign(self._part(orbitals))
        return self._plan is not None

    @logged("VksStep")
    def advance(self) -> Step:
        if self._plan is None:
            trial, gain = self._balanced(), self.gain(self.nominal_step)
            fading = 1 - gain * (trial.time - self.time) / 4
            self._inherited = max(self._inherited * fading, self.expectation.allowed_bias(0) / gain**2)
            if self._holds(trial) or not self._hand_over():
                return self._take(trial)
        elif self._planned >= PATIENCE and not (self._plan.fitted or self._look_ahead.troubled(self._plan)):
            time = self._knots(1)[1]
            self._planned, self._inherited, self.expectation.floor = 0, self.error, self.solver.floors.low
            trial = self._try(time)
            if trial.roughness <= 1 and self._holds(trial):
                self._plan = None
                return self._take(trial)
        assert self._plan is not None
        time, orbitals, potential, self._plan = self._look_ahead.step(self._plan, self._whole(self.orbitals.values))
        aim, orbitals, layout = self.target.at(time), self._part(orbitals), self.lattice.layout
        density, self._planned = density_of(orbitals, self.occupations), self._planned + 1
        self.error = float(layout.total(abs(density - aim.density))) / self.target.electrons
        return self.accept(time, orbitals, self.gauged(potential[layout.block], orbitals, aim, time), density, aim, 0.0)

    def snapshot(self) -> State:
        """The anchor and the plan are whole on each rank, and so count as numbers."""
        fields, numbers = super().snapshot()
        assert self._anchor is not None
        numbers |= {f"anchor/{name}": value for name, value in vars(self._anchor).items() if name != "kinetic"}
        numbers |= {
            f"plan/{name}": np.asarray(value) for name, value in (vars(self._plan) if self._plan else {}).items()
        }
        return fields, numbers | {"look_ahead": np.array([self._planned, self._inherited])}

    def restore(self, fields: dict[str, Array], numbers: dict[str, Array]) -> None:
        super().restore(fields, numbers)
        anchor, plan = (
            {name.removeprefix(group): value for name, value in numbers.items() if name.startswith(group)}
            for group in ("anchor/", "plan/")
        )
        if not anchor:  # Version 1 of the checkpoint has none.
            return self._drop_anchor()
        self._anchor = Anchor(self.lattice.line_matrix, **anchor)
        if plan:
            self._plan = Plan(plan["spline"], plan["misfit"], int(plan["fitted"]))
        self._planned, self._inherited = int(numbers["look_ahead"][0]), float(numbers["look_ahead"][1])
