"""The density to be followed: its quality, and its value and derivatives at any time."""
