"""The ``fpcloak`` command. ``parser`` has its flags, and ``commands`` what each one does."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from fpcloak.cli.parser import parser
from fpcloak.errors import ComputationError, FpcloakError, InstallationError
from fpcloak.runtime.mpi import all_or_none, world
from fpcloak.runtime.worker import forked_worker

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in ``arguments``, or on the command line, and return its exit status.

    That is 0 if it is done, 1 for no agreement, 2 for bad input or a bad installation, 3 for a
    failed computation, and 130 after an interruption.
    """
    if arguments is None:
        # Python would notice Ctrl-C only after a compilation or factorisation. Ending at once is
        # safe, since files are replaced whole; particle runs catch it to write a checkpoint.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.environ["MPLBACKEND"] = "agg"  # no command opens a window
        _collect_garbage_rarely()
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        options = parser().parse_args(arguments)
        from fpcloak.cli import commands

        if options.command == "doctor":
            return commands.doctor()
        draws_early = arguments is None and options.command == "compare" and options.threads != 1
        worker = forked_worker() if draws_early else nullcontext()
        with worker as options.worker, all_or_none(world()):
            return getattr(commands, options.action)(options)
    except KeyboardInterrupt:
        _complain("interrupted. Run the same command again to resume.")
        return INTERRUPTED
    except FpcloakError as error:
        _complain(str(error))
        return error.exit_status
    except Exception as error:
        if os.environ.get("FPCLOAK_DEBUG"):
            raise
        _complain(f"{type(error).__name__}: {error}. Set FPCLOAK_DEBUG=1 for a traceback.")
        return ComputationError.exit_status


def _collect_garbage_rarely() -> None:
    """Collect garbage rarely: searching the libraries' million objects takes a second of a run."""
    gc.freeze()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _complain(message: str) -> None:
    try:
        first = world().rank == 0
    except InstallationError:
        first = os.environ.get("OMPI_COMM_WORLD_RANK", "0") == "0"
    if first:
        print(f"fpcloak: {message}", file=sys.stderr)
