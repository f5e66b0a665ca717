"""Progress, reported by the solvers and drawn here."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

# Called with the work done so far and the total, which may grow. The first call says how much
# was done before, so no prediction rests on it.
type Progress = Callable[[int, int], None]

_WORKING = "{desc:<32}{percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}"
_COMPILING = "{desc:<32}compiling, once for this machine | {elapsed}"


def silent(done: int, total: int) -> None:
    """Take a report of progress and show nothing."""


class _Display:
    def __init__(self, bar: Any) -> None:
        self._bar, self._started = bar, False

    def advance(self, done: int, total: int) -> None:
        bar = self._bar
        bar.total = total
        if self._started:
            bar.update(done - bar.n)
        else:
            self._started = True
            bar.n = bar.initial = bar.last_print_n = done
            bar.last_print_t = time.time()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        bar, start, finished = self._bar, time.time(), threading.Event()

        def tick() -> None:
            while not finished.wait(max(bar.mininterval, 0.5)):
                bar.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        bar.bar_format = _COMPILING
        bar.refresh()
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()
            bar.bar_format = _WORKING
            bar.last_print_t += time.time() - start  # so that the rate leaves it out


_shown: ContextVar[_Display | None] = ContextVar("shown", default=None)


def compiling() -> AbstractContextManager[None]:
    """Return a context in which the innermost bar, if any, says "compiling" and shows a clock."""
    display = _shown.get()
    return display.compiling() if display else nullcontext()


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Progress]:
    if not shown:
        yield silent
        return
    from tqdm import tqdm

    # A batch job's log gets a line now and then, not a flood.
    interval = 0.1 if sys.stderr.isatty() else 10.0
    with tqdm(desc=title, total=1, mininterval=interval, miniters=0, bar_format=_WORKING) as bar:
        display = _Display(bar)
        token = _shown.set(display)
        try:
            yield display.advance
        finally:
            _shown.reset(token)
        bar.n = bar.total
