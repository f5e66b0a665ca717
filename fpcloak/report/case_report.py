"""The reports of a case that is not yet solved, and of its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from fpcloak.model.boundaries_met import sinks_to_show
from fpcloak.model.case import Case
from fpcloak.report import experiment_tables, wording
from fpcloak.report import result_tables as tables
from fpcloak.report.case_warnings import warnings_before_a_run
from fpcloak.report.case_wording import experiment_notes, mass_noun, title
from fpcloak.report.change_wording import change_sentences
from fpcloak.report.contents import Report, Section, Table
from fpcloak.report.map_wording import reading_notes
from fpcloak.report.surface_wording import surface_notes
from fpcloak.results.outcome import Outcome

_NAMES_IN_A_TERMINAL = 6
# A terminal's table against time has about this many rows, and a page's this many.
_ROWS_IN_A_TERMINAL, _ROWS_ON_A_PAGE = 24, 48
_PERFECT = "A perfect cloak has 0 throughout. The lag is the delay of the mean arrival time."

# It returns the table of the sinks that have these names.
type TableOf = Callable[[list[str]], Table]


def case_report(case: Case) -> Report:
    warnings = warnings_before_a_run(case)
    return Report(subject=case, title=title(case), warnings=warnings, reading=_reading(case))


def _reading(case: Case) -> list[str]:
    return [
        *experiment_notes(case),
        *change_sentences(case),
        *reading_notes(case),
        *surface_notes(case),
    ]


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
        reading=_reading(result.case) if is_brief else (),
        body=[
            *("medium", "changes", "rates", "pores", "passage", "permeation"),
            *(_permeation if result.case.is_fed else _arrivals)(result, is_brief),
            "states",
            _states(result, is_brief),
            "signals",
            _signals(result, is_brief),
            *("arrival", "residuals", "wall"),
            Section("Cloaking", quality, note),
            *(
                "exit_time",
                "density",
                "state_density",
                "particles",
                "steady",
                "current",
                "time_spent",
            ),
        ],
        method_lines=wording.method_lines(result),
    )


def _arrivals(result: Outcome, is_brief: bool) -> list[Section]:
    table = partial(tables.passage_table, result)
    passage = _by_sink(result, "First passage", table, is_brief)
    return [
        replace(passage, note=tables.passage_note(result)),
        Section(f"Absorbed {mass_noun(result.case)} A(t)", tables.absorbed_table(result)),
    ]


def _permeation(result: Outcome, is_brief: bool) -> list[Section]:
    steady = partial(experiment_tables.permeation_table, result)
    times = _times_shown(len(result.case.sinks), is_brief)
    net = partial(experiment_tables.net_amount_table, result, most_times=times)
    note = experiment_tables.permeation_note(result)
    return [
        replace(_by_sink(result, "Permeation", steady, is_brief), note=note),
        _by_sink(result, "Net amount taken", net, is_brief),
    ]


def _times_shown(names: int, is_brief: bool) -> int:
    rows = _ROWS_IN_A_TERMINAL if is_brief else _ROWS_ON_A_PAGE
    return min(max(rows // max(names, 1), 4), wording.MOST_ROWS)


def _by_sink(result: Outcome, heading: str, table: TableOf, is_brief: bool) -> Section:
    """Return the section of all sinks, or of the largest with the rest folded or left out."""
    most, sinks = (
        _NAMES_IN_A_TERMINAL if is_brief else wording.MOST_ROWS,
        sinks_to_show(result.case),
    )
    if len(sinks) <= most:
        return Section(heading, table(sinks))
    sinks = wording.sinks_by_share(result)
    if is_brief:
        heading += f", for the {most} largest of {len(sinks):,} sinks"
        return Section(heading, table(sinks[:most]))
    folded = Section(f"The sinks that take less: {len(sinks) - most} more", table(sinks[most:]))
    return Section(heading, table(sinks[:most]), folded=folded)


def _states(result: Outcome, is_brief: bool) -> Section:
    most, states = _NAMES_IN_A_TERMINAL if is_brief else _ROWS_ON_A_PAGE, list(result.states)
    heading = f"{mass_noun(result.case).capitalize()} in each state"
    heading += f", for the first {most} of {len(states):,}" * (len(states) > most)
    times = _times_shown(len(states), is_brief)
    return Section(heading, experiment_tables.state_table(result, states[:most], times))


def _signals(result: Outcome, is_brief: bool) -> Section:
    most, probes = _NAMES_IN_A_TERMINAL if is_brief else wording.MOST_ROWS, list(result.probes)
    times = _times_shown(len(probes), is_brief)
    heading, folded = "Signals", None
    if len(probes) > most and is_brief:
        heading += f", for the first {most} of {len(probes):,} probes"
    elif len(probes) > most:
        others = experiment_tables.signal_table(result, probes[most:], times)
        folded = Section(f"The other probes: {len(probes) - most} more", others)
    rows = experiment_tables.signal_table(result, probes[:most], times)
    return Section(heading, rows, folded=folded)
