"""Inner loops in C, each with a NumPy twin for where it is not built or does not fit."""
