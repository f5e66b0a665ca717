"""What a case says of itself: the paper's defaults, misnamed arguments, and keys that are idle."""

import copy
import json
import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.model.identity import fingerprint
from fpcloak.report.case_report import case_report
from fpcloak.report.case_warnings import case_warnings
from fpcloak.report.terminal import as_text

NO_CLOAK, FICK = 'cloak.kind = "none"', '"fick"'
LINE = {"dimension": 1}
DISC = {"shape": "disc", "centre": [0, 0], "radius": 0.2}
PHASES = np.repeat([[1, 2]], 2, axis=1).repeat(4, axis=0)


def said(case, **options):
    case = case if isinstance(case, fp.Case) else fp.Case.from_dict(case)
    return "\n".join(case_warnings(case, **options))


def image(labels, values=PHASES):
    return {"medium": {"diffusivity": {"values": values, "labels": labels}}}


def test_a_box_that_holds_the_cloak_unasked_says_so_and_keeps_saying_it(tmp_path):
    """The plain box has T = L²/2D = 25."""
    case = fp.Case(box=fp.Box(size=10, diffusivity=2))
    result = fp.solve(case, tmp_path)
    assert result.fem.mean_arrival_time > 27 and NO_CLOAK in result.warnings[0]
    assert fp.load(tmp_path).warnings == result.warnings
    plain = fp.solve(case.updated({"cloak.kind": "none"}))
    assert plain.fem.mean_arrival_time == pytest.approx(25) and not plain.warnings
    assert not fp.solve(case.updated({"cloak.kind": "nonlinear"}), tmp_path).warnings


@pytest.mark.parametrize(
    "changes",
    [
        {"box.size": [2, 1]},
        {"box.diffusivity": 3},
        {"box.dimension": 3},
        {"box.top": 0.5},
        {"box.bounds": [[-0.4, 0.6], [-0.5, 0.5]]},
        {"source.kind": "uniform"},
    ],
)
def test_any_change_of_the_box_names_the_cloak(changes):
    assert NO_CLOAK in said(fp.Case.from_file(None, changes))
    assert NO_CLOAK in said(fp.Case().updated(changes))
    assert not said(fp.Case.from_file(None, changes | {"cloak.epsilon": 0.1}))
    assert not said(fp.Case().updated(changes).updated({"cloak.kind": "nonlinear"}))


def test_a_cloak_that_stays_beneath_an_added_medium_is_named():
    assert NO_CLOAK in said(replace(fp.Case(), medium=fp.Medium(decay=1.0)))


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"box": {"size": [1, 1], "diffusivity": 1}, "output": {"times": [1], "bins": 5}},
        {"dynamics": {"form": 0.5}, "particles": {"scheme": "paper", "dt": 1e-4, "bridge": False}},
        {"box": {"size": 3}, "cloak": {"kind": "diamond"}},
        {"box": {"size": 3}, "cloak": {"kind": "none", "inner_radius": 0.3}},
        {"box": LINE},
        {"medium": {"diffusivity": [2, 0.5, 1], "potential": "y"}},
        {"medium": {"diffusivity": "sin(x)^2 + cos(x)^2"}},
        {"medium": {"diffusivity": ["2 + y", 0, 1]}},  # ∇·D = 0
        {"region": [DISC | {"boundary": "absorbing"}]},
        {"region": [DISC | {"diffusivity": 1.0, "potential": 1.0, "membrane": 2.0}]},
        image({1: "reflecting", 2: 0.3}),
    ],
)
def test_the_paper_a_stated_choice_and_a_default_that_changes_nothing_are_silent(tables):
    assert said(tables) == ""


@pytest.mark.parametrize(
    "tables",
    [
        {"box": LINE, "medium": {"diffusivity": "1 + x"}},
        {"box": LINE, "medium": {"diffusivity": "1 - 0.9*exp(-(x - 0.1234)^2/1e-9)"}},
        {"medium": {"diffusivity": [1, 0, "2 + y"]}},
        {"medium": {"diffusivity": {"values": [[1, 2], [0.5, 1]]}}},
        {"medium": {"diffusivity": lambda x, y: 2 + y}},
        {"box": {"diffusivity": 1e-15}, "region": [DISC | {"diffusivity": 2e-15}]},
        image({1: 1.0, 2: 0.1}),
        image({1: 1.0, 2: 0.1}, np.stack([PHASES] * 4)) | {"box": {"dimension": 3}},
    ],
)
def test_ito_in_a_medium_that_varies_names_fick_unless_it_was_stated(tables):
    assert FICK in said(tables)
    assert FICK not in said(tables | {"dynamics": {"form": "ito"}})


def test_two_phases_in_series_have_ito_s_tortuosity_and_a_warning():
    """In series, Fick's law gives τ = (1/1 + 1/0.1)/2. Under Itô, DP is linear whatever D is."""
    case = fp.Case.from_dict(image({1: 1.0, 2: 0.1}) | {"box": {"bottom": "reflecting"}})
    unstated = fp.transport(case, across="x", method="solve")
    assert unstated.fem.tortuosity == pytest.approx(1) and FICK in unstated.warnings[0]
    fick = fp.transport(replace(case, form="fick"), across="x", method="solve")
    assert fick.fem.tortuosity == pytest.approx(5.5) and not fick.warnings


