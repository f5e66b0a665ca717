import json

import pytest
from support import ROOT, launch, slow_but

# For each study: its ranks, the way to one of its numbers, and what that must be.
STUDIES = {
    "paper_figures": (2, ["absorbed_particles", 2], pytest.approx(0.587, abs=0.025)),
    "supplement": (1, ["overdamped_limits", "variable friction"], pytest.approx(0.60794, abs=1e-4)),
    "conventions": (2, ["adaptive", "A(0.5)", 2], pytest.approx(0.101, abs=0.015)),
    "convergence": (1, ["mesh size, degree 1", "rate"], pytest.approx(2, abs=0.4)),
    "beyond_the_paper": (1, ["gain", "matched gain"], pytest.approx(1.2492863, abs=1e-7)),
    "buildable_cloak": (
        1,
        ["mismatches", "bare disc", "as designed", "value"],
        pytest.approx(0.286, abs=1e-3),
    ),
    "between_reservoirs": (
        1,
        ["cloaks", "fick", "flux", "value"],
        pytest.approx(0.76694, abs=1e-4),
    ),
    "changing_cloaks": (
        1,
        ["disguises", "Itô", "binding", "lag", "value"],
        pytest.approx(0.547968 / 0.5 - 1, abs=1e-4),  # as without binding
    ),
    "tracked_cloaks": (
        1,
        ["differences", "Stratonovich, ε = 0.1", "value"],
        pytest.approx(0, abs=1e-3),  # its paths are the images of plain ones
    ),
    "open_questions": (
        1,
        ["designs", "diamond of blocks", "elements", "mismatch", "value"],
        pytest.approx(0.3857, abs=1e-3),
    ),
}


def test_every_study_is_listed():
    assert {path.stem for path in (ROOT / "studies").glob("*.py")} == {*STUDIES, "study"}


@pytest.mark.parametrize("name", slow_but(STUDIES, "convergence"))
def test_a_study_runs_at_tiny_size(tmp_path, name):
    ranks, keys, expected = STUDIES[name]
    done = launch(ROOT / f"studies/{name}.py", "--tiny", "-o", tmp_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    number = json.loads((tmp_path / "numbers.json").read_text())
    for key in keys:
        number = number[key]
    assert number == expected
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures and figures == {path.stem for path in tmp_path.glob("*.pdf")}
