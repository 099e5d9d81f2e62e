"""The terms of the Hamiltonian, one a file."""
