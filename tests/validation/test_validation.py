import json
import re
import shutil
from pathlib import Path

import pytest
from support import ROOT

import fpcloak as fp
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients
from fpcloak.particles import ensemble
from fpcloak.validation import (
    between_reservoirs,
    buildable,
    changing_cloaks,
    closed_forms,
    open_questions,
    run,
    runner,
    tracked_cloaks,
)
from fpcloak.validation import solver_checks as checks
from fpcloak.validation.buildable import IsotropicDesigns
from fpcloak.validation.designs import Reading
from fpcloak.validation.evidence import Measured, all_of, any_of, exceeds


def test_a_difference_within_its_errors_decides_nothing():
    assert exceeds(Measured(1, 0.1), 0.5) is True
    assert exceeds(Measured(1, 0.1), 1.5) is False
    assert exceeds(Measured(1, 0.1), Measured(0.6, 0.1)) is None
    assert [all_of(True, None), all_of(False, None), any_of(True, None)] == [None, False, True]
    assert str(Measured(0.04512, 0.0021)) == "0.045 ± 0.002"


def test_an_answer_follows_its_measurements():
    def verdict(mismatch, counted, by_elements):
        none = Measured(0, 1e-5)
        readings = {
            "elements": Reading(Measured(mismatch, 2e-5), none, none, Measured(by_elements, 1e-3)),
            "particles": Reading(none, none, none, Measured(counted, 1e-3)),
        }
        survey = open_questions.Measurements({"convex diamond": readings}, {}, {}, {}, {}, {})
        (answer,) = (each for each in open_questions.ANSWERS if "convex" in each.statement)
        return answer.decide(survey).holds

    assert verdict(1e-5, 0.001, 0.001) is True
    assert verdict(9e-5, 0.001, 0.001) is verdict(1e-5, 0.009, 0.001) is None
    assert verdict(2e-4, 0, 0) is verdict(0, 0.02, 0) is verdict(0, 0, 0.02) is False


def test_a_verdict_says_if_the_leak_beside_it_was_not_compared():
    def verdict(leak_by_elements):
        none = Measured(0, 1e-5)
        readings = {
            "elements": Reading(none, none, none, leak_by_elements),
            "particles": Reading(none, none, none, Measured(0.1, 0.01)),
        }
        agreement = {"cloak": {"particles": "agree"}}
        _, rows = open_questions.Measurements(
            {"cloak": readings}, {}, {}, {}, {}, agreement
        ).tables()[0]
        return rows[-1][-1]

    assert verdict(Measured(0.1, 1e-3)) == "agree"
    assert verdict(None) == "agree (leak not compared)"


def once(function):
    """It answers every later call as it did the first."""
    answers = []

    def remembered(*arguments):
        answers.append(answers[0] if answers else function(*arguments))
        return answers[0]

    return remembered


