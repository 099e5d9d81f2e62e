"""The few numbers that all parts of the inversion share. One that a single method needs stands beside that method."""

# Densities, as shares of the peak.
# The bulk. Its noise disturbs the orbitals evenly over the grid, and beyond it that exceeds a site's own noise.
BULK = 1e-3
# Below this a site hardly acts on the bulk, so a first guess or a check may pass over it.
FAINT = 1e-6
# Below this the potential counts as unknown, even on exact data.
FAINTEST = 1e-8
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
# So few electrons can be lost or misplaced without a remark, as by a propagator that is not quite unitary.
NEGLIGIBLE = 1e-6
# A misfit is explained by its noise up to this many standard deviations.
SIGMAS = 3.0

# When iterations end.
# Once what is left to gain is this share of the error that stays anyway.
ENOUGH = 0.1
# A rough linear solve leaves this share of its residual. Single precision reaches that.
ROUGH = 1e-3
# A Newton step is repeated, or shortened, at most this often. One that needs more is unlikely to converge.
TRIES = 8
