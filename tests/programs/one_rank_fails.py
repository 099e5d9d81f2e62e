"""The command line, with a fault on the last rank only: a bug in a step, or an error in a read."""

import sys

from mpi4py import MPI

from vkshpc.cli.main import main
from vkshpc.inversion.balance import step
from vkshpc.storage import block_reader


def fail(*arguments):
    raise RuntimeError("planted fault")


def failing_read(self, what, original=block_reader.Reader.reading):
    with original(self, what):
        yield
        if "density_dot" in what:
            fail()


if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    if sys.argv[1] == "step":
        step.step_weights = fail
    else:
        from contextlib import contextmanager

        block_reader.Reader.reading = contextmanager(failing_read)
sys.exit(main(sys.argv[2:]))
