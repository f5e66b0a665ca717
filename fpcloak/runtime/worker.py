"""A second process that works on an idle core. If it fails, the first does the work itself."""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from fpcloak.runtime.mpi import launcher_variable
from fpcloak.runtime.resources import allowed_cores


class Worker:
    """A forked process that does jobs in the order in which they were given."""

    def __init__(self, connection: Connection, sender: ThreadPoolExecutor) -> None:
        self._connection, self._sender = connection, sender

    def start[T](self, job: Callable[..., T], *arguments: Any) -> Callable[[], T]:
        """Hand over a job, and return a function that waits for its value.

        If the worker has failed or died, that does the job here, so errors are raised as usual.
        """
        task = pickle.dumps((job, arguments))  # now, before the arguments can change
        delivery = self._sender.submit(self._exchange, task)
        return lambda: job(*arguments) if delivery.exception() else delivery.result()

    def _exchange(self, task: bytes) -> Any:
        self._connection.send_bytes(task)
        return self._connection.recv()


@contextmanager
def forked_worker() -> Iterator[Worker | None]:
    """Yield a worker, or None unless a core is free and a fork is safe: on Linux, before MPI."""
    under_mpi = launcher_variable() or "mpi4py.MPI" in sys.modules
    if sys.platform != "linux" or under_mpi or len(allowed_cores()) < 2:
        yield None
        return
    ours, theirs = Pipe()
    try:
        child = os.fork()
    except OSError:
        child = None
    if child == 0:
        ours.close()  # so that it ends when this process does, even by a kill
        _serve(theirs)
    theirs.close()
    with ours, ThreadPoolExecutor(1, initializer=_survive_a_broken_pipe) as sender:
        try:
            yield Worker(ours, sender) if child else None
        finally:
            if child:
                _kill(child)


def _survive_a_broken_pipe() -> None:
    """Make this thread's write to a dead worker an error, and not a signal that ends the run.

    Python ignores SIGPIPE, but gmsh and PETSc change that for the whole process as they start.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})


def _kill(child: int) -> None:
    """End the worker, which writes no files. Where SIGCHLD is ignored, there is none to await."""
    with suppress(ChildProcessError, ProcessLookupError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _serve(connection: Connection) -> NoReturn:
    try:
        while True:
            job, arguments = connection.recv()
            connection.send(job(*arguments))
    finally:
        os._exit(0)
