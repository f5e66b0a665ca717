"""Each input of an experiment acts, or is named."""

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.report.case_report import case_report
from fpcloak.report.case_warnings import case_warnings
from fpcloak.report.terminal import as_text

HELD = {"concentration": 2.0}
FILM = {"bounds": [[0, 1]], "left": HELD}
ROCK = {"shape": "disc", "centre": [0, 0], "radius": 0.2, "boundary": "reflecting"}
SPOT = {"shape": "disc", "centre": [0, 0], "radius": 0.1, "name": "spot"}
PLUG = {"shape": "interval", "bounds": [0, 0.2], "boundary": "reflecting"}
SEALED_WELL = np.pad(np.pad([[2]], 1, constant_values=0), 2, constant_values=1)


def case_of(tables):
    return fp.Case.from_dict({"cloak": {"kind": "none"}, "dynamics": {"form": "fick"}} | tables)


def image(labels):
    return {"medium": {"diffusivity": {"values": SEALED_WELL, "labels": {1: 1.0} | labels}}}


def idle_in(tables):
    return [text for text in case_warnings(case_of(tables)) if "no effect" in text]


WELL = {2: {"boundary": HELD, "name": "well"}}


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"box": FILM, "source": {"amount": 3}}, "source.amount"),
        ({"box": FILM, "probes": {"dark": 0}}, "probes.dark"),
        ({"box": FILM, "probes": {"far": "exp(-100*(x - 50)^2)"}}, "probes.far"),
        ({"region": [ROCK], "probes": {"hidden": "max(0, 0.01 - x^2 - y^2)"}}, "probes.hidden"),
        ({"region": [ROCK, SPOT]}, "region.spot"),
        (image({0: "reflecting", 2: "reflecting"}) | {"region": [SPOT]}, "region.spot"),
        ({"box": FILM, "region": [PLUG]}, "box.left"),
        ({"region": [SPOT | {"boundary": HELD}, ROCK]}, "region.spot"),
        ({"region": [ROCK, SPOT | {"boundary": HELD}]}, "region.spot"),
        (image({0: "reflecting"} | WELL), "The reservoir 'well'"),
    ],
)
def test_what_cannot_act_is_named_once(tables, key):
    (warning,) = idle_in(tables)
    assert warning.startswith(f"{key} has no effect")


@pytest.mark.parametrize(
    "tables",
    [
        {"box": FILM, "source": {"kind": "uniform", "amount": 3}},
        {"box": FILM, "parameters": {"w": 0.1}, "probes": {"beam": "exp(-x^2/w)"}},
        {"probes": {"needle": "exp(-((x - 0.123)^2 + y^2)/1e-8)"}},
        {"probes": {"pixel": {"values": np.pad([[1.0]], 150), "interpolation": "pixels"}}},
        {"region": [ROCK, SPOT | {"centre": [0.15, 0]}]},
        {"region": [SPOT | {"radius": 1e-4}, ROCK | {"boundary": None, "decay": 1}]},
        {"box": {"dimension": 3, "top": HELD}, "region": [SPOT | {"centre": [0, 0, 0]}]},
        image({0: 0.5} | WELL),
    ],
)
def test_what_acts_is_not_named(tables):
    assert not idle_in(tables)


def test_a_region_without_a_diffusivity_is_said_to_be_only_a_probe():
    said = " ".join(as_text(case_report(case_of({"region": [SPOT]}))).split())
    assert "plain box, 1 probe" in said and "'spot' has no diffusivity" in said
    assert "no diffusivity" not in as_text(case_report(case_of({"region": [SPOT | {"decay": 1}]})))


def test_a_probe_s_map_and_function_are_checked_as_those_of_a_field():
    probes = {"mask": {"values": np.ones((2, 6))}, "gate": lambda x, t: t}
    said = " ".join(as_text(case_report(case_of({"probes": probes}))).split())
    assert "Read probes.mask: 2 rows × 6 columns" in said and "probes.mask is stretched" in said
    assert "probes.gate takes (x, t)" in said
