"""A result as a few lines of text."""

import textwrap

from fpcloak.report import wording
from fpcloak.results.outcome import Outcome


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def summary_text(result: Outcome) -> str:
    def wrapped(lines: list[str]) -> str:
        return "\n".join(textwrap.fill(line, 110, subsequent_indent="  ") for line in lines)

    walls = wording.wall_table(result)
    blocks = [
        wrapped([wording.title(result.case), *wording.method_lines(result)]),
        "Absorbed fraction A(t)\n" + aligned(wording.absorbed_table(result)),
        f"By wall, at t = {result.times[-1]:g}\n{aligned(walls)}" if walls else "",
        "Cloaking\n" + aligned(wording.quality_table(result)),
        wrapped([f"Warning: {warning}" for warning in result.warnings]),
        wrapped(wording.verdict_lines(result)),
    ]
    return "\n\n".join(block for block in blocks if block)
