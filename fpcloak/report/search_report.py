"""A fit or a design in words, for the terminal and for its page."""

import math
from typing import Any

import numpy as np

from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.report import case_wording
from fpcloak.report.pages import filled, provenance_rows
from fpcloak.report.terminal import aligned, wrapped
from fpcloak.report.wording import Table, measured, verdict_lines
from fpcloak.results.searches import FitOutcome, OptimumOutcome, SearchOutcome

# A form whose ln L is lower by less than this is as good.
_AS_GOOD = 3.0

# A heading, its table, and a note.
type Section = tuple[str, Table, str]


def title(found: SearchOutcome) -> str:
    what = f"Design for {found.goal}" if isinstance(found, OptimumOutcome) else "Fit"
    return f"{what}: {case_wording.title(found.case)}"


def _verdict_lines(found: SearchOutcome) -> list[str]:
    worst = [check for check in found.checks if found.verdict and check.verdict == found.verdict]
    if not worst:
        return []
    lines = verdict_lines(worst[0])[:2]
    if len(found.checks) > 1:
        return [lines[0], f"That holds for {len(worst)} of the {len(found.checks)} conditions."]
    return lines


def warnings(found: SearchOutcome) -> list[str]:
    of_checks = (f"In the best case: {text}" for check in found.checks for text in check.warnings)
    return list(dict.fromkeys([*found.warnings, *of_checks]))


def _fit_sections(found: FitOutcome) -> list[Section]:
    rows = [["key", "value", "95% interval"]]
    for key, value in found.values.items():
        stderr, (low, high) = found.stderr[key], found.intervals[key]
        shown = measured(value, stderr if math.isfinite(stderr) else None)
        rows.append(
            [key, shown, f"{low:.5g} to {high:.5g}" + ", by profile" * (key in found.profiled)]
        )
    sections = [("Fitted values", rows, f"ln L = {found.log_likelihood:.3f}. {_test_line(found)}")]
    if len(keys := list(found.values)) > 1:
        rows = [["", *(f"{number}" for number in range(1, len(keys) + 1))]]
        for number, (key, row) in enumerate(zip(keys, found.correlations, strict=True), 1):
            rows.append([f"{number} {key}", *("–" if np.isnan(r) else f"{r:.3f}" for r in row)])
        sections.append(("Correlations", rows, ""))
    return sections + ([_ranking(found.ranking)] if found.ranking else [])


def _test_line(found: FitOutcome) -> str:
    test = found.test
    if test.p_value is None:
        return "There are too few data for a test of fit."
    return (
        f"The model {'passes' if test.passed else 'fails'} the test of fit: a deviance of "
        f"{test.deviance:.1f} with {test.degrees_of_freedom} degrees of freedom has p = "
        f"{test.p_value:.2g}."
    )


def _ranking(ranking: dict[str, float]) -> Section:
    best = max(ranking.values())
    rows = [["form", "ln L", "below the best"]]
    rows += [[form, f"{value:.3f}", f"{best - value:.2f}"] for form, value in ranking.items()]
    alike = [form for form, value in ranking.items() if best - value < _AS_GOOD]
    if len(alike) > 1:
        return "Forms", rows, f"These data cannot tell {' from '.join(alike)}."
    return "Forms", rows, f"Of these forms, the data follow {alike[0]}."


def _design_sections(found: OptimumOutcome) -> list[Section]:
    def shown(value: Any) -> str:
        if np.ndim(value) == 0:
            return f"{value:.6g}"
        shape = " × ".join(map(str, value.shape))
        return f"{shape} values from {value.min():.4g} to {value.max():.4g}"

    rows = [["key", "value"], *([key, shown(value)] for key, value in found.values.items())]
    note = f"The objective went from {found.first:.6g} to {found.objective:.6g}."
    return [("Best values", rows, note)]


def _sections(found: Any) -> list[Section]:
    return _fit_sections(found) if isinstance(found, FitOutcome) else _design_sections(found)


def _method_lines(found: SearchOutcome) -> list[str]:
    lines = [f"The search took {found.seconds:.1f} s."]
    if isinstance(found, FitOutcome):
        change = f"Finer elements changed ln L by {found.refinement_change:.1e}."
        return [found.reading, f"{lines[0]} {change}"]
    return lines


def summary_text(found: SearchOutcome) -> str:
    blocks = [
        wrapped(title(found), *_verdict_lines(found)),
        wrapped(*(f"Warning: {warning}" for warning in warnings(found))),
        *(
            f"{name}\n{aligned(rows)}\n{wrapped(note)}".strip()
            for name, rows, note in _sections(found)
        ),
        wrapped(*_method_lines(found)),
    ]
    return "\n\n".join(block for block in blocks if block)


def plots(found: Any, sensitivity: SensitivityField | None = None) -> dict[str, Any]:
    from fpcloak.report.arrival_figures import arrival_plot
    from fpcloak.report.case_report import medium_plot, plots_of
    from fpcloak.report.search_figures import fit_plots, sensitivity_plot

    if isinstance(found, FitOutcome):
        return fit_plots(found.histograms) | {"medium": medium_plot(found.case)}
    of_result = plots_of(found.result)
    shown = {name: of_result[name] for name in ("medium", "arrival", "passage")}
    if found.goal == "cloaking":
        shown["arrival"] = arrival_plot(found.result, as_a_cloak=True)
    return shown | {
        "sensitivity": sensitivity and sensitivity_plot(found.case, sensitivity, found.goal)
    }


def page(found: SearchOutcome, sensitivity: SensitivityField | None = None) -> str:
    from fpcloak.report.case_report import all_printed

    section = {
        "title": title(found),
        "verdict": found.verdict,
        "verdict_lines": _verdict_lines(found),
        "method_lines": _method_lines(found),
        "warnings": warnings(found),
        "tables": _sections(found),
        "figures": all_printed(plots(found, sensitivity)),
        "case": found.case,
        "rows": case_wording.key_rows(found.case),
        "provenance": provenance_rows(found.provenance),
    }
    return filled("findings.html", s=section)
