"""A result as a few lines of text."""

import re
import textwrap
from collections.abc import Sequence

from fpcloak.model.case import Case
from fpcloak.report import wording
from fpcloak.report.case_warnings import warnings_before_a_run
from fpcloak.report.image_wording import image_lines
from fpcloak.report.map_wording import reading_lines
from fpcloak.report.result_tables import (
    absorbed_table,
    passage_note,
    passage_table,
    quality_note,
    quality_table,
)
from fpcloak.results.outcome import Outcome

_MOST_SINKS = 6


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def wrapped(*lines: str) -> str:
    """Return the lines as paragraphs. A key stays beside its value, so that it can be copied."""
    joined = (re.sub(" ([=±]) ", "\0\\1\0", line) for line in lines if line)
    paragraphs = (textwrap.fill(line, 100, subsequent_indent="  ") for line in joined)
    return "\n".join(paragraphs).replace("\0", " ")


def opening(title: str, verdict_lines: Sequence[str], warnings: Sequence[str]) -> str:
    """Return the title and the verdict, whose first line the warnings follow at once."""
    said = (f"Warning: {warning}" for warning in warnings)
    return wrapped(title, *verdict_lines[:1], *said, *verdict_lines[1:])


def _table(heading: str, rows: list[list[str]], note: str = "") -> str:
    return "\n".join(filter(None, [heading if rows else "", aligned(rows), wrapped(note)]))


def reading_text(case: Case) -> str:
    return wrapped(*(f"Read {line}" for line in reading_lines(case)), *image_lines(case))


def case_text(case: Case) -> str:
    """Return what there is to say of a case before it is solved."""
    warnings = wrapped(*(f"Warning: {warning}" for warning in warnings_before_a_run(case)))
    return "\n".join(filter(None, [wording.title(case), reading_text(case), warnings]))


def summary_text(result: Outcome) -> str:
    sinks, heading = list(result.case.sinks), "First passage"
    if len(sinks) > _MOST_SINKS:
        heading += f", for the {_MOST_SINKS} largest of {len(sinks):,} sinks"
        sinks = wording.sinks_by_share(result)[:_MOST_SINKS]
    blocks = [
        opening(wording.title(result.case), wording.verdict_lines(result), result.warnings),
        reading_text(result.case),
        _table(heading, passage_table(result, sinks), passage_note(result)),
        _table("Absorbed fraction A(t)", absorbed_table(result)),
        _table("Cloaking", quality_table(result), quality_note(result)),
        wrapped(*wording.method_lines(result)),
    ]
    return "\n\n".join(block for block in blocks if block)
