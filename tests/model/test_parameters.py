"""Named numbers, in any number or formula of a case."""

import json
from dataclasses import replace

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.model.identity import fingerprint

TABLES = {
    "parameters": {"width": "2*lambda", "lambda": 1.0, "κ": 3.0},
    "box": {"bounds": [[0, "width"]], "diffusivity": "κ/3", "right": "κ"},
    "medium": {"decay": "0.1*κ*x"},
    "region": [
        {"shape": "interval", "bounds": ["lambda/2", "lambda"], "membrane": "κ", "name": "κ"}
    ],
    "output": {"times": ["width", "0.1*width"]},
    "particles": {"count": "1000*κ"},
}
BY_HAND = fp.Case(
    box=fp.Box(bounds=[[0, 4]], right=3),
    medium=fp.Medium(decay="0.3*x"),
    regions=[fp.Interval([1, 2], membrane=3)],
    times=[0.4, 4],
)


def test_numbers_and_fields_follow_a_change_also_in_a_stored_case():
    case = fp.Case.from_dict(TABLES)
    stored = fp.Case.from_dict(json.loads(json.dumps(case.to_dict())))
    assert stored == case and case.particles.count == 3000 and case.regions[0].name == "κ"
    for each in (case, stored, replace(case, bins=3)):
        changed = each.updated({"parameters.lambda": 2})
        assert fp.solve(changed).fem.absorbed == pytest.approx(fp.solve(BY_HAND).fem.absorbed, 1e-9)
        assert fingerprint(changed) != fingerprint(each)


def test_a_number_that_is_set_no_longer_follows():
    case = fp.Case.from_dict(TABLES)
    for fixed in (case.updated({"output.times": [7]}), replace(case, times=[7])):
        changed = fixed.updated({"parameters.lambda": 2})
        assert changed.times == (7,) and changed.box.sides == (4,)
    with pytest.raises(fp.InputError, match="would not follow"):
        replace(case, parameters={**case.parameters, "lambda": 2})


def test_they_reach_cloaks_maps_and_labels():
    labels = {0: "a", 1: {"value": 2.0, "membrane": "2*a"}, 2: {"boundary": "a"}}
    image = {
        "values": np.array([[0, 0], [1, 2]]),
        "labels": labels,
        "extent": [-0.5, 0.5, "-a", "a"],
    }
    case = fp.Case.from_dict({"parameters": {"a": 0.5}, "medium": {"diffusivity": image}})
    case = fp.Case.from_dict(case.to_dict()).updated({"parameters.a": 0.75})
    given = case.medium.diffusivity
    assert (given.labels["1"].membrane, given.labels["2"].boundary, given.extent[3]) == (
        1.5,
        0.75,
        0.75,
    )
    assert {m.tensor(np.zeros((1, 2)))[0, 0, 0] for m in case.general.materials.values()} == {
        0.75,
        2,
    }
    cloak = fp.Case.from_dict({"parameters": {"a": 2}, "cloak": {"core_diffusivity": "a"}})
    expected = fp.hiding_epsilon(4, 0.25, 1)
    assert cloak.updated({"parameters.a": 4}).cloak.epsilon == pytest.approx(expected)


def test_set_and_vary_address_them(cli, tmp_path):
    (tmp_path / "case.toml").write_text(
        'parameters.rate = 3\nbox = {dimension = 1, right = 0}\nmedium.decay = "2*rate"\n'
    )
    assert cli("solve", "case.toml", "--set", "parameters.rate=5", "-o", "one")[0] == 0
    assert fp.load("one").fem.mean_arrival_time == pytest.approx(0.1)
    assert cli("sweep", "case.toml", "--vary", "parameters.rate=1,2", "-o", "many")[0] == 0
    times = sorted(
        fp.load(each).fem.mean_arrival_time for each in (tmp_path / "many/cases").iterdir()
    )
    assert times == pytest.approx([0.25, 0.5])
    status, said = cli("solve", "case.toml", "--set", "parameters.rat=5")
    assert status == 2 and "no parameter 'rat'. Did you mean 'rate'?" in said


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"parameters": {"x": 1}}, "parameters.x has a name with a meaning"),
        ({"parameters": {"ito": 1}}, "parameters.ito has a name with a meaning"),
        ({"parameters": {"a b": 1}}, "one word"),
        ({"parameters": {"a": [1]}}, "parameters.a must be a number"),
        ({"parameters": {"a": "b", "b": "a"}}, "in a circle"),
        ({"parameters": {"a": 1}, "box": {"size": "a*x"}}, "box.size is one number"),
        (
            {"parameters": {"ab": 1}, "box": {"size": "abc"}},
            "box.size, 'abc' is unknown. Did you mean 'ab'",
        ),
        ({"parameters": {"ab": 1}, "medium": {"decay": "abc"}}, "medium.decay, 'abc' is unknown"),
        ({"medium": {"decay": "rate"}}, r"goes in \[parameters\]"),
        ({"parameters": {"a": 1}, "box": {"top": "reflectng"}}, "Did you mean 'reflecting'"),
        ({"parameters": {"a": 1}, "box": {"size": "-a"}}, "box.size must be above 0"),
    ],
)
def test_a_mistake_is_named(tables, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Case.from_dict(tables)
