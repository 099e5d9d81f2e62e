"""Operators on the lattice, in Hartree atomic units.

Inside this package and those above it, densities are electrons a site and orbitals are lattice
amplitudes. Orbitals are real arrays (N, 2, *block): the real part, then the imaginary part.
"""
