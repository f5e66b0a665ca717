"""Files that survive a kill or a full disk, and a cache that is always writable."""

import atexit
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from fpcloak.errors import ComputationError
from fpcloak.runtime.locks import supports_locks


def flush(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


def write_failure(path: Path, error: OSError) -> ComputationError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return ComputationError(
        f"Could not write {path}: {reason}. Earlier results are untouched. "
        "Free some space or choose another directory, then run again."
    )


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a scratch path that replaces ``path`` only once it is written whole."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield scratch
        flush(scratch)
        scratch.replace(path)
    except OSError as error:
        raise write_failure(path, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


@cache
def cache_directory(name: str) -> Path:
    """Return a writable place for compiled code: the user's cache, or a temporary directory.

    Processes share one only where locks make them take turns.
    """
    with suppress(OSError, RuntimeError):
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        directory = Path(os.environ.get("FPCLOAK_CACHE") or caches / "fpcloak") / name
        directory.mkdir(parents=True, exist_ok=True)
        if supports_locks(directory) or supports_locks(directory := _cache_of_this_node(name)):
            return directory
    # Private and new, because code is loaded from it.
    temporary = tempfile.mkdtemp(prefix=f"fpcloak-{name}-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)


def _cache_of_this_node(name: str) -> Path:
    directory = Path(tempfile.gettempdir()) / f"fpcloak-{name}-user-{os.getuid()}"
    directory.mkdir(mode=0o700, exist_ok=True)
    found = directory.lstat()
    if found.st_uid != os.getuid() or found.st_mode != stat.S_IFDIR | 0o700:
        raise PermissionError(f"others could put code in {directory}")
    return directory


def compilation_lock(directory: Path) -> AbstractContextManager[object]:
    """Return the lock that lets one compiler at a time use a cache. A kill releases it."""
    # A cache without locks is this process's alone.
    return FileLock(directory / "compiling.lock") if supports_locks(directory) else nullcontext()
