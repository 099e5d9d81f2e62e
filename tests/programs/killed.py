"""The command line, sent a signal from within the n-th call of a function that it uses to write."""

import os
import signal
import sys

from vkshpc.cli.main import main
from vkshpc.storage import block_writer, checkpoints

name, call, place = sys.argv[1], int(sys.argv[2]), sys.argv[3]
store, journal = block_writer.FileStore, checkpoints.Journal
owner = {"_write": store, "_write_small": store, "replace": os, "link": os, "_copy_frames": journal}[place]
original, calls = getattr(owner, place), []


def signalling(*arguments):
    value = original(*arguments)
    calls.append(None)
    if len(calls) == call:
        os.kill(os.getpid(), getattr(signal, name))
    return value


setattr(owner, place, signalling)
sys.exit(main(sys.argv[4:]))
