"""The grid, how it is spread over ranks, and linear algebra along its axes."""
