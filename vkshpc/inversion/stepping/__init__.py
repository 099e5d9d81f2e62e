"""Carrying the orbitals and the potential through time."""
