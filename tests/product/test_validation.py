import json
from pathlib import Path

import pytest

from fpcloak.fem.radial.coefficients import Coefficients
from fpcloak.validation import checks, run
from fpcloak.validation.evidence import Measured, all_of, any_of, exceeds


def test_a_difference_within_its_errors_decides_nothing():
    assert exceeds(Measured(1, 0.1), 0.5) is True
    assert exceeds(Measured(1, 0.1), 1.5) is False
    assert exceeds(Measured(1, 0.1), Measured(0.6, 0.1)) is None
    assert [all_of(True, None), all_of(False, None), any_of(True, None)] == [None, False, True]
    assert str(Measured(0.04512, 0.0021)) == "0.045 ± 0.002"


def test_validate_passes_and_then_fails_with_a_broken_solver(cli, monkeypatch):
    status, said = cli("validate", "--tiny", "-o", "out")
    record = json.loads(Path("out/validation.json").read_text())
    assert status == 0 and record["passed"], said
    claims = {claim["claim"]: claim for claim in record["claims"]}
    stratonovich = claims["Stratonovich cloaks worse than Itô"]
    assert stratonovich["equation"]["verdict"] == "does not hold"
    assert stratonovich["published_scheme"]["verdict"] == "holds"
    lag = claims["Itô arrivals lag a little"]["equation"]["measurements"]["A free − A"]
    assert lag["value"] == pytest.approx(0.042245, abs=1e-4)
    assert all(claim in Path("out/report.html").read_text() for claim in claims if "'" not in claim)

    weight = Coefficients.weight
    monkeypatch.setattr(Coefficients, "weight", lambda *arguments: 1.01 * weight(*arguments))
    monkeypatch.setattr(checks, "GROUPS", (checks.reference_values,))
    monkeypatch.setattr(run, "CLAIMS", run.CLAIMS[:1])
    status, said = cli("validate", "--tiny", "-o", "out")
    assert status == 1 and "FAILED: 13 cases match" in said
    assert "FAIL" in Path("out/report.html").read_text()
