"""Taking turns at the libraries that keep global state: gmsh, PETSc, Matplotlib and VTK."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """Keep this process's other threads out of all such blocks. They may be nested."""
    with _lock:
        yield


def _renew_lock() -> None:
    # The thread that holds the lock does not exist in a forked child.
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_renew_lock)
