"""From a density to its potential: the target, the initial state, the K solves and the time steps."""
