"""The error bars of a static inversion: what another Newton step would change, on data with fresh noise."""

from __future__ import annotations

import numpy as np

from ...parallel.backend import Array
from ...parallel.scramble import random_field
from ..problem import Problem
from ..scales import ROUND_OFF
from ..static.ground_state import GroundState
from ..static.newton import THOROUGH
from .bars import MARGIN, Envelope

SAMPLES, LEAST_ITERATIONS = 2, 50
# The step is damped this many times less than the inversion's, so that it shows what the damping has held back.
UNDAMPING = 30.0


def static_evidence(problem: Problem, envelope: Envelope, ground: GroundState, time: float) -> Array:
    layout, target, levels, newton = problem.layout, problem.target, ground.levels, ground.newton
    assert levels is not None and newton is not None
    noise = target.noise(time, density := target.at(time).density)
    scatter = np.sqrt(12) * (noise.scatter + 2 * ROUND_OFF * np.sqrt(density))
    changes = np.array([scatter * random_field(layout, seed) for seed in range(SAMPLES)])
    changes -= np.multiply.outer(layout.total(changes), density / target.electrons)
    # The samples may cost half as much as the inversion's own solves.
    newton.most_iterations = int(np.clip(newton.iterations // (2 * SAMPLES), LEAST_ITERATIONS, newton.most_iterations))
    aim = newton.aim(levels)
    # What the prior has held back is drawn from the data, along with the noise.
    held = newton.prior.bias(levels.potential)
    samples = [
        newton.direction(levels, aim - held + each, levels.width, 1, THOROUGH, UNDAMPING).potential for each in changes
    ]
    evidence = [envelope.evidence(each, abs(levels.density - density), np.zeros(()), density)[0] for each in samples]
    # A solve that is cut short may not have reached the weakest modes.
    misplaced = envelope.misplaced(levels.density - aim, density)
    split = MARGIN * levels.width * levels.filling[0] * levels.joins.any()
    return np.asarray(np.sqrt(np.mean(np.square(evidence), 0) + split**2 + misplaced**2))
