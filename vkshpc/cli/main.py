"""The `vkshpc` command: messages once on standard error, and an exit status for each kind of failure."""

import atexit
import contextlib
import gc
import io
import logging
import os
import sys
import time
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..errors import Cancelled, InputError, VkshpcError
from ..parallel.backend import launcher_rank, launcher_size, start
from ..parallel.heap import keep_freed_memory
from .options import parsers

logger = logging.getLogger("vkshpc")
# Each command is the function `NAME_command`, in commands.py or in the file named here. Only that file is loaded.
HOMES = {"import": "importing", "plot": "plot", "compare": "workbench", "propagate": "workbench"}
HOMES |= {"references": "references", "score": "references"}


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = {logging.WARNING: "warning: ", logging.ERROR: "vkshpc: error: "}.get(record.levelno, "")
        return prefix + record.getMessage()


def _run(words: list[str]) -> None:
    top, commands = parsers()
    petsc: list[str] = []
    if words and words[0] in commands:
        words[1:], petsc = commands[words[0]].separate(words[1:])
    with contextlib.redirect_stdout(io.StringIO() if launcher_rank() else sys.stdout):
        options = top.parse_args(words)
    if options.quiet:
        logger.setLevel(logging.WARNING)
    if petsc:
        start(petsc)
    home = import_module(f".{HOMES.get(options.command, 'commands')}", __package__)
    getattr(home, f"{options.command}_command")(options)


def main(arguments: Sequence[str] | None = None) -> int:
    keep_freed_memory()
    if arguments is None:
        # The process is ours. Searching its modules for garbage, in the run and at its exit, takes a tenth of a second.
        gc.freeze()
        atexit.register(gc.freeze)
    if launcher_size() is None:
        # Without these, Open MPI starts a daemon and probes for networks, which a lone process has no use for.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
    handler = logging.NullHandler() if launcher_rank() else logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            # Ours are logged. Those of libraries mean nothing to a user, unless Python's -W asks for them.
            if not sys.warnoptions:
                warnings.simplefilter("ignore")
            _run(list(sys.argv[1:] if arguments is None else arguments))
    except VkshpcError as error:
        logger.error(error._with_flags)
        if launcher_rank():
            # The launcher kills all ranks when the first one fails, so rank 0 gets time to speak.
            time.sleep(0.5)
        return error.exit_status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        logger.error("the input needs more memory than this process may use")
        return InputError.exit_status
    except Cancelled as stop:
        logger.error(stop._with_flags)
        return 130
    except KeyboardInterrupt:
        logger.error("interrupted; --resume continues from the last checkpoint, if there is one")
        return 130
    finally:
        logger.removeHandler(handler)
    return 0
