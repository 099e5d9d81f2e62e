"""Ranks, the layout of fields over them, and the bridge to PETSc."""
