"""The search for the potential whose ground state has a given density."""
