"""Near-nodes on a line, which cut it in two and which no smooth potential passes."""
