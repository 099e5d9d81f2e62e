"""The general solver: Gauss-Newton steps on the frames of a window that slides along the trace."""
