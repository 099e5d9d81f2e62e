"""HDF5 files under MPI: the formats, blocks of fields, and checkpoints."""
