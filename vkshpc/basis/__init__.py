"""What orbitals are expanded in: the points of a grid, or a sphere of plane waves."""
