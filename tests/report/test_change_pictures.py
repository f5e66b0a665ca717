"""The words and the pictures of a case that changes show what its timetable holds."""

import numpy as np
import pytest
from protocols import case_of

import fpcloak as fp
from fpcloak.report.case_report import case_report
from fpcloak.report.change_figures import change_plots
from fpcloak.report.plots import sheet
from fpcloak.report.time_axes import mark_stages


def drawn(case, name="changes"):
    return {axes.get_title(): axes for axes in sheet(change_plots(case)[name].panels).axes}


def test_a_static_case_has_no_such_picture():
    assert not any(change_plots(fp.Case()).values())


def test_a_drift_is_drawn_between_its_moving_bounds():
    (mesh, walls) = drawn(case_of("collapsing"))["drift"].collections
    t, x = np.moveaxis(np.array(mesh.get_coordinates()), -1, 0)
    assert x[:, -1] == pytest.approx(1.2 * np.exp(-t[:, -1]))
    middles = (x[1:, 1:] + x[:-1, :-1]) / 2
    assert np.abs(mesh.get_array() - (0.8 - 0.5 * middles)).max() < 1e-3
    assert walls.get_label() == "absorbing" and len(walls.get_segments()) == 2


def test_each_state_has_its_field_and_its_walls():
    panels = drawn(case_of("gate"))
    assert list(panels) == ["U, open", "U, shut"]
    x, potential = panels["U, shut"].lines[0].get_data()
    assert potential == pytest.approx(-3 * x)
    kinds = [axes.get_legend_handles_labels()[1] for axes in panels.values()]
    assert kinds == [["absorbing", "reflecting"], ["reflecting"]]


def test_a_short_pulse_in_a_plane_is_among_the_snapshots_and_a_number_has_its_curve():
    tables = {"box": {"top": "1+t"}, "medium": {"decay": "(1+x)*exp(-((t-0.7)/0.001)^2)"}}
    panels = drawn(fp.Case.from_dict(tables))
    assert panels["k, t = 0.7"].images[0].get_array().max() == pytest.approx(1.5, abs=0.02)
    times, reactivity = panels["box.top"].lines[0].get_data()
    assert reactivity == pytest.approx(1 + times)


def test_a_rate_is_drawn_in_the_units_of_the_case():
    x, rate = drawn(case_of("reset"), "rates")["rate of resetting"].lines[0].get_data()
    assert rate == pytest.approx(4 * x) and x.max() > 1.99


def test_stages_are_marked_in_every_period():
    axes = drawn(case_of("quench"))["potential in kT"]
    axes.set_xlim(0, 1.9)
    mark_stages(axes, case_of("quench", {"dynamics.period": 1}))
    marks = [segment[0, 0] for segment in axes.collections[-1].get_segments()]
    assert marks == pytest.approx([0.3, 0.8, 1, 1.3, 1.8])


def test_the_words_name_what_acts_only_in_a_stage():
    spot = {"shape": "interval", "bounds": [0.2, 0.4], "name": "spot"}
    stage = {"start": 0.5, "changes": {"region.spot.decay": "3*t", "box.left": "absorbing"}}
    tables = {"box": {"bounds": [[0, 1]]}, "region": [spot], "stage": [stage]}
    report = case_report(fp.Case.from_dict(tables))
    assert report.title == "Itô, decay, 1 region, 1 stage, formulas of t, 1D"
    assert report.reading[0] == (
        "Stage 1, from t = 0.5, is the case with region.spot.decay = 3*t and box.left = absorbing."
    )
    assert report.reading[1] == "region.spot.decay depends on the time t."
