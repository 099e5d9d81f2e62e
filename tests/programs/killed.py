"""The command line, sent a signal from within the n-th call of a function that it uses to write."""

import os
import signal
import sys

from vkshpc.cli.main import main
from vkshpc.files import journal, store

name, call, place = sys.argv[1], int(sys.argv[2]), sys.argv[3]
owner = {"_write": store.FileStore, "_write_small": store.FileStore, "replace": os, "_copy_frames": journal.Journal}[
    place
]
original, calls = getattr(owner, place), []


def signalling(*arguments):
    value = original(*arguments)
    calls.append(None)
    if len(calls) == call:
        os.kill(os.getpid(), getattr(signal, name))
    return value


setattr(owner, place, signalling)
sys.exit(main(sys.argv[4:]))
