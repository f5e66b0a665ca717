"""Progress, reported by the solvers and drawn here."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with the work done so far and the total, which may grow.
type Progress = Callable[[int, int], None]


def silent(done: int, total: int) -> None:
    """The progress that nobody watches."""


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Progress]:
    if not shown:
        yield silent
        return
    from tqdm import tqdm

    # A batch job's log gets a line now and then, not a flood.
    interval = 0.1 if sys.stderr.isatty() else 10.0
    layout = "{desc:<32}{percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}"
    with tqdm(desc=title, total=1, mininterval=interval, miniters=0, bar_format=layout) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance
        bar.n = bar.total
