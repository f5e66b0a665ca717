"""A state, a stage or a change that cannot act is named, and one that can is not."""

import numpy as np
import pytest
from protocols import WITH_STATES, WITH_TIME, case_of

import fpcloak as fp
from fpcloak.report.case_warnings import case_warnings

LINE = {"box": {"bounds": [[0, 1]]}, "dynamics": {"form": "fick"}, "output": {"times": [1]}}
BOUND = {"name": "bound", "immobile": True, "rates": {"free": 1}}


def said(**tables):
    return " ".join(case_warnings(fp.Case.from_dict(LINE | tables)))


def free(**keys):
    return {"name": "free", "rates": {"bound": 2}} | keys


def stage(start, **changes):
    return {"start": start, "changes": {k.replace("_", "."): v for k, v in changes.items()}}


@pytest.mark.parametrize("name", [*WITH_STATES, *WITH_TIME])
def test_the_reference_cases_have_no_warning(name):
    assert not case_warnings(case_of(name))


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"state": [free(rates={}), BOUND]}, "state.bound has no effect: no rate"),
        (
            {"parameters": {"k": 0}, "state": [free(rates={"bound": "2*k"}), BOUND]},
            "state.bound has no effect",
        ),
        (
            {"state": [free(), BOUND | {"changes": {"medium.drift": 1, "medium.decay": 1}}]},
            "state.bound.changes.medium.drift has no effect: particles in an immobile state",
        ),
        ({"state": [BOUND | {"rates": {}}], "medium": {"drift": 1}}, "every state is immobile"),
        ({"stage": [stage(1, medium_decay=1)]}, "stage.1.start = 1 is not before the last"),
        ({"dynamics": {"period": 2}}, "dynamics.period has no effect"),
        ({"stage": [stage(0.5, box_right="absorbing")]}, "changes.box.right has no effect"),
        ({"stage": [stage(0.5, medium_decay=0)]}, "changes.medium.decay has no effect"),
        ({"stage": [stage(0.5)]}, "stage.1 has no effect"),
        ({"stage": [stage(t, medium_decay=1) for t in (0.2, 0.5)]}, "stage.2 has no effect"),
        (
            {"medium": {"drift": 1}, "state": [free(changes={"medium.drift": 2}), BOUND]},
            "medium.drift has no effect: every state",
        ),
        (
            {
                "state": [free(changes={"medium.drift": 2}), BOUND],
                "stage": [stage(0.5, medium_drift=3)],
            },
            "stage.1.changes.medium.drift has no effect: each state has a value of its own",
        ),
        (
            {"dynamics": {}, "stage": [stage(0.5, medium_diffusivity="1+x")]},
            "states no dynamics.form",
        ),
        ({"dynamics": {}, "medium": {"diffusivity": "1+x*t"}}, "states no dynamics.form"),
        ({"state": [free(rates={"bound": lambda t: 1 + t}), BOUND]}, "rates.bound takes (t)"),
        ({"box": {}, "source": {"reset": 1}}, "states no cloak"),
    ],
)
def test_what_cannot_act_is_named(tables, words):
    assert words in said(**tables)


@pytest.mark.parametrize(
    "tables",
    [
        {"stage": [stage(0.2, box_right="reflecting"), stage(0.5, box_right="absorbing")]},
        {"stage": [stage(0.2, box_right="reflecting"), stage(0.5)]},
        {"state": [free(rates={}), BOUND], "stage": [stage(0.5, state_free_rates_bound=1)]},
        {"state": [free(rates={"bound": "exp(-((t-0.5)/0.001)^2)"}), BOUND]},
        {"parameters": {"k": 1}, "stage": [stage(0.5, medium_decay="k")]},
        {"medium": {"decay": 1}, "state": [free(changes={"medium.decay": 2}), BOUND]},
        {"medium": {"decay": lambda x, t: np.exp(-t) + 0 * x}},
        {"medium": {"drift": "sin(2*pi*t)"}, "dynamics": {"period": 1}},
        {"box": {"bounds": [[0, "1+t"]]}, "probes": {"far": "max(x-1.5, 0)"}},
        {"source": {"kind": "none"}, "stage": [stage(0.5, box_left={"concentration": 1})]},
        {
            "source": {"kind": "none"},
            "state": [{"name": "a"}, {"name": "b", "changes": {"box.left": {"concentration": 1}}}],
            "stage": [stage(0.5, state_b_rates_a=1)],
        },
        {
            "region": [{"shape": "interval", "bounds": [0.2, 0.4], "name": "spot"}],
            "stage": [stage(0.5, region_spot_decay=3)],
        },
        {
            "medium": {"decay": 1},
            "region": [{"shape": "interval", "bounds": [0, 1], "name": "all", "decay": 2}],
            "stage": [stage(0.5, region_all_decay="default")],
        },
    ],
)
def test_what_acts_only_later_or_in_another_state_has_no_warning(tables):
    assert not said(**tables)
