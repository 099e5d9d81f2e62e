"""Atoms and molecules with all their electrons, in a Gaussian basis."""
