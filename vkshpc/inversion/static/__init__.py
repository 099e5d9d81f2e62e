"""Static inversion: the potential whose ground state has a given density."""
