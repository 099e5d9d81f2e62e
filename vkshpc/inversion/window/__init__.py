"""Fitting the potential over a window that slides along the trace: to the frames, or past a near-node."""
