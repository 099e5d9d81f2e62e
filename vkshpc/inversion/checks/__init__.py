"""What is checked of each step, and the advice that follows. No step depends on them."""
