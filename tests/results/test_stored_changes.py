"""Results with states and time are stored, exported and swept whole, and the sample still opens."""

import csv
import pickle
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from protocols import REFERENCES, case_of
from support import ROOT

import fpcloak as fp
from fpcloak.api import run
from fpcloak.model.identity import fingerprint
from fpcloak.runtime.archive import plain

SAMPLE = ROOT / "tests/data/format-1-states"
CASE = fp.Case.from_file(SAMPLE / "gate.toml")


@pytest.fixture(scope="module")
def gate(tmp_path_factory):
    path = tmp_path_factory.mktemp("gate")
    return path, run("compare", CASE, path)  # which draws no report


def rows_of(path, **wanted):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if row.items() >= wanted.items()]


def test_every_field_is_loaded_as_it_was(gate):
    path, result = gate
    loaded = fp.load(path)
    assert fingerprint(loaded.case) == fingerprint(CASE) and repr(loaded) == repr(result)
    solved, stored = (replace(r.fem, evaluator=None, occupancy=None) for r in (result, loaded))
    assert plain(stored) == plain(solved) and plain(loaded.particles) == plain(result.particles)
    assert fp.judge(loaded.case, loaded.fem, loaded.particles) == result.agreement
    assert result.verdict == "agree" and "each state's density" in result.agreement.compared


def test_each_state_has_its_density_in_the_amount_of_the_source(gate):
    fem, x = gate[1].fem, (np.arange(2000) + 0.5) / 1000
    for number, state in enumerate(("open", "shut", "stuck")):
        mass = 2 * fem.density_at(x, 0.5, state).mean()
        assert mass == pytest.approx(fem.in_state[state][1], abs=1e-3)
        drawn = fem.field.state_density[number, 1, fem.field.cells].mean(axis=1)
        widths = np.ptp(fem.field.points[fem.field.cells, 0], axis=1)
        assert drawn @ widths == pytest.approx(mass, abs=3e-3)
    assert sum(fem.in_state.values()) + fem.absorbed == pytest.approx(3)
    with pytest.raises(fp.InputError, match=r"'shot' is not a state.*shut"):
        fem.density_at(x, 0.5, "shot")


def test_the_table_the_vtk_files_and_the_dataset_have_the_states(gate):
    path, result = gate
    for method, solution in result.methods.items():
        (row,) = rows_of(path / "states.csv", method=method, state="shut", time="0.5")
        assert float(row["amount"]) == solution.in_state["shut"][1]
    stuck = result.fem.field.state_density[2, 1]
    np.testing.assert_array_equal(pyvista.read(path / "density_1.vtu")["P_stuck"], stuck)
    np.testing.assert_array_equal(result.fem.to_pyvista()["P_stuck(t=0.5)"], stuck)
    data = result.to_xarray().sel(state="stuck", time=0.5)
    np.testing.assert_array_equal(data.state_density, stuck)
    gap = data.in_state.sel(solution="fem") - data.in_state.sel(solution="particles")
    assert abs(gap) < 4 * data.in_state_stderr < 0.3


def test_the_sample_opens_with_the_same_answer_and_is_drawn(gate, cli, tmp_path):
    stored = fp.load(SAMPLE / "result")
    assert fingerprint(stored.case) == fingerprint(CASE)
    assert stored.fem.in_state["stuck"] == pytest.approx(gate[1].fem.in_state["stuck"], abs=1e-3)
    assert fp.judge(stored.case, stored.fem, stored.particles).verdict == "agree"
    assert cli("report", SAMPLE / "result", "-o", "page.html")[0] == 0
    page = (tmp_path / "page.html").read_text()
    for heading in ("What changes", "How the medium changes", "Rates of", "Amount in each state"):
        assert f"<h2>{heading}" in page


def test_exports_have_the_points_between_moving_bounds(tmp_path):
    fp.solve(case_of("collapsing"), tmp_path)
    ends = 1.2 * np.exp(-0.6) * np.array([-1, 1])
    assert pyvista.read(tmp_path / "density_1.vtu").bounds[:2] == pytest.approx(ends)
    x = fp.load(tmp_path).to_xarray().point_x.sel(time=0.6)
    assert [x.min(), x.max()] == pytest.approx(ends)


def test_functions_in_rates_and_changes_leave_their_fingerprints(cli, tmp_path):
    def case(height):
        rate, drift = (lambda x: height * x), (lambda x, t: t * x)
        return case_of(
            "gate", {"state.open.rates.shut": rate, "state.shut.changes.medium.drift": drift}
        )

    result = fp.solve(case(2), "kept")
    for kept in (fp.load("kept"), pickle.loads(pickle.dumps(result))):
        assert kept.case.is_record and fingerprint(kept.case) == fingerprint(case(2))
        assert kept.fem.in_state["shut"] == pytest.approx(result.fem.in_state["shut"])
    assert kept.plot("medium", "states")
    with pytest.raises(fp.InputError, match=r"another case: state\.1\.rates"):
        fp.solve(case(3), "kept")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("source.reset", 2),
        ("source.state", "shut"),
        ("state.open.rates.shut", 7),
        ("state.open.rates.stuck.scale", 2),
        ("stage.1.start", 0.11),
        ("stage.1.changes.box.left", 3),
        ("dynamics.period", 0.5),
    ],
)
def test_each_new_key_makes_another_case(key, value):
    assert fingerprint(CASE.updated({key: value})) != fingerprint(CASE)


def test_a_sweep_over_a_rate_has_the_states(tmp_path):
    done = fp.sweep(case_of("gate"), {"state.open.rates.shut": [3, 6]}, tmp_path)
    slow, fast = (float(r["amount_in_shut"]) for r in done.rows() if r["time"] == 0.1)
    assert slow < fast == pytest.approx(REFERENCES["gate"]["in_state"]["shut"][0], abs=1e-4)
