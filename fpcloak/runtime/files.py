"""Files that survive a kill or a full disk, and a cache that is always writable."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from fpcloak.errors import ComputationError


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
    """A writable home for compiled code: the user's cache, or else a temporary directory."""
    with suppress(OSError, RuntimeError):
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        directory = Path(os.environ.get("FPCLOAK_CACHE") or caches / "fpcloak") / name
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory):
            return directory
    # Private and new, because code is loaded from it.
    temporary = tempfile.mkdtemp(prefix=f"fpcloak-{name}-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)


def compilation_lock(directory: Path) -> FileLock:
    """One compiler at a time in ``directory``. The system releases it if its holder is killed."""
    return FileLock(directory / "compiling.lock")
