"""Sets of orbitals: their algebra, their densities, and the eigenstates of a Hamiltonian."""
