"""The few numbers that all parts of the inversion share. One that a single method needs stands beside that method."""

from sys import float_info

# Densities, as shares of the peak.
# The bulk. Its noise disturbs the orbitals evenly over the grid, and beyond it that exceeds a site's own noise.
BULK = 1e-3
# Below this a site hardly acts on the bulk, so a first guess or a check may pass over it.
FAINT = 1e-6
# Below this the potential counts as unknown, even on exact data.
FAINTEST = 1e-8
# Below this a density is lost in any sum with the peak, so only exact data give it a potential of its own.
EPSILON = float_info.epsilon
# Below this a density is the round-off of its orbitals.
VOID = 1e-19
# A weight of the prior hides a site if it is this many times the site's density. Weights are tried in such strides.
OUTWEIGH = 100.0

# Errors, as shares of the value or of the electrons.
# The round-off of a value, or of an orbital from an eigensolver.
ROUND_OFF = 1e-15
# The round-off of a whole program that makes a density. Less than this is no noise.
EXACT = 3e-13
# The error that time steps leave in a density. Noise below this does no harm.
HARMLESS = 3e-11
# So few electrons, or so little energy, can be misplaced without a remark, as by a program that has nearly converged.
NEGLIGIBLE = 1e-6
# An error is up to this many times its standard deviation, or one sample of it. So a sample need be no more exact.
SIGMAS = 3.0
# A run follows the density while it is within this many times the error that is to be expected.
SLACK = 10.0
# A weak mode of the potential or of the orbitals shows in the density with only this share of its size.
WEAK = 1e-2

# The potential.
# The largest error at which it counts as resolved, in Hartree.
RESOLVED_ERROR = 0.05
# Features that the grid cannot resolve, and misfits that they cause, span about this many sites.
FEATURE_SITES = 2
# A run forgets over this many steps, or knots: its feedback removes an error, and its prior mean follows the potential.
MEMORY = 20

# When iterations end.
# Once what is left to gain is this share of the error that stays anyway.
ENOUGH = 0.1
# A rough solve leaves this share of its residual. Single precision reaches that.
ROUGH = 1e-3
# A tight one leaves this share, which is half the digits of double precision. Nothing finer is told apart.
TIGHT = 1e-7
# A Newton step is repeated, or shortened, at most this often. One that needs more is unlikely to converge.
TRIES = 8
# Iterations that may converge slowly end here at the latest: those within a time step, and those of the initial state.
MOST_CORRECTIONS, MOST_STEPS = 30, 80
