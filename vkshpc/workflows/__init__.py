"""Whole jobs, from files or arrays to files or arrays. The Python API and the command line call these."""
