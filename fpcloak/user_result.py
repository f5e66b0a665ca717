"""The answer as a user holds it: an outcome that can show itself.

Matplotlib and xarray are loaded only when they are needed.
"""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.case import Case
from fpcloak.report import transport_report
from fpcloak.report.terminal import summary_text
from fpcloak.results.dataset import dataset_of
from fpcloak.results.directory import read_outcome
from fpcloak.results.outcome import Outcome
from fpcloak.results.transport import TransportOutcome, holds_transport, read_transport
from fpcloak.runtime.library_lock import one_thread_at_a_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class Result(Outcome):
    """The answer to a case, from one method or both."""

    def plot(self, *names: str) -> "Figure":
        """Pictures of the report on a new pyplot figure, such as ``plot("medium", "passage")``.

        The others are ``pores``, ``arrival``, ``residuals``, ``wall``, ``exit_time``, ``density``,
        ``particles``, ``steady`` and ``time_spent``. By default it is Π(x;t), or else ``passage``,
        or else ``medium``.
        """
        from matplotlib import pyplot

        from fpcloak.report.case_report import plots_of
        from fpcloak.report.plots import sheet

        plots = plots_of(self)
        held = {name: plot for name, plot in plots.items() if plot}
        names = names or (next(name for name in ("arrival", "passage", "medium") if name in held),)
        for name in names:
            if name not in plots:
                raise InputError(
                    f"There is no plot '{name}'. {checks.suggestion(str(name), plots)}"
                )
            if name not in held:
                raise InputError(f"This result has no '{name}' to plot. It has {', '.join(held)}.")
        return sheet([panel for name in names for panel in held[name].panels], pyplot.figure)

    def to_xarray(self) -> "Dataset":
        """All the numbers, by method, sink, time and place. It needs the extra ``xarray``."""
        return dataset_of(self)

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        from fpcloak.report.case_report import result_cell

        with one_thread_at_a_time():
            return result_cell(self)


class Transport(TransportOutcome):
    """The long-time transport of a case, by finite elements and perhaps by particles."""

    def __repr__(self) -> str:
        return transport_report.summary_text(self)


def case_as_html(case: Case) -> str:
    from fpcloak.report.case_report import case_cell

    with one_thread_at_a_time():
        return case_cell(case)


def load(directory: str | PathLike[str], *, arrays: bool = True) -> Any:
    """Read a stored ``Result``, or what ``transport`` stored.

    With ``arrays=False``, a result comes without its density field and tracks.
    """
    if holds_transport(Path(directory)):
        return Transport(**vars(read_transport(Path(directory), arrays)))
    return Result(**vars(read_outcome(directory, arrays)))
