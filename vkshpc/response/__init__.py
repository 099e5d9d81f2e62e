"""How the density of moving orbitals answers a change of the potential: at once, and over time."""
