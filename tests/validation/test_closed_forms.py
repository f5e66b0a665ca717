"""Each closed form of the validation holds, and fails when both methods misread its case."""

import pytest
from support import slow_but

from fpcloak.validation.closed_forms import TOPICS
from fpcloak.validation.runner import SIZES, Runner

# Changes to a case that neither method could notice by comparing itself with the other.
MISREADINGS = {
    "Membranes": lambda case: {"region.3.membrane": 0.8 * case.regions[2].membrane},
    "Decay": lambda case: {"medium.decay": 1.2 * case.medium.decay},
    "Images": lambda case: {"medium.diffusivity.labels.0": 0.75},
    "Transport": lambda case: {"box.diffusivity": case.box.diffusivity / 2},
    "Fits": lambda case: {"box.bounds": [[-5.0, 2.4]]},
    "Reservoirs": lambda case: {"box.diffusivity": 1.3 * case.box.diffusivity},
    "Round bodies": lambda case: {"box.symmetry": None},
    "Probes": lambda case: {"box.diffusivity": 1.3 * case.box.diffusivity},
    "Curves": lambda case: {"box.bounds": [[0, 2.4]]},
    "States": lambda case: {f"state.1.rates.{case.state_names[1]}": 0.02},
    "Resetting": lambda case: {"source.reset": 1.5 * case.source.reset},
    "Time": lambda case: {"parameters.t": 0.0, "stage": None, "dynamics.period": None},
    "Paths": lambda case: {"parameters.k": 1.3 * case.parameters["k"]},
    "Jumps": lambda case: {"medium.potential": "k*abs(x)"},
    "Solids": lambda case: {"box.diffusivity": 1.1 * case.box.diffusivity},
    "Windows": lambda case: {"region.window.radius": 1.5 * case.regions[1].radius},
}


def passed(topic, runner):
    return [check.passed for form in TOPICS[topic](runner) for check in form.checks]


@pytest.mark.parametrize("topic", slow_but(TOPICS, "Decay"))
def test_every_check_passes_and_then_fails_on_a_misread_case(topic, tmp_path, monkeypatch):
    runner = Runner(tmp_path, SIZES["tiny"], {})
    assert set(passed(topic, runner)) == {True}

    as_given = runner.case

    def misread(changes):
        case = as_given(changes)
        return case.updated(MISREADINGS[topic](case))

    monkeypatch.setattr(runner, "case", misread)
    if topic == "Fits":
        # The particles must run the right case, or they would repeat the fit's mistake.
        monkeypatch.setattr(runner, "run", Runner(tmp_path, SIZES["tiny"], {}).run)
    assert set(passed(topic, runner)) == {False}
