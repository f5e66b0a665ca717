"""The answer as a user holds it: an outcome that can show itself."""

from os import PathLike
from typing import TYPE_CHECKING

from fpcloak.report.terminal import summary_text
from fpcloak.results.directory import read_outcome
from fpcloak.results.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Outcome):
    """The answer to a case, from one method or both."""

    def plot(self) -> "Figure":
        """Π(x;t) of each method beside the free solution, on a new pyplot figure."""
        from matplotlib import pyplot

        from fpcloak.report.arrival_figures import arrival_figure

        return arrival_figure(self, pyplot.figure)

    def __repr__(self) -> str:
        return summary_text(self)


def load(directory: str | PathLike[str], *, arrays: bool = True) -> Result:
    """Read a stored result. With ``arrays=False``, without its density field and tracks."""
    return Result(**vars(read_outcome(directory, arrays)))
