"""Force balance's regularisation weight: the highest that still fits the data, by Morozov's discrepancy principle."""

import numpy as np

from ..problem import Problem
from ..scales import MEMORY, OUTWEIGH

# The force that the smoothing may leave unbalanced at a low weight, in tolerances. It is below the solver's own error.
LEAST_BIAS = 0.01
# The weight falls by up to this factor in a step, which keeps up with a feature that appears.
FALL = 0.3


def allowed_bias(problem: Problem, weight: float, noise: float) -> float:
    """The force that the smoothing may leave unbalanced, for each electron. `noise` is that of n''.

    It grows to a whole tolerance at ten times the peak density, which is reached only if the potential is close to its
    prior mean. Under so high a weight no error grows at a near-node, or between several orbitals. One orbital has less
    to gain, so it gets only the solver's own, stricter tolerance. With more, an ionised wave would be held too long to
    a prior mean that no density has confirmed so far out.
    """
    strictness = problem.solver.strictness if len(problem.target.occupations) == 1 else 1.0
    most = strictness * np.sqrt(min(weight / 10, 1))
    return float(noise + problem.settings.tolerance * (LEAST_BIAS + most))


def next_weight(problem: Problem, weight: float, node_level: float, bias: float, noise: float, steps: float) -> float:
    """`steps` is the last step's length over the usual one."""
    # The bias builds up as fast as the feedback acts on n', so the weight rises no faster.
    weights, rise = problem.solver.weights, 1 + 2 / MEMORY
    factor = np.clip(np.sqrt(allowed_bias(problem, weight, noise) / (bias + 1e-300)), FALL, rise)
    # The tails of inexact data may fit no potential, as where the source's time step slows its fastest waves. Chasing
    # them makes nodes there. So the weight hides near-nodes that are fainter than the noise.
    least = max(weights.low, weights.lowest(noise), min(OUTWEIGH * node_level, noise, weights.most))
    return float(np.clip(weight * factor**steps, least, weights.highest(noise)))
