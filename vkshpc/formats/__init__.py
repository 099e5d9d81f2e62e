"""Other programs' files, in and out. These run on one rank, and hold one frame at a time."""
