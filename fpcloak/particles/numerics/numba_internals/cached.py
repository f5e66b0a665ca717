"""This module loads a kernel from Numba's cache without compiling it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys


class _NotCached(Exception):
    pass


class _StopsCompiling(event.Listener):
    """A listener that raises ``_NotCached`` when Numba starts to compile a kernel.

    Numba announces a compilation only after it has looked in its cache.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            raise _NotCached

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def _without_the_compilers_registries(context: Any) -> Iterator[None]:
    """Keep Numba from loading all that it can compile, which takes half a second, for a load."""
    with global_compiler_lock:
        context.refresh = partial(rtsys.initialize, context)
        try:
            yield
        finally:
            del context.refresh


def load_if_cached(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Load a kernel cached for this copy and processor, and return whether there was one."""
    try:
        listening = event.install_listener("numba:compile", _StopsCompiling(dispatcher))
        with listening, _without_the_compilers_registries(dispatcher.targetctx):
            dispatcher.compile(signature)
    except _NotCached:
        return False
    return True
