"""To and from the Python objects of other programs."""
