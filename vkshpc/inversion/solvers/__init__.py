"""Solving K v = s."""
