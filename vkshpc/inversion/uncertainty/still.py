"""The error bars of a static inversion: what another Newton step would change, on data with fresh noise."""

from __future__ import annotations

import numpy as np

from ...parallel.backend import Array
from ...parallel.scramble import random_field
from ..static.levels import Levels
from ..static.newton import Newton
from ..stepping.stepper import Step, Stepper
from .bars import MARGIN, Envelope

SAMPLES = 2
# The step is damped this many times less than the inversion's, so that it shows what the damping has held back.
BOLDNESS = 30.0
# The round-off of an orbital from an eigensolver, at each site.
ROUND_OFF = 1e-15


def static_evidence(stepper: Stepper, envelope: Envelope, levels: Levels, step: Step) -> Array:
    lattice, layout, target = stepper.lattice, stepper.lattice.layout, stepper.target
    density = target.at(step.time).density
    scatter = target.noise(step.time, density).scatter
    newton = Newton(lattice, levels.filling[levels.filling > 0], density, scatter)
    aim, evidence = newton.aim(levels), []
    for seed in range(SAMPLES):
        noise = np.sqrt(12) * random_field(layout, seed) * (scatter + 2 * ROUND_OFF * np.sqrt(density))
        noisy = aim + noise - layout.total(noise) / target.electrons * aim
        sample = newton.direction(levels, noisy, levels.width, 1.0, BOLDNESS)
        evidence.append(envelope.evidence(sample, abs(levels.density - density), np.zeros(()), density)[0])
    split = MARGIN * levels.width * levels.filling[0] * levels.joins.any()
    return np.asarray(np.sqrt(np.mean(np.square(evidence), 0) + split**2))
