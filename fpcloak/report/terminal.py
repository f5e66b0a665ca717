"""A report as a few lines of text."""

import re
import textwrap

from fpcloak.report.contents import Report, Section, Table


def aligned(rows: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def wrapped(*lines: str) -> str:
    """Return the lines as paragraphs. A key stays beside its value, so that it can be copied."""
    joined = (re.sub(" ([=±]) ", "\0\\1\0", line) for line in lines if line)
    paragraphs = (textwrap.fill(line, 100, subsequent_indent="  ") for line in joined)
    return "\n".join(paragraphs).replace("\0", " ")


def as_text(report: Report) -> str:
    """Return a report without its plots. The warnings follow the verdict's first line at once."""
    verdict, warnings = report.verdict_lines, (f"Warning: {text}" for text in report.warnings)
    blocks = [
        wrapped(report.title, *verdict[:1], *warnings, *verdict[1:]),
        wrapped(*report.reading),
        *(_section_text(part) for part in report.body if isinstance(part, Section)),
        wrapped(*report.method_lines),
    ]
    return "\n\n".join(filter(None, blocks))


def _section_text(section: Section) -> str:
    heading = section.heading if section.rows else ""
    return "\n".join(filter(None, [heading, aligned(section.rows), wrapped(section.note)]))
