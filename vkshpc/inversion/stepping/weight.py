"""Force balance's regularisation weight: the highest that still fits the data, by Morozov's discrepancy principle."""

from __future__ import annotations

import numpy as np

from ..problem import Problem
from ..scales import OUTWEIGH

# The force that the smoothing may leave unbalanced, in tolerances: at a low weight, and at ten times the peak density.
# The first is below the solver's own error. The second is reached only if the potential is close to its prior mean. It
# is worth allowing, since under so high a weight no error grows at a near-node, or between several orbitals.
LEAST_BIAS, MOST_BIAS = 0.01, 1.0
# The weight's largest change in a step. It rises slowly, since the bias builds up over the feedback's
# time, and falls fast enough to keep up with a feature that appears.
RISE, FALL = 1.1, 0.3


def allowed_bias(problem: Problem, weight: float, noise: float) -> float:
    """The force that the smoothing may leave unbalanced, for each electron. `noise` is that of n''.

    One orbital has less to gain from a high weight, so it gets no more than the solver's own, stricter tolerance. With
    more, an ionised wave would be held too long to a prior mean that no density has confirmed so far out.
    """
    strictness = problem.solver.strictness if len(problem.target.occupations) == 1 else 1.0
    most = strictness * MOST_BIAS * np.sqrt(min(weight / 10, 1))
    return float(noise + problem.settings.tolerance * (LEAST_BIAS + most))


def next_weight(problem: Problem, weight: float, bias: float, noise: float, steps: float) -> float:
    """`steps` is the last step's length over the usual one."""
    solver, weights = problem.solver, problem.solver.weights
    factor = np.clip(np.sqrt(allowed_bias(problem, weight, noise) / (bias + 1e-300)), FALL, RISE)
    # The tails of inexact data may fit no potential, as where the source's time step slows its fastest waves. Chasing
    # them makes nodes there. So the weight hides near-nodes that are fainter than the noise.
    least = max(weights.low, weights.lowest(noise), min(OUTWEIGH * solver.node_level, noise, weights.most))
    return float(np.clip(weight * factor**steps, least, weights.highest(noise)))
