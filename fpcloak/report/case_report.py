"""The reports of a case that is not yet solved, and of its result."""

from fpcloak.model.case import Case
from fpcloak.report import result_tables as tables
from fpcloak.report import wording
from fpcloak.report.case_warnings import warnings_before_a_run
from fpcloak.report.case_wording import title
from fpcloak.report.contents import Report, Section
from fpcloak.report.map_wording import reading_notes
from fpcloak.results.outcome import Outcome

_SINKS_IN_A_TERMINAL = 6
_PERFECT = "A perfect cloak has 0 throughout. The lag is the delay of the mean arrival time."


def case_report(case: Case) -> Report:
    warnings = warnings_before_a_run(case)
    return Report(subject=case, title=title(case), warnings=warnings, reading=reading_notes(case))


def result_report(result: Outcome, is_brief: bool = False) -> Report:
    """Return the report of a result. A brief one, for a terminal, lists only the largest sinks."""
    quality, note = tables.quality_table(result), tables.quality_note(result)
    if quality and not is_brief:
        note = f"{_PERFECT} {note}"
    return Report(
        subject=result,
        title=title(result.case),
        warnings=result.warnings,
        verdict=result.verdict,
        verdict_lines=wording.verdict_lines(result),
        reading=reading_notes(result.case) if is_brief else (),
        body=[
            *("medium", "pores", "passage"),
            _first_passage(result, is_brief),
            Section("Absorbed fraction A(t)", tables.absorbed_table(result)),
            *("arrival", "residuals", "wall"),
            Section("Cloaking", quality, note),
            *("exit_time", "density", "particles", "steady", "time_spent"),
        ],
        method_lines=wording.method_lines(result),
    )


def _first_passage(result: Outcome, is_brief: bool) -> Section:
    most = _SINKS_IN_A_TERMINAL if is_brief else wording.MOST_ROWS
    heading, sinks, folded = "First passage", list(result.case.sinks), None
    if len(sinks) > most:
        sinks = wording.sinks_by_share(result)
        if is_brief:
            heading += f", for the {most} largest of {len(sinks):,} sinks"
        else:
            others = tables.passage_table(result, sinks[most:])
            folded = Section(f"The sinks that take less: {len(sinks) - most} more", others)
    rows = tables.passage_table(result, sinks[:most])
    return Section(heading, rows, tables.passage_note(result), folded)
