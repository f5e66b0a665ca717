"""Pages for results and for cases: ``report.html``, a notebook's cell, and the medium alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fpcloak.model.case import Case
from fpcloak.report import (
    arrival_figures,
    case_wording,
    image_figures,
    line_figures,
    medium_figures,
    plane_figures,
    result_tables,
    style,
    wording,
)
from fpcloak.report.case_warnings import warnings_before_a_run
from fpcloak.report.cut import Cut
from fpcloak.report.field_figures import field_plots
from fpcloak.report.pages import Printed, filled, provenance_rows, write_page
from fpcloak.report.passage_figures import passage_plot
from fpcloak.report.plots import Plot, printed, sheet
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.files import atomic

PICTURE_KINDS = (".png", ".pdf", ".svg", ".html")
TEMPLATES = ("base.html", "case.html", "equation.html", "parts.html", "sections.html")
_IN_A_CELL = ("medium", "passage", "arrival")

# By name. A plot is None where there is nothing to show, and is drawn only when it is printed.
type Plots = dict[str, Plot | None]


def medium_plot(case: Case) -> Plot:
    if case.voxels:
        return image_figures.medium_plot(case)
    return (line_figures if case.box.dimension == 1 else medium_figures).medium_plot(Cut(case))


def plots_of_case(case: Case) -> Plots:
    pores = image_figures.draining_plot(case) if case.voxels else None
    return {"medium": medium_plot(case), "pores": pores}


def plots_of_arrivals(result: Outcome) -> Plots:
    return {
        "passage": passage_plot(result),
        "arrival": arrival_figures.arrival_plot(result),
        "residuals": arrival_figures.residual_plot(result),
        "wall": arrival_figures.arrival_map_plot(result),
    }


def plots_of_particles(result: Outcome) -> Plots:
    figures = line_figures if result.case.box.dimension == 1 else plane_figures
    cut = Cut(result.case)
    return {
        "particles": figures.snapshot_plot(result, cut),
        "time_spent": figures.visits_plot(result, cut, wording.visits_caption(result)),
    }


def plots_of(result: Outcome) -> Plots:
    fields = field_plots(result.case, result.fem)
    return (
        plots_of_case(result.case) | plots_of_arrivals(result) | fields | plots_of_particles(result)
    )


def all_printed(plots: Plots) -> dict[str, Printed]:
    return {name: printed(plot) for name, plot in plots.items() if plot}


def figures_of(result: Outcome) -> list[Printed]:
    """Return the heading, images and caption of each plot that the result has data for."""
    return list(all_printed(plots_of(result)).values())


def report_page(result: Outcome, drawn: dict[str, Printed]) -> str:
    """Return the HTML of a result's report. The plots in ``drawn`` are not drawn again."""
    rest = {name: plot for name, plot in plots_of(result).items() if name not in drawn}
    section = _section(result, drawn | all_printed(rest))
    return filled("case.html", sections=[section], overlay=None)


def write_report(results: Sequence[Outcome], path: Path, names: Sequence[str] = ("",)) -> None:
    overlay = printed(arrival_figures.overlay_plot(results, names)) if len(results) > 1 else None
    sections = [_section(result, all_printed(plots_of(result))) for result in results]
    write_page(path, "case.html", sections=sections, names=names, overlay=overlay)


def result_cell(result: Outcome) -> str:
    plots = plots_of_case(result.case) | plots_of_arrivals(result)
    section = _section(result, all_printed({name: plots[name] for name in _IN_A_CELL}))
    return filled("notebook.html", s=section, solved=True)


def case_cell(case: Case) -> str:
    return filled("notebook.html", s=_unsolved_section(case), solved=False)


def write_medium(case: Case, path: Path, *more: Plot) -> None:
    """Write the medium as a picture, or as a page that also has the equation and the keys."""
    kind = path.suffix.lower()
    if kind == ".html":
        section = _unsolved_section(case)
        section["figures"] |= all_printed({plot.heading: plot for plot in more})
        write_page(path, "medium.html", s=section)
        return
    panels = [panel for plot in (medium_plot(case), *more) for panel in plot.panels]
    with atomic(path) as scratch:
        sheet(panels).savefig(scratch, format=kind[1:], dpi=style.DPI)


def _about(case: Case) -> dict[str, Any]:
    return {"title": case_wording.title(case), "case": case, "rows": case_wording.key_rows(case)}


def _unsolved_section(case: Case) -> dict[str, Any]:
    return _about(case) | {
        "figures": all_printed(plots_of_case(case)),
        "warnings": warnings_before_a_run(case),
    }


def _section(result: Outcome, figures: dict[str, Printed]) -> dict[str, Any]:
    sinks = list(result.case.sinks)
    if len(sinks) > wording.MOST_ROWS:
        sinks = wording.sinks_by_share(result)
    return _about(result.case) | {
        "verdict": result.verdict,
        "verdict_lines": wording.verdict_lines(result),
        "method_lines": wording.method_lines(result),
        "warnings": result.warnings,
        "passage": result_tables.passage_table(result, sinks[: wording.MOST_ROWS]),
        "other_sinks": len(sinks[wording.MOST_ROWS :]),
        "other_passage": result_tables.passage_table(result, sinks[wording.MOST_ROWS :]),
        "passage_note": result_tables.passage_note(result),
        "absorbed": result_tables.absorbed_table(result),
        "quality": result_tables.quality_table(result),
        "quality_note": result_tables.quality_note(result),
        "figures": figures,
        "provenance": provenance_rows(result.provenance),
    }
