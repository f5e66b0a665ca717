"""A report that a worker draws while the solvers work, each plot as soon as it can be.

The jobs import Matplotlib themselves, so that the solvers' process never has to.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.report import pages
from fpcloak.report.case_report import result_report
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.worker import Worker

if TYPE_CHECKING:
    from fpcloak.report.plots import PrintedPlots


class BackgroundReport:
    """A report whose plots a worker draws early. Without one, all are drawn at the end.

    The page is the same either way.
    """

    def __init__(self, worker: Worker | None = None) -> None:
        self._worker = worker
        self._early: list[Callable[[], PrintedPlots]] = []
        self._start(_get_ready)

    def add_medium(self, case: Case) -> None:
        self._start(_draw, "plots_of", case)

    def add_fields(self, case: Case, fem: FemSolution) -> None:
        self._start(_draw, "field_plots", case, replace(fem, evaluator=None))

    def add_particles(self, result: Outcome) -> None:
        """Start drawing the remaining plots. The result need not have its verdict yet."""
        self._start(_draw, "particle_plots", result)
        self._start(_draw, "arrival_plots", result.without_arrays())

    def write(self, result: Outcome, path: Path) -> None:
        if self._worker:
            drawn = {name: plot for part in self._early for name, plot in part().items()}
            report = result_report(result.without_arrays())
            page = self._worker.start(pages.page, report, drawn)()
        else:
            page = pages.page(result_report(result))
        pages.save_page(path, page)

    def _start(self, job: Callable[..., "PrintedPlots"], *arguments: Any) -> None:
        if self._worker:
            self._early.append(self._worker.start(job, *arguments))


def _get_ready() -> "PrintedPlots":
    for name in ("base.html", "equation.html", "parts.html", "report.html"):
        pages.templates().get_template(name)
    return {}


def _draw(function: str, *arguments: Any) -> "PrintedPlots":
    """Draw the plots that the named function of ``figures`` returns."""
    from fpcloak.report import figures, plots

    return plots.all_printed(getattr(figures, function)(*arguments))
