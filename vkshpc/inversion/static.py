"""The static search: a single frame, as the density of a ground state."""

from dataclasses import dataclass

import numpy as np

from ..orbitals.densities import real_product
from ..parallel.backend import Array
from ..parallel.scramble import random_field
from .balance.method import ForceBalance
from .data.noise import faintest_density
from .extension import Extension
from .ground_state.levels import Levels
from .ground_state.newton import ITERATIONS
from .ground_state.search import GroundState
from .ground_state.tails import with_quiet_tails
from .initial.start import InitialState, Start, Starter
from .method import Method, Outcome, Sampler
from .problem import Data, Problem
from .scales import BULK, FAINTEST, NEGLIGIBLE, ROUND_OFF, SIGMAS, TIGHT
from .state import Snapshot, State
from .uncertainty.bars import Envelope

SAMPLES = 2
# A sample's step is damped this many times less than the search's, so that it shows what the damping has held back.
UNDAMPING = 30.0


def _own_levels(starter: Starter, state: State) -> Levels | None:
    """The levels of the potential that holds the orbitals at rest, or None if they are not its ground state."""
    problem, aim, orbitals = starter.problem, starter.aim.density, state.orbitals.ungrouped()
    rest = Extension(problem.space)(state.potential - starter.known, aim, FAINTEST * problem.layout.peak(aim))
    (own,) = (levels := starter.search.newton().levels(starter.known + rest, TIGHT, 3e-5)).parts
    images = problem.hamiltonian(levels.potential, orbitals)
    energy = problem.layout.total(real_product(state.occupations, orbitals, images))
    slack = (NEGLIGIBLE + problem.target.quality.noise) * problem.target.electrons
    return levels if energy - own.filling @ own.energies < slack else None


class StaticSearch(Method):
    name = "static"

    @classmethod
    def refusal(cls, data: Data, time: float) -> str | None:
        return None if data.ends_at(time) else "it takes one frame; invert each on its own, with --static"

    @classmethod
    def suits(cls, data: Data) -> str | None:
        return "the trace is one frame at rest" if data.target.still(data.settings.tolerance) else None

    @classmethod
    def begin(cls, problem: Problem, start: Start) -> tuple[Outcome, InitialState]:
        """Given orbitals that are no ground state keep the potential from force balance, if they may."""
        starter, target, levels, given = Starter(problem, start), problem.target, None, None
        aim, auto = starter.aim.density, problem.settings.method == "auto"
        if start.guess is not None and auto and not ForceBalance.refusal(problem, starter.time):
            balanced, given = ForceBalance.begin(problem, start)
            if (levels := _own_levels(starter, balanced.state)) is None:
                return balanced._replace(trouble="the given orbitals are no ground state"), given._replace(excited=True)
        ground, mean = starter.search.ground_state(levels), starter.known + problem.known.far_field(starter.time)
        faintest = min(faintest_density(target.quality), BULK)
        quiet, error, (energies,) = with_quiet_tails(problem.space, ground, aim, mean, faintest)
        state = starter.state(initial := given or starter.fitted_ground(ground), quiet)
        energies += problem.layout.dot(state.potential - quiet, aim) / target.electrons
        assert ground.levels is not None
        found = initial._replace(ground_state_error=error, energies=energies, misfit=abs(ground.levels.density - aim))
        return Outcome(state.recast(cls), ground), found

    @classmethod
    def restored(cls, problem: Problem, state: State, snapshot: Snapshot) -> Method | None:
        return state.recast(cls) if problem.ends_at(state.times[-1]) else None

    def step(self, problem: Problem) -> Outcome:
        raise AssertionError("no frame follows a static one")

    def sampler(self, problem: Problem, snapshot: Snapshot | None) -> Sampler:
        return NewtonSteps(problem)


@dataclass
class NewtonSteps(Sampler):
    """What another Newton step would change, on data with fresh noise."""

    problem: Problem

    def evidence(self, state: State, equations: GroundState) -> Array:
        layout, target, levels, newton = self.problem.layout, self.problem.target, equations.levels, equations.newton
        assert levels is not None and newton is not None
        noise = target.noise(state.time, density := target.at(state.time).density)
        scatter = np.sqrt(12) * (noise.scatter + 2 * ROUND_OFF * np.sqrt(density))
        changes = np.array([scatter * random_field(layout, seed) for seed in range(SAMPLES)])
        changes -= np.multiply.outer(layout.total(changes), density / target.electrons)
        # The samples may cost half as much as the search's own solves, or as the least that one of those is allowed.
        newton.most_iterations = min(max(newton.iterations, ITERATIONS[0]) // (2 * SAMPLES), newton.most_iterations)
        # What the prior has held back is drawn from the data, along with the noise.
        aims, envelope = newton.data(levels) + changes, Envelope(self.problem)
        samples = [newton.direction(levels, aim, levels.width, 1, TIGHT, UNDAMPING).potential for aim in aims]
        bars = [envelope.evidence(each, abs(levels.density - density), np.zeros(()), density)[0] for each in samples]
        # A solve that is cut short may not have reached the weakest modes.
        misplaced = envelope.misplaced(levels.density - newton.aim(levels), density)
        split = SIGMAS * levels.width * target.occupations.max() * levels.shared
        return np.sqrt(np.mean(np.square(bars), 0) + split**2 + misplaced**2)
