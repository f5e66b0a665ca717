"""The answer as a user holds it: an outcome that can show itself.

Matplotlib and xarray are loaded only when they are needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.case import Case
from fpcloak.report import search_report, transport_report
from fpcloak.report.terminal import summary_text
from fpcloak.results.dataset import dataset_of
from fpcloak.results.directory import read_outcome
from fpcloak.results.outcome import Outcome
from fpcloak.results.search_directory import stored_check
from fpcloak.results.searches import (
    FIT,
    FitOutcome,
    OptimumOutcome,
    read_search,
    stored_search,
)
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
        from fpcloak.report.case_report import plots_of

        return _figure(plots_of(self), names, ("arrival", "passage", "medium"))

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


class Fit(FitOutcome):
    """The most likely values of a case's free keys, with their errors and a test of fit."""

    def plot(self, *names: str) -> "Figure":
        """``data``, which is the default, ``residuals`` or ``medium``, on a new pyplot figure."""
        return _figure(search_report.plots(self), names, ("data",))

    def __repr__(self) -> str:
        return search_report.summary_text(self)


class Optimum(OptimumOutcome):
    """The values of a case's free keys that serve a goal best."""

    def __repr__(self) -> str:
        return search_report.summary_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(SensitivityField):
    """How a ``goal`` changes with ln D and with U, for a unit volume at each point."""

    case: Case
    goal: str

    def plot(self) -> "Figure":
        from fpcloak.report.search_figures import sensitivity_plot

        return _figure({"both": sensitivity_plot(self.case, self, self.goal)}, ("both",), ())


def _figure(plots: dict[str, Any], names: Sequence[str], usual: Sequence[str]) -> "Figure":
    """Without ``names``, the first of the ``usual`` plots that there is."""
    from matplotlib import pyplot

    from fpcloak.report.plots import sheet

    held = {name: plot for name, plot in plots.items() if plot}
    names = names or (next(name for name in usual if name in held),)
    for name in names:
        if name not in plots:
            raise InputError(f"There is no plot '{name}'. {checks.suggestion(str(name), plots)}")
        if name not in held:
            raise InputError(f"This result has no '{name}' to plot. It has {', '.join(held)}.")
    return sheet([panel for name in names for panel in held[name].panels], pyplot.figure)


def case_as_html(case: Case) -> str:
    from fpcloak.report.case_report import case_cell

    with one_thread_at_a_time():
        return case_cell(case)


def load(directory: str | PathLike[str], *, arrays: bool = True) -> Any:
    """Read a stored ``Result``, or what ``transport``, ``fit`` or ``optimise`` stored.

    With ``arrays=False``, a result comes without its density field and tracks.
    """
    if file := stored_search(Path(directory)):
        record = read_search(file)
        places = (stored_check(Path(directory), n) for n in range(record["checks"]))
        record["checks"] = tuple(load(place, arrays=arrays) for place in places)
        return (Fit if file.name == FIT else Optimum)(**record)
    if holds_transport(Path(directory)):
        return Transport(**vars(read_transport(Path(directory), arrays)))
    return Result(**vars(read_outcome(directory, arrays)))
