"""The verdict on amounts, reservoirs, symmetries and probes, each with a negative control."""

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.comparison.experiments import SIGNALS
from fpcloak.comparison.statistics import Summed

BEAD = {"bounds": [[0, 1]], "symmetry": "sphere", "right": {"concentration": 2, "transfer": 4}}


def case(count=20_000, keep=10**6, **tables):
    settings = {"output": {"times": [0.05, 0.3]}, "particles": {"count": count, "keep": keep}}
    return fp.Case.from_dict(settings | tables)


def against(result, changes):
    wrong = fp.solve(result.case.updated(changes)).fem
    return fp.judge(result.case, wrong, result.particles)


def test_a_wrong_concentration_or_symmetry_disagrees():
    result = fp.compare(case(box=BEAD))
    assert result.verdict == "agree"
    assert (
        against(result, {"box.right": BEAD["right"] | {"concentration": 2.06}}).verdict
        == "disagree"
    )
    assert against(result, {"box.symmetry": "cylinder"}).verdict == "disagree"


@pytest.mark.parametrize("tables", [{"medium": {"drift": -2000}}, {"output": {"times": [1e4]}}])
def test_a_thin_layer_and_a_late_time_raise_no_alarm(tables):
    box = {"bounds": [[0, 1]], "left": {"concentration": 1}, "right": "reflecting"}
    # The layer lies within the reservoir's skin, so no particle has a say.
    expected = "undecided" if "medium" in tables else "agree"
    assert fp.compare(case(5000, box=box, **tables)).verdict == expected


def test_the_amount_of_a_source_only_scales_the_verdict():
    one, many = (fp.compare(case(2000, source={"amount": amount})) for amount in (1, 3e12))
    assert many.verdict == "agree" and many.agreement.tests == one.agreement.tests
    for name in ("allowance", "detectable_absorbed", "detectable_arrival", "detectable_mass"):
        assert getattr(many.agreement, name) == pytest.approx(3e12 * getattr(one.agreement, name))
    for name in ("distance", "distance_stderr", "noise_floor"):
        found, expected = (getattr(each.cloaking["particles"], name) for each in (many, one))
        assert found == pytest.approx(3e12 * expected, rel=0.05)
    assert fp.judge(many.case, one.fem, many.particles).verdict == "disagree"


def test_probes_alone_decide_a_closed_box():
    box = {"bounds": [[0, 1]], "right": "reflecting"}
    result = fp.compare(case(keep=0, box=box, probes={"position": "x"}))
    assert result.verdict == "agree" and result.agreement.compared == (SIGNALS,)
    assert "'position'" in (wrong := against(result, {"box.diffusivity": 1.3})).worst_quantity
    assert wrong.verdict == "disagree"
    assert fp.compare(case(keep=0, box=box, probes={"all": 1})).verdict == "undecided"


@pytest.mark.parametrize("expected", [0.1, 3, 30, 3000])
def test_a_sum_of_few_unequal_shares_raises_no_false_alarm(expected):
    random, runs = np.random.default_rng(0), 200_000
    large, small = random.poisson(expected, runs), random.poisson(10 * expected, runs)
    sums, stderr = (large + small / 20)[None], np.sqrt(large + small / 400)[None]
    test = Summed("", str, np.ones(runs), 0 * sums + 1.5 * expected, sums, 0 * sums, stderr, 1.0)
    assert (test.p_values() < 1e-3).mean() < 1e-3
