"""``report.html`` for one result or several."""

import json
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fpcloak.model.identity import named_tables
from fpcloak.report import arrival_figures, field_figures, wording
from fpcloak.report.pages import provenance_rows, write_page
from fpcloak.report.style import embedded
from fpcloak.results.outcome import Outcome


def write_report(results: Sequence[Outcome], path: Path, names: Sequence[str] = ("",)) -> None:
    overlay = embedded(arrival_figures.overlay_figure(results, names)) if len(results) > 1 else None
    sections = [_section(result, name) for result, name in zip(results, names, strict=True)]
    write_page(path, "case.html", sections=sections, overlay=overlay)


def _section(result: Outcome, name: str) -> dict[str, Any]:
    case = result.case
    return {
        "name": name,
        "title": wording.title(case),
        "case": case,
        "limit": case.overdamped(),
        "singular": _is_singular(result),
        "verdict": result.verdict,
        "verdict_lines": wording.verdict_lines(result),
        "method_lines": wording.method_lines(result),
        "warnings": result.warnings,
        "absorbed": wording.absorbed_table(result),
        "walls": wording.wall_table(result),
        "quality": wording.quality_table(result),
        "figures": figures_of(result),
        "keys": [
            [f"{table}.{key}", textwrap.shorten(json.dumps(value, ensure_ascii=False), 300)]
            for table, keys in named_tables(case.to_dict())
            for key, value in keys.items()
        ],
        "provenance": provenance_rows(result.provenance),
    }


def _is_singular(result: Outcome) -> bool:
    return result.case.cloak.kind != "obstacle" and result.case.cloak.has_hole(result.case.box)


def figures_of(result: Outcome) -> list[tuple[str, str, str]]:
    """The heading, image and caption of each figure that the result has data for."""
    solid = result.case.box.dimension == 3
    caption = "Bin means of the cumulative arrival density on the bottom wall"
    caption += ", averaged over z." if solid else "."
    caption += " Bars are one standard error." if result.particles else ""
    figures = [("Arrival", arrival_figures.arrival_figure(result), caption)]
    if result.agreement:
        caption = (
            "Particles minus finite elements. If the methods agree, about 19 points in 20 lie in "
            "the grey band. Later times contain the earlier arrivals, so the panels are alike."
        )
        figures.append(("Residuals", arrival_figures.residual_figure(result), caption))
    if solid:
        caption = "Π(x, z; t) less the free solution. The first row sets the colour scale."
        if result.particles:
            noise = (
                result.case.bins
                * (result.particles.arrival[-1].mean() / result.particles.count) ** 0.5
            )
            caption += f" The particles' noise reaches {noise:.2g} in each cell."
        figures.append(("Arrival on the wall", arrival_figures.arrival_map_figure(result), caption))
    rings = " R₁ is solid and R₂ dashed." if result.case.cloak.outer_radius else ""
    if result.fem and result.fem.field:
        figure, library = field_figures.density_figure(result)
        plane = " in the cloak's mid-plane" if solid else ""
        caption = f"The finite-element density{plane}, jumps kept, drawn with {library}.{rings}"
        figures.append(("Density", figure, caption))
    if result.particles and result.particles.tracks and result.particles.tracks.fate.size:
        slab = " near the cloak's mid-plane" if solid else ""
        caption = f"A sample of the particles that are still diffusing{slab}.{rings}"
        figures.append(("Particles", field_figures.snapshot_figure(result), caption))
    return [(heading, embedded(figure), caption) for heading, figure, caption in figures]
