"""The static inversion of a crystal: any cell, k-points and metals."""
