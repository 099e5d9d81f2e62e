"""Models solved exactly, which give densities to invert."""
