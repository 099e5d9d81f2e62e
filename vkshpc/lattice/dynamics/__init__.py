"""How orbitals move: the propagators, and the force-balance operator K."""
