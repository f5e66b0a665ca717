"""What a result prints: each number with an error that covers it, and warnings by the verdict."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT

import fpcloak as fp
from fpcloak.report import result_tables, transport_report
from fpcloak.report.digits import counted_fraction, enclosing, estimated, told_apart


def covers(text, truth):
    value, error = map(float, text.split(" ± "))
    return abs(value - truth) <= 1.5 * error  # rounding adds up to half a digit


def test_the_printed_errors_of_a_line_cover_its_closed_forms():
    """From the reflecting end, T = L²/2D and its variance is L⁴/6D². A(t) is Fourier's series."""
    result = fp.solve(fp.Case(box=fp.Box(size=3, diffusivity=0.5, dimension=1), times=[2.0]))
    _, (_, _, *passage) = result_tables.passage_table(result, ["right"])
    assert all(map(covers, passage, (1, 9, 54)))
    odd = np.arange(1, 200, 2)
    modes = np.sin(odd * np.pi / 2) / odd * np.exp(-((odd * np.pi / 6) ** 2))
    assert covers(result_tables.absorbed_table(result)[1][-1], 1 - 4 / np.pi * modes.sum())


def test_a_conductance_known_to_two_percent_has_three_digits():
    stored = fp.load(ROOT / "tests/data/format-1-image/across")
    rough = replace(stored, fem=replace(stored.fem, conductance=0.2348466, error_estimate=0.02))
    assert transport_report.table(rough)[1] == ["conductance", "0.235 ± 0.005"]
    assert "0.2348" not in repr(rough)


@pytest.mark.parametrize("sample", ["format-1/result", "format-1-media/result"])
def test_every_solved_or_counted_number_of_a_table_has_an_error(sample):
    result = fp.load(ROOT / "tests/data" / sample)
    rows = [row[2:] for row in result_tables.passage_table(result, result.case.sinks)[1:]]
    rows += [row[2:] for row in result_tables.absorbed_table(result)[1:]]
    rows += [row[1:] for row in result_tables.quality_table(result)[1:]]
    assert len(rows) > 3 and all(" ± " in cell or cell == "–" for row in rows for cell in row)


def test_bounds_are_rounded_outwards_and_other_numbers_to_what_tells_them_apart():
    assert enclosing(0.23019, 0.23951) == ("0.2301", "0.2396")
    assert enclosing(1.66091e-13, 1.66203e-13) == ("1.6609e-13", "1.6621e-13")
    assert enclosing(0.0, 0.0) == ("0", "0")
    assert told_apart(0.63512, 0.70534) == ("0.635", "0.705")
    assert estimated(0.25, 1e-16) == "0.25000000 ± 3e-08"
    assert counted_fraction(0.0, 20_000) == "0 ± 5e-05"


def test_warnings_follow_the_verdict_s_first_line_wherever_it_is_shown():
    result = fp.load(ROOT / "tests/data/format-1/result").with_warnings(["Mind this."])
    assert re.search(r"Verdict: agree[^\n]*\nWarning: Mind this.\n", repr(result))
    cell = result._repr_html_()
    assert cell.index("Verdict: agree") < cell.index("Mind this.") < cell.index("None of the")
    assert 'class="note good"' not in cell


def test_a_sweep_says_once_what_all_its_cases_share(tmp_path):
    graded = {"box": {"dimension": 1}, "medium": {"diffusivity": "1 + x"}}
    shared, own = fp.sweep(graded, {"output.bins": [20, 7]}, tmp_path).warnings
    assert shared.startswith("The case states no") and own.startswith("output.bins = 7: ")
