"""What is made of a result: its derived fields, its replay, the spectrum of K, and pictures."""
