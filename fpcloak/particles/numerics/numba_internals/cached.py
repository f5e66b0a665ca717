"""This module loads a kernel from Numba's cache without compiling it."""

from typing import Any

from numba.core import event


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


def load_if_cached(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Load a kernel cached for this copy and processor, and return whether there was one."""
    try:
        with event.install_listener("numba:compile", _StopsCompiling(dispatcher)):
            dispatcher.compile(signature)
    except _NotCached:
        return False
    return True
