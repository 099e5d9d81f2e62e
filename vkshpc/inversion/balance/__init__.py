"""Force balance, with its look-ahead on a line, its shadow run, and the paper's own scheme."""
