"""The cases that a case with states or time is set against."""

import numpy as np
import pytest
from mpi4py import MPI
from protocols import case_of

import fpcloak as fp
from fpcloak import baselines
from fpcloak.model.controls import has_changing_cloak, plain_box, without_cloak

SETTINGS = fp.FemSettings()


def test_the_control_of_a_cloak_has_no_cloak_in_any_state_or_stage_and_all_else():
    slow = fp.State("slow", {"cloak.gain": 0.5, "medium.decay": 1}, {"free": 1})
    later = {"cloak.epsilon": 0.1, "state.slow.changes.cloak.gain": 2, "box.top": 3.0}
    case = fp.Case(
        cloak=fp.NonlinearCloak(0.25, 0.35, 0.25),
        source=fp.Source(reset=2),
        states=[fp.State("free", rates={"slow": 3}), slow],
        stages=[fp.Stage(0.2, later)],
    )
    free = without_cloak(case)
    assert has_changing_cloak(case)
    assert {variant.cloak.kind for variant in free.timetable.samples} == {"none"}
    assert free.sinks == case.sinks == ("bottom", "top", "decay")
    assert free.source.reset == 2 and free.states[0] == case.states[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"stage": [{"start": 0.2, "changes": {"cloak.epsilon": 0.1}}]},
        {"cloak.epsilon": "0.25 - 0.1*tanh(t)"},
        {
            "parameters.eps": 0.25,
            "cloak.epsilon": "eps",
            "stage": [{"start": 0.2, "changes": {"parameters.eps": 0.1}}],
        },
    ],
)
def test_a_cloak_that_is_switched_on_is_set_against_the_closed_form(changes):
    static = fp.Case(cloak=fp.NonlinearCloak(0.25, 0.35, 0.25))
    free, expected = (
        baselines.free_of(c, MPI.COMM_SELF) for c in (static.updated(changes), static)
    )
    assert free.error_estimate is None
    np.testing.assert_array_equal(free.arrival, expected.arrival)


def test_the_plain_box_keeps_what_the_walls_do_and_nothing_of_the_medium():
    quench, binding, collapsing = (
        plain_box(case_of(name), SETTINGS) for name in ("quench", "binding", "collapsing")
    )
    assert [stage.changes for stage in quench.stages] == [{}, {"box.left": "absorbing"}]
    assert binding.is_static and binding.medium.plain
    assert collapsing.timetable.bounds_at(1)[0] == pytest.approx([-1.2 / np.e, 1.2 / np.e])


def test_a_reservoir_in_a_hole_keeps_its_formula_and_its_stages_in_the_plain_box():
    well = {"shape": "disc", "centre": [0.2, 0], "radius": 0.1}
    tables = {
        "region": [
            well | {"centre": [-0.2, 0], "decay": 1},
            well | {"boundary": {"concentration": "1+t"}},
        ],
        "stage": [{"start": 1, "changes": {"region.1.decay": 2, "region.2.boundary": "absorbing"}}],
    }
    plain = plain_box(fp.Case.from_dict(tables), SETTINGS).timetable
    assert [len(plain.at(t).regions) for t in (0.5, 1.5)] == [1, 1]
    assert plain.at(0.5).regions[0].boundary.concentration == 1.5
    assert plain.at(1.5).regions[0].boundary == "absorbing"


def test_the_plain_box_has_the_source_s_amount_if_only_a_state_has_a_reservoir():
    fed = fp.State("fed", {"box.left": {"concentration": 5}})
    case = fp.Case(box=fp.Box(bounds=[[0, 1]]), states=[fed], times=[9])
    assert not baselines.free_of(case, MPI.COMM_SELF).absorbed.any()
    with_source = case.updated({"source.kind": "uniform", "source.amount": 2})
    assert baselines.free_of(with_source, MPI.COMM_SELF).absorbed == pytest.approx([2])


def test_a_baseline_is_meshed_as_finely_as_the_case(monkeypatch):
    sizes, solve = [], baselines.by_elements

    def spy(case, *others, **options):
        sizes.append(case.fem.mesh_size)
        return solve(case, *others, **options)

    monkeypatch.setattr(baselines, "by_elements", spy)
    film = fp.Box(bounds=[[0, 1]], left={"concentration": 1})
    baselines.free_of(fp.Case(box=film, fem=fp.FemSettings(mesh_size=0.02)), MPI.COMM_SELF)
    assert sizes == [0.02]


def test_a_plain_box_whose_changes_are_refused_is_that_of_the_start_and_says_so(monkeypatch):
    def refuse(*_, **__):
        raise fp.InputError("Too fast.")

    monkeypatch.setattr(baselines, "by_elements", refuse)
    case = case_of("quench")
    free, first = (
        baselines.free_of(c, MPI.COMM_SELF) for c in (case, case.updated({"stage": None}))
    )
    assert "that of t = 0" in free.warnings[0] and not first.warnings
    np.testing.assert_array_equal(free.absorbed, first.absorbed)
