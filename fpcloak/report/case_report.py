"""Pages for results and for cases: ``report.html``, a notebook's cell, and the medium alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fpcloak.model.case import Case
from fpcloak.model.solutions import FemSolution
from fpcloak.report import arrival_figures, case_wording, field_figures, style, wording
from fpcloak.report.cut import Cut
from fpcloak.report.map_wording import reading_warnings
from fpcloak.report.medium_figures import medium_plate
from fpcloak.report.pages import Printed, filled, provenance_rows, write_page
from fpcloak.report.passage_figures import passage_plate
from fpcloak.report.plates import Plate, printed, sheet
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.files import atomic

PICTURE_KINDS = (".png", ".pdf", ".svg", ".html")
TEMPLATES = ("base.html", "case.html", "equation.html", "parts.html", "sections.html")
_IN_A_CELL = ("medium", "passage", "arrival")

# By name. A plate is None where there is nothing to show, and is drawn only when it is printed.
type Plates = dict[str, Plate | None]


def plates_of_case(case: Case) -> Plates:
    return {"medium": medium_plate(Cut(case))}


def plates_of_fields(case: Case, fem: FemSolution | None) -> Plates:
    if not (fem and fem.field):
        return {"exit_time": None, "density": None}
    flat = field_figures.FlatField(fem.field, Cut(case))
    return {
        "exit_time": field_figures.exit_time_plate(flat),
        "density": field_figures.density_plate(flat, fem.remaining),
    }


def plates_of_arrivals(result: Outcome) -> Plates:
    return {
        "passage": passage_plate(result),
        "arrival": arrival_figures.arrival_plate(result),
        "residuals": arrival_figures.residual_plate(result),
        "wall": arrival_figures.arrival_map_plate(result),
    }


def plates_of_particles(result: Outcome) -> Plates:
    return {"particles": field_figures.snapshot_plate(result, Cut(result.case))}


def plates_of(result: Outcome) -> Plates:
    fields = plates_of_fields(result.case, result.fem)
    return (
        plates_of_case(result.case)
        | plates_of_arrivals(result)
        | fields
        | plates_of_particles(result)
    )


def all_printed(plates: Plates) -> dict[str, Printed]:
    return {name: printed(plate) for name, plate in plates.items() if plate}


def figures_of(result: Outcome) -> list[Printed]:
    """The heading, images and caption of each plate that the result has data for."""
    return list(all_printed(plates_of(result)).values())


def report_page(result: Outcome, drawn: dict[str, Printed]) -> str:
    """Some plates may be ``drawn`` already."""
    rest = {name: plate for name, plate in plates_of(result).items() if name not in drawn}
    section = _section(result, drawn | all_printed(rest))
    return filled("case.html", sections=[section], overlay=None)


def write_report(results: Sequence[Outcome], path: Path, names: Sequence[str] = ("",)) -> None:
    overlay = printed(arrival_figures.overlay_plate(results, names)) if len(results) > 1 else None
    sections = [_section(result, all_printed(plates_of(result))) for result in results]
    write_page(path, "case.html", sections=sections, names=names, overlay=overlay)


def result_cell(result: Outcome) -> str:
    plates = plates_of_case(result.case) | plates_of_arrivals(result)
    section = _section(result, all_printed({name: plates[name] for name in _IN_A_CELL}))
    return filled("notebook.html", s=section, solved=True)


def case_cell(case: Case) -> str:
    return filled("notebook.html", s=_unsolved_section(case), solved=False)


def write_medium(case: Case, path: Path) -> None:
    """A picture, or a page that also has the equation and the keys."""
    kind = path.suffix.lower()
    if kind == ".html":
        write_page(path, "medium.html", s=_unsolved_section(case))
        return
    with atomic(path) as scratch:
        sheet(medium_plate(Cut(case)).panels).savefig(scratch, format=kind[1:], dpi=style.DPI)


def _about(case: Case) -> dict[str, Any]:
    return {"title": case_wording.title(case), "case": case, "rows": case_wording.key_rows(case)}


def _unsolved_section(case: Case) -> dict[str, Any]:
    return _about(case) | {
        "figures": all_printed(plates_of_case(case)),
        "warnings": reading_warnings(case),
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
        "passage": wording.passage_table(result, sinks[: wording.MOST_ROWS]),
        "other_sinks": len(sinks[wording.MOST_ROWS :]),
        "other_passage": wording.passage_table(result, sinks[wording.MOST_ROWS :]),
        "passage_note": wording.passage_note(result),
        "absorbed": wording.absorbed_table(result),
        "quality": wording.quality_table(result),
        "quality_note": wording.quality_note(result),
        "figures": figures,
        "provenance": provenance_rows(result.provenance),
    }
