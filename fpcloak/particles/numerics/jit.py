"""This module compiles the kernels, and caches them on disk."""

import gc
import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba

from fpcloak.particles.numerics.numba_internals import HelperCompiler, load_if_cached
from fpcloak.runtime.files import cache_directory, compilation_lock
from fpcloak.runtime.progress import compiling

# No reassociation: a particle's arithmetic must not depend on its lane. No reference counts:
# kernels allocate nothing, and threads would contend for the counts of shared tables.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz", "nnan"}, "_nrt": False}
_UNWRAPPED = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_OF_HELPERS = _OPTIONS | _UNWRAPPED | {"pipeline_class": HelperCompiler}


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper to be inlined in its kernels, so that loops around it can be vectorised."""
    return numba.njit(forceinline=True, **_OF_HELPERS)(function)


def called(function: Callable[..., Any]) -> Any:
    """Compile a long helper that a kernel uses in several places, so that it is optimised once."""
    return numba.njit(**_OF_HELPERS)(function)


@cache
def _directory() -> Path:
    """Return the directory of the kernels' cache, which changes with any source of theirs."""
    # Numba notices changes to a kernel's own file only, not to the helpers that it inlines.
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    digest.update(numba.__version__.encode())
    return cache_directory(f"kernels-{digest.hexdigest()[:12]}")


@contextmanager
def _collecting_garbage_rarely() -> Iterator[None]:
    """Run the garbage collector rarely within this context.

    Searching the compiler's many small objects would take a tenth of its time.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(500_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


class Kernel:
    """A function that Numba compiles and caches on disk, and that releases the GIL.

    Variants of one function need distinct names.
    """

    preparation_seconds = 0.0  # of all kernels, which the reported time of a run leaves out

    def __init__(self, function: Callable[..., Any], name: str, **options: Any) -> None:
        function.__qualname__ = self._name = name
        users_own, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_directory())
        try:
            self.dispatcher = numba.njit(cache=True, nogil=True, **(options or _OPTIONS))(function)
        finally:
            numba.config.CACHE_DIR = users_own

    def __call__(self, *arguments: Any) -> Any:
        if not self.dispatcher.signatures:
            self._prepare(tuple(numba.typeof(argument) for argument in arguments))
        return self.dispatcher(*arguments)

    def _prepare(self, signature: tuple[Any, ...]) -> None:
        """Load the kernel from the cache, or else compile it, one process at a time."""
        start = time.perf_counter()
        if not load_if_cached(self.dispatcher, signature):
            with compiling(), compilation_lock(_directory()), _collecting_garbage_rarely():
                self.dispatcher.compile(signature)  # which loads it, if another came first
        Kernel.preparation_seconds += time.perf_counter() - start
