"""Reports as self-contained pages of HTML. Jinja and Matplotlib are loaded only to make one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcloak.report.case_wording import key_rows
from fpcloak.report.change_wording import (
    change_sentences,
    has_moving_bounds,
    resets,
    terms_of,
    variants_of,
)
from fpcloak.report.contents import Report, Table
from fpcloak.runtime.files import atomic

if TYPE_CHECKING:
    from jinja2 import Environment

    from fpcloak.report.plots import PrintedPlots

_IN_A_CELL = ("medium", "changes", "rates", "passage", "permeation", "states", "signals", "arrival")


@cache
def templates() -> "Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fpcloak.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"key_rows": key_rows, "provenance_rows": _provenance_rows}
    environment.filters |= {"variants": variants_of, "resets": resets, "changes": change_sentences}
    environment.filters["terms"] = terms_of
    environment.tests["between_moving_bounds"] = has_moving_bounds
    return environment


def filled(template: str, **content: Any) -> str:
    return templates().get_template(template).render(**content)


def page(report: Report, figures: "PrintedPlots | None" = None) -> str:
    """Return the page of one report. Its plots are drawn now, unless ``figures`` has them."""
    return filled("report.html", reports=[(report, figures or _drawn(report))], overlay=None)


def page_of_several(reports: Sequence[Report], names: Sequence[str]) -> str:
    """Return a page with the reports of several results, below a plot of them side by side."""
    from fpcloak.report.arrival_figures import overlay_plot
    from fpcloak.report.plots import printed

    named = [
        (replace(report, title=f"{name}: {report.title}"), _drawn(report))
        for name, report in zip(names, reports, strict=True)
    ]
    overlay = overlay_plot([report.subject for report in reports], names)
    return filled("report.html", reports=named, overlay=printed(overlay))


def notebook_cell(report: Report) -> str:
    return filled("notebook.html", report=report, figures=_drawn(report, _IN_A_CELL))


def write_medium(report: Report, path: Path) -> None:
    """Write a case's medium as a picture, or as a page that also has the equation and the keys."""
    from fpcloak.report.figures import plots_in
    from fpcloak.report.plots import write_picture

    if path.suffix.lower() == ".html":
        save_page(path, page(report))
    else:
        plots = filter(
            None, map(plots_in(report).get, ("medium", "changes", "rates", "sensitivity"))
        )
        write_picture(path, [panel for plot in plots for panel in plot.panels])


def _drawn(report: Report, only: Sequence[str] = ()) -> "PrintedPlots":
    from fpcloak.report.figures import plots_in
    from fpcloak.report.plots import all_printed

    plots = plots_in(report)
    return all_printed({name: plots.get(name) for name in only or plots})


def save_page(path: Path, page: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _provenance_rows(provenance: dict[str, Any]) -> Table:
    entries = provenance | provenance["versions"]
    return [[name, str(value)] for name, value in entries.items() if name != "versions"]
