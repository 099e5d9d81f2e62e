"""The error bars of a static inversion: what another Newton step would change, on data with fresh noise."""

from __future__ import annotations

import numpy as np

from ...parallel.backend import Array
from ...parallel.scramble import random_field
from ..problem import Problem
from ..static.ground_state import GroundState
from ..static.newton import THOROUGH, Newton
from ..static.smoothing import refitted
from .bars import MARGIN, Envelope

SAMPLES, LEAST_ITERATIONS = 2, 50
# The step is damped this many times less than the inversion's, so that it shows what the damping has held back.
BOLDNESS = 30.0
# The round-off of an orbital from an eigensolver, at each site.
ROUND_OFF = 1e-15


def static_evidence(problem: Problem, envelope: Envelope, ground: GroundState, time: float) -> Array:
    lattice, layout, target, levels = problem.lattice, problem.layout, problem.target, ground.levels
    assert levels is not None
    noise = target.noise(time, density := target.at(time).density)
    scatter = np.sqrt(12) * (noise.scatter + 2 * ROUND_OFF * np.sqrt(density))
    changes = np.array([scatter * random_field(layout, seed) for seed in range(SAMPLES)])
    changes -= np.multiply.outer(layout.total(changes), density / target.electrons)
    newton = Newton(lattice, levels.filling[levels.filling > 0], density, noise.scatter)
    if ground.smoothed is not None:
        samples = refitted(ground.smoothed, problem.known(time), noise, changes)
    else:
        # The samples may cost half as much as the inversion's own solves.
        newton.most_iterations = int(
            np.clip(ground.iterations // (2 * SAMPLES), LEAST_ITERATIONS, newton.most_iterations)
        )
        samples = np.array(
            [
                newton.direction(levels, newton.aim(levels) + each, levels.width, 1, THOROUGH, BOLDNESS)
                for each in changes
            ]
        )
    evidence = [envelope.evidence(each, abs(levels.density - density), np.zeros(()), density)[0] for each in samples]
    # A solve that is cut short may not have reached the weakest modes.
    misplaced = envelope.misplaced(levels.density - newton.aim(levels), density)
    split = MARGIN * levels.width * levels.filling[0] * levels.joins.any()
    return np.asarray(np.sqrt(np.mean(np.square(evidence), 0) + split**2 + misplaced**2))
