"""The orbitals from which a run starts."""
