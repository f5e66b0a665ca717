"""The verdict on cases with states and time: the right case agrees, and a near one does not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from protocols import case_of

import fpcloak as fp
from fpcloak.comparison.censoring import passage_until
from fpcloak.comparison.densities import DENSITY, STATE_DENSITY
from fpcloak.comparison.quantities import CURVES, MOMENTS
from fpcloak.comparison.states import STATES
from fpcloak.model.answers.passage import ArrivalCurves, Passage

# A first stage that is 5% late moves A(t) by 0.005, which takes more particles to see.
OWN_KEYS = {
    "quench": {"particles.count": 200_000, "particles.keep": 20_000},
    "driven": {"dynamics.period": 2 * np.pi / 3, "output.times": [0.3, 0.5]},
}


@cache
def compared(name):
    return fp.compare(case_of(name, {"particles.count": 20_000} | OWN_KEYS.get(name, {})))


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("binding", {"state.bound.rates.free": 1.8}),
        pytest.param("quench", {"stage.1.start": 0.315}, marks=pytest.mark.slow),
        pytest.param("quench", {"stage.2.start": 0.84}, marks=pytest.mark.slow),
        pytest.param("driven", {"medium.drift": ["3*cos(6*t+0.3)"]}, marks=pytest.mark.slow),
        ("reset", {"source.reset": "3*x"}),
        pytest.param(
            "collapsing",
            {"box.bounds": [["-1.2*exp(-t)", "1.2*exp(-1.1*t)"]]},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_wrong_rate_a_late_stage_and_a_wrong_phase_each_disagree(name, wrong):
    result = compared(name)
    assert result.verdict == "agree" and {CURVES, MOMENTS, DENSITY} < {*result.agreement.compared}
    other = fp.solve(result.case.updated(wrong)).fem
    assert fp.judge(result.case, other, result.particles).verdict == "disagree"


def test_particles_in_the_wrong_states_disagree_although_all_amounts_are_right():
    result = compared("binding")
    assert {STATES, STATE_DENSITY} < {*result.agreement.compared}
    tracks = result.particles.tracks
    states, is_left = tracks.states.copy(), tracks.states[1] >= 0
    states[1, is_left] = np.random.default_rng(0).permutation(states[1, is_left])
    shuffled = replace(result.particles, tracks=replace(tracks, states=states))
    agreement = fp.judge(result.case, result.fem, shuffled)
    assert agreement.verdict == "disagree" and "the mass of '" in agreement.worst_quantity


@pytest.mark.slow
def test_a_density_that_lags_behind_moving_bounds_disagrees():
    result = compared("collapsing")
    tracks = replace(result.particles.tracks, snapshots=1.1 * result.particles.tracks.snapshots)
    agreement = fp.judge(result.case, result.fem, replace(result.particles, tracks=tracks))
    assert agreement.verdict == "disagree" and "moved with the bounds" in agreement.worst_quantity


def test_particles_that_start_at_rest_on_the_edge_of_a_strip_agree():
    changes = {"source.state": "bound", "source.position": [0.97], "particles.count": 4000}
    agreement = fp.compare(case_of("binding", changes | {"output.times": [0.3]})).agreement
    assert agreement.verdict == "agree" and STATE_DENSITY in agreement.compared


def test_what_a_stage_takes_at_once_counts_in_the_mean_time():
    """A quarter arrives at t = 1, and another quarter evenly from then until t = 2."""
    times, absorbed = np.array([0.5, 1, 1, 2]), np.array([0, 0, 0.25, 0.5])
    curves = ArrivalCurves(times, {"right": absorbed}, {"right": np.r_[0, 0, 0.25, 0.25]}, False)
    fem = replace(
        compared("binding").fem,
        curves=curves,
        absorbed_by_wall={"right": absorbed[-1:]},
        passage={"right": Passage(None, None, None)},
    )
    assert passage_until(fem, "right", 2.0).mean_time == pytest.approx(1.25)
