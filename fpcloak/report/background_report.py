"""A report that a worker draws while the solvers work, each plot as soon as it can be.

The jobs import Matplotlib themselves, so that the solvers' process never has to.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.report.pages import Printed, compile_templates, save_page
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.library_lock import one_thread_at_a_time
from fpcloak.runtime.worker import Worker, forked_worker


class BackgroundReport:
    """A report whose plots a worker draws early. Without one, all are drawn at the end.

    The page is the same either way.
    """

    def __init__(self, worker: Worker | None = None) -> None:
        self._worker = worker
        self._early: list[Callable[[], dict[str, Printed]]] = []
        if worker:
            worker.start(_get_ready)

    def add_medium(self, case: Case) -> None:
        if self._worker:
            self._early.append(self._worker.start(_medium, case))

    def add_fields(self, case: Case, fem: FemSolution) -> None:
        if self._worker:
            self._early.append(self._worker.start(_fields, case, replace(fem, evaluator=None)))

    def add_particles(self, result: Outcome) -> None:
        """Start drawing the particles' plots. The result need not have its verdict yet."""
        if self._worker:
            self._early.append(self._worker.start(_particles, result))

    def write(self, result: Outcome, path: Path) -> None:
        with one_thread_at_a_time():
            if self._worker:
                drawn = {name: plot for part in self._early for name, plot in part().items()}
                page = self._worker.start(_page_on_two_cores, result, drawn)()
            else:
                page = _page(result, {})
        save_page(path, page)


def _get_ready() -> None:
    from fpcloak.report import case_report

    compile_templates(case_report.TEMPLATES)


def _medium(case: Case) -> dict[str, Printed]:
    from fpcloak.report.case_report import all_printed, plots_of_case

    return all_printed(plots_of_case(case))


def _fields(case: Case, fem: FemSolution) -> dict[str, Printed]:
    from fpcloak.report.case_report import all_printed
    from fpcloak.report.field_figures import field_plots

    return all_printed(field_plots(case, fem))


def _particles(result: Outcome) -> dict[str, Printed]:
    from fpcloak.report.case_report import all_printed, plots_of_particles

    return all_printed(plots_of_particles(result))


def _arrivals(result: Outcome, names: tuple[str, ...]) -> dict[str, Printed]:
    from fpcloak.report.case_report import all_printed, plots_of_arrivals

    plots = plots_of_arrivals(result)
    return all_printed({name: plots[name] for name in names})


def _page_on_two_cores(result: Outcome, drawn: dict[str, Printed]) -> str:
    """Return the page, with half of the remaining plots drawn by a second worker.

    The solvers have left their core by now, and a fork has Matplotlib loaded already.
    """
    with forked_worker() as second:
        if second:
            theirs = second.start(_arrivals, result, ("arrival", "wall"))
            drawn = drawn | _arrivals(result, ("passage", "residuals")) | theirs()
    return _page(result, drawn)


def _page(result: Outcome, drawn: dict[str, Printed]) -> str:
    from fpcloak.report.case_report import report_page

    return report_page(result, drawn)