@pytest.mark.slow
def test_validate_passes_and_then_fails_with_a_broken_solver(cli, monkeypatch):
    monkeypatch.setattr(open_questions, "examine", once(open_questions.examine))
    monkeypatch.setattr(buildable, "IsotropicDesigns", once(buildable.IsotropicDesigns))
    monkeypatch.setattr(IsotropicDesigns, "examine", once(IsotropicDesigns.examine))
    monkeypatch.setattr(changing_cloaks, "examine", once(changing_cloaks.examine))
    monkeypatch.setattr(tracked_cloaks, "examine", once(tracked_cloaks.examine))
    earlier = shutil.copytree(ROOT / "tests/data/format-1/validation", "out")
    status, said = cli("validate", "--tiny", "-o", earlier)
    record = json.loads(Path("out/validation.json").read_text())
    assert status == 0 and record["passed"], said
    claims = {claim["claim"]: claim for claim in record["claims"]}
    stratonovich = claims["Stratonovich cloaks worse than Itô"]
    assert stratonovich["equation"]["verdict"] == "holds"
    measured = {key: m["value"] for key, m in stratonovich["equation"]["measurements"].items()}
    assert measured["mismatch"] < 1e-4 < measured["Itô's mismatch"]
    assert measured["leak at ε = 0.05"] == pytest.approx(0.67, abs=0.015)
    assert measured["Itô's leak at ε = 0.05"] < 1e-3
    assert stratonovich["published_scheme"]["verdict"] == "holds"
    assert re.search(
        r"Stratonovich cloaks worse than Itô +holds, only by its leak at ε = 0.05", said
    )
    assert claims["Anti-Itô cloaks worse than Itô"]["equation"]["basis"] is None
    assert list(record["closed_forms"]) == list(closed_forms.TOPICS)
    assert [each["verdict"] for each in record["between_reservoirs"]["findings"]] == [
        *("holds", "does not hold", "holds", "holds"),
        *("does not hold", "holds", "does not hold", "does not hold"),
    ]
    assert [each["verdict"] == "holds" for each in record["changing_cloaks"]["findings"]] == [
        *(False, False, False),
        *(True, True, True, False, False, True),
    ]
    assert [each["verdict"] for each in record["tracked_cloaks"]["findings"]] == [
        *("does not hold", "does not hold", "holds")
    ]
    assert "Taylor and Aris" in Path("out/report.html").read_text()
    lag = claims["Itô arrivals lag a little"]["equation"]["measurements"]["A free − A"]
    assert lag["value"] == pytest.approx(0.042245, abs=1e-4)
    assert all(claim in Path("out/report.html").read_text() for claim in claims if "'" not in claim)
    questions = record["open_questions"]
    verdicts = {answer["answer"]: answer["verdict"] for answer in questions["answers"]}
    assert verdicts["A diamond of blocks cloaks under Itô"] == "does not hold"
    assert verdicts["It is exact when turned"] == "does not hold"
    assert verdicts["Its leak falls as more anisotropy is allowed"] == "holds"
    assert all(answer in said for answer in verdicts)
    assert "convex diamond" in Path("out/report.html").read_text()
    leak = questions["designs"]["diamond of blocks"]["elements"]["leak"]
    assert leak["value"] == pytest.approx(0.796, abs=0.005)
    # Four round cloaks, by two schemes each.
    assert Path("out/report.html").read_text().count("(leak not compared)") == 8
    built = record["buildable_cloaks"]["mismatches"]
    bare, cloaked = (
        built[name]["as designed"]["value"] for name in ("bare disc", "two shells, Fick")
    )
    assert cloaked < bare / 10 and "two shells, Fick" in said

    weight = ShellCoefficients.weight
    monkeypatch.setattr(ShellCoefficients, "weight", lambda *arguments: 1.01 * weight(*arguments))
    monkeypatch.setattr(checks, "GROUPS", (checks.reference_values,))
    monkeypatch.setattr(run, "CLAIMS", run.CLAIMS[:1])
    monkeypatch.setattr(open_questions, "design_checks", lambda runner: ())
    monkeypatch.setattr(between_reservoirs, "checks", lambda runner: ())
    monkeypatch.setattr(changing_cloaks, "checks", lambda runner: ())
    monkeypatch.setattr(tracked_cloaks, "checks", lambda runner: ())
    wrong = closed_forms.ClosedForm(
        "One", "1", 1, [closed_forms.Estimate("fingers", Measured(2), 0.5)]
    )
    monkeypatch.setattr(closed_forms, "TOPICS", {"Counting": lambda runner: [wrong]})
    status, said = cli("validate", "--tiny", "-o", "out")
    assert "FAILED: One, by fingers" in said and "0 of 1 checks pass" in said
    assert status == 1 and "FAILED: 13 cases match" in said
    assert "FAIL" in Path("out/report.html").read_text()


def test_runs_are_taken_up_only_by_the_same_code_and_only_to_finish(tmp_path, monkeypatch):
    runs, simulate = [], ensemble.simulate

    def counted(*arguments):
        runs.append(arguments[0])
        return simulate(*arguments)

    def total_runs(finish=False):
        each = runner.Runner(tmp_path, runner.SIZES["tiny"], {})
        each.begin()
        each.run("simulate", {"particles.count": 100})
        if finish:
            each.finish()
        return len(runs)

    monkeypatch.setattr(ensemble, "simulate", counted)
    assert [total_runs(), total_runs(finish=True), total_runs(), total_runs()] == [1, 1, 2, 2]
    edited = shutil.copytree(Path(fp.__file__).parent, tmp_path / "fpcloak")
    monkeypatch.setattr("fpcloak.runtime.provenance.__file__", str(edited / "runtime/x.py"))
    assert total_runs() == 2
    with (edited / "particles/ensemble.py").open("a") as source:
        source.write("# edited")
    assert total_runs() == 3
