"""Orbitals in time: their densities and their propagators.

They are real arrays (N, 2, *block) of amplitudes at points: the real part, then the imaginary part.
"""