def test_the_partition_of_a_slow_region_is_mentioned():
    """In a closed line P goes as e^(−U)/D under Itô, which is 2/0.01."""
    slow = fp.Interval([0, 0.5], diffusivity=0.01, potential=-np.log(2))
    result = fp.solve(fp.Case(box=fp.Box(dimension=1, right="reflecting"), regions=[slow]))
    outside, inside = result.fem.steady_at([-0.25, 0.25])
    assert inside / outside == pytest.approx(200) and "partition" in result.warnings[0]


def test_pores_that_differ_from_the_reservoirs_name_fick():
    assert FICK in said(image({1: "reflecting", 2: 0.3}), has_reservoirs=True)
    assert not said(image({1: "reflecting", 2: 1.0}), has_reservoirs=True)
    assert not said({"medium": {"diffusivity": 0.3}}, has_reservoirs=True)


@pytest.mark.parametrize(
    "copied",
    [
        lambda case: case.updated({"particles.seed": 1}).updated({"box.size": 2}),
        lambda case: replace(case, bins=4),
        lambda case: pickle.loads(pickle.dumps(case)),
        copy.deepcopy,
    ],
)
def test_what_was_stated_survives_a_copy_and_changes_no_identity(copied):
    unstated = fp.Case()
    particles = fp.ParticleSettings(dt=1e-5)
    cloak, times = fp.NonlinearCloak(0.25, 0.35), [0.01, 0.1, 0.5, 2]
    stated = replace(unstated, cloak=cloak, form="ito", times=times, particles=particles)
    for key in ("cloak.kind", "dynamics.form", "output.times", "particles.dt"):
        assert copied(stated).is_stated(key) and not copied(unstated).is_stated(key)
    assert copied(stated) == copied(unstated) and hash(stated) == hash(unstated)
    assert json.dumps(stated.to_dict()) == json.dumps(unstated.to_dict())
    assert fingerprint(copied(stated)) == fingerprint(copied(unstated))


def test_the_template_is_silent_and_states_neither_default(cli):
    cli("init")
    assert not said(fp.Case.from_file("case.toml"))
    assert NO_CLOAK in said(fp.Case.from_file("case.toml", {"box.size": 10}))
    graded = {"cloak.kind": "none", "medium.diffusivity": "2 + y"}
    assert FICK in said(fp.Case.from_file("case.toml", graded))


def test_a_case_that_is_only_shown_says_what_a_solve_would_refuse():
    case = fp.Case.from_dict({"box": {"top": "absorbing"}, "cloak": {"kind": "none"}})
    assert "Only transport can run" in as_text(case_report(case)) and not said(case)


def in_time(x, y, t=0.0):
    return 1.0 + t


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"box": LINE, "medium": {"drift": [lambda t: np.exp(-t)]}}, "medium.drift[0] takes (t)"),
        ({"box": LINE, "medium": {"decay": lambda c: 1 + c}}, "position alone"),
        ({"medium": {"potential": lambda x, time_s: time_s}}, "depend on time"),
        ({"medium": {"decay": in_time}}, "depend on time"),
        ({"medium": {"potential": lambda y, x: x}}, "in that order"),
        ({"source": {"density": lambda r, theta: 1 + r}}, "polar"),
        ({"region": [DISC | {"name": "a", "drift": lambda y, x: [x, y]}]}, "region.a.drift"),
    ],
)
def test_a_function_that_was_meant_to_get_something_else_is_named(tables, words):
    assert words in said(tables)


@pytest.mark.parametrize(
    "function", [lambda x, y: y, lambda a, b: b, lambda *xy: xy[1], np.hypot, partial(in_time, t=1)]
)
def test_a_function_of_the_position_is_silent(function):
    assert not said({"medium": {"decay": 1.0, "potential": function}})


SMALL = DISC | {"radius": 0.1, "name": "small"}
WHOLE = {"shape": "rectangle", "centre": [0, 0], "size": [2, 2]}


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"parameters": {"k": 1, "unused": "2*k"}, "medium": {"decay": "k"}}, "parameters.unused"),
        ({"particles": {"dt": 1e-3}}, "particles.dt"),
        ({"particles": {"scheme": "paper", "tolerance": 1e-3}}, "particles.tolerance"),
        ({"particles": {"bridge": False}}, "particles.bridge"),
        ({"fem": {"mesh": "own.msh", "mesh_size": 0.1}}, "fem.mesh_size"),
        ({"box": LINE, "output": {"bins": 50}}, "output.bins"),
        ({"medium": {"potential": 2}}, "medium.potential"),
        (image({1: 1.0, 2: 1.0, 7: "absorbing"}), "medium.diffusivity.labels.7"),
        ({"region": [SMALL | {"boundary": "absorbing"}, DISC | {"decay": 1}]}, "region.small"),
        ({"region": [SMALL | {"decay": 2}, DISC | {"boundary": "reflecting"}]}, "region.small"),
        ({"medium": {"decay": 3}, "region": [WHOLE | {"decay": 1}]}, "medium.decay"),
    ],
)
def test_a_key_that_cannot_act_is_named(tables, key):
    (warning,) = case_warnings(fp.Case.from_dict(tables))
    assert warning.startswith(f"{key} has no effect")


def test_a_parameter_acts_through_a_number_another_parameter_or_the_caller():
    parameters = {"a": 0.1, "b": "2*a", "t0": "c", "c": 1}
    tables = {"parameters": parameters, "region": [DISC | {"radius": "b", "boundary": 1}]}
    assert not said(tables, used_elsewhere={"t0"})
    assert "parameters.t0" in said(tables)


def test_a_stored_case_asks_for_none_of_the_settings_that_it_lists():
    assert not said(fp.Case().updated({"box.size": 2}).to_dict())
