"""A result as a few lines of text."""

import textwrap

from fpcloak.model.case import Case
from fpcloak.report import wording
from fpcloak.report.case_warnings import case_warnings
from fpcloak.report.image_wording import image_lines
from fpcloak.report.map_wording import reading_lines
from fpcloak.results.outcome import Outcome

_MOST_SINKS = 6


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def wrapped(*lines: str) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines if line)


def _table(heading: str, rows: list[list[str]], note: str = "") -> str:
    return "\n".join(filter(None, [heading if rows else "", aligned(rows), wrapped(note)]))


def reading_text(case: Case) -> str:
    return wrapped(*(f"Read {line}" for line in reading_lines(case)), *image_lines(case))


def case_text(case: Case) -> str:
    """What there is to say before it is solved."""
    warnings = wrapped(*(f"Warning: {warning}" for warning in case_warnings(case)))
    return "\n".join(filter(None, [wording.title(case), reading_text(case), warnings]))


def summary_text(result: Outcome) -> str:
    sinks, heading = list(result.case.sinks), "First passage"
    if len(sinks) > _MOST_SINKS:
        heading += f", for the {_MOST_SINKS} largest of {len(sinks):,} sinks"
        sinks = wording.sinks_by_share(result)[:_MOST_SINKS]
    blocks = [
        wrapped(wording.title(result.case), *wording.verdict_lines(result)),
        wrapped(*(f"Warning: {warning}" for warning in result.warnings)),
        reading_text(result.case),
        _table(heading, wording.passage_table(result, sinks), wording.passage_note(result)),
        _table("Absorbed fraction A(t)", wording.absorbed_table(result)),
        _table("Cloaking", wording.quality_table(result), wording.quality_note(result)),
        "\n".join(wording.method_lines(result)),
    ]
    return "\n\n".join(block for block in blocks if block)
