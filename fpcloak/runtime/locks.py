"""Locks between processes, also on file systems that have none of their own."""

import errno
import fcntl
import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
# A lease is renewed this often [s], and lapses if it has not been for this long.
_RENEWAL, _LAPSE = 5.0, 120.0


class Busy(Exception):
    """Another run holds the lock."""


def supports_locks(directory: Path) -> bool:
    """Return whether files in the directory can be locked, which on Lustre or NFS may not be so.

    It raises OSError if the directory is not writable.
    """
    with tempfile.TemporaryFile(dir=directory) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
    return True


@contextmanager
def sole_use(directory: Path) -> Iterator[None]:
    """Keep other runs out of the directory, or raise Busy. A killed run does not keep it."""
    if not supports_locks(directory):
        with _lease(directory / ".lease"):
            yield
        return
    lock = FileLock(directory / ".lock", blocking=False)
    try:
        lock.acquire()
    except Timeout as error:
        raise Busy from error
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(path: Path) -> Iterator[None]:
    """Hold a file that names this process, and touch it regularly to show that the run lives."""
    with suppress(FileNotFoundError):
        if _has_lapsed(path):
            path.unlink()
    try:
        with path.open("x") as file:
            file.write(f"{os.getpid()} {socket.gethostname()}")
    except FileExistsError as error:
        raise Busy(f"If that run was killed, delete {path}.") from error
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        path.unlink(missing_ok=True)


def _has_lapsed(lease: Path) -> bool:
    process, _, host = lease.read_text().partition(" ")
    if host == socket.gethostname() and process.isdigit():
        try:
            os.kill(int(process), 0)  # no signal: it only asks whether the process exists
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return time.time() - lease.stat().st_mtime > _LAPSE
