"""Hermitian terms on a basis, and their eigenstates."""
