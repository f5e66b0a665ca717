"""A design reaches its optimum from any start and at any scale, or says why not.

On the line between two absorbing walls, from its middle, the right wall takes the share
1/(1 + exp(−vL/2D)), and without a drift the mean time is L²/8D.
"""

import numpy as np
import pytest
from designs import between_walls
from scipy.optimize import OptimizeResult
from scipy.special import logit

import fpcloak as fp
from fpcloak.fem.repeated.discretisation import FixedMesh
from fpcloak.search import many_values

DRIFT, POTENTIAL = "medium.drift", "medium.potential"
FLAT = {POTENTIAL: {"values": [0.0] * 8}}
slow = pytest.mark.slow


def optimise(*given, **keys):
    return fp.optimise(*given, method="solve", **keys)


def share(result):
    return result.fem.passage["right"].share


def miss(result):
    return (share(result) - 0.8) ** 2


@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(n, marks=slow) for n in (0, *range(3, 12)))])
def test_the_optimum_ignores_the_guess_the_limits_the_units_and_the_scale(seed):
    random = np.random.default_rng(seed)
    length, diffusivity, scale = 10 ** random.uniform([-6, -12, -20], [3, 3, 20])
    wanted, offset = random.uniform(0.1, 0.9), random.choice([0, -1, 1e4]) * scale
    speed = diffusivity / length
    limits = speed * 10 ** random.uniform(2, 6, 2) * [-1, 1]
    guess = speed * random.choice([0, 1, 10]) * random.uniform(-9, 9)
    case = between_walls({DRIFT: [guess]}, length, diffusivity)
    best = optimise(case, {DRIFT: limits}, lambda r: offset + scale * (share(r) - wanted) ** 2)
    assert best.values[DRIFT] / speed == pytest.approx(2 * logit(wanted), abs=1e-3)
    assert best.converged and not best.warnings


@pytest.mark.parametrize(
    ("guess", "limits", "offset"),
    [
        (1e-3, (1e-3, 100), 0.0),
        pytest.param(1.0, (0, 1e6), 0.0, marks=slow),
        pytest.param(1.0, (1e-3, 100), 1e6, marks=slow),
        pytest.param(10.0, (1e-3, 100), 0.0, marks=slow),
    ],
)
def test_an_objective_that_starts_huge_or_at_zero_reaches_its_optimum(guess, limits, offset):
    case = between_walls({"output.times": [1]}, diffusivity=guess)
    free = {"box.diffusivity": limits}
    best = optimise(case, free, lambda r: offset + (r.fem.mean_arrival_time - 0.0125) ** 2)
    assert best.values["box.diffusivity"] == pytest.approx(10, rel=1e-3) and best.converged


def test_a_share_that_starts_flat_runs_to_its_limit():
    best = optimise(between_walls({DRIFT: [-30.0]}), {DRIFT: (-40, 40)}, "share.left")
    assert best.values[DRIFT] == 40 and best.objective == pytest.approx(np.exp(-20), rel=0.01)
    assert best.converged and "upper limit" in best.warnings[0]


@slow
def test_a_valley_between_two_plateaus_is_found():
    case, free = between_walls({DRIFT: [-300.0]}), {DRIFT: (-400, 400)}
    best = optimise(case, free, lambda r: (share(r) - 0.99) ** 2)
    assert best.values[DRIFT] == pytest.approx(2 * logit(0.99), rel=1e-3) and best.converged


@slow
def test_two_keys_meet_two_targets_in_a_curved_valley():
    """The mean time is (L/2v) tanh(vL/4D), and that tanh is 0.6 at a share of 0.8."""
    free = {DRIFT: (-100, 100), "box.diffusivity": (0.01, 1e3)}
    best = optimise(
        between_walls(), free, lambda r: miss(r) + (100 * r.fem.mean_arrival_time - 1) ** 2
    )
    assert list(best.values.values()) == pytest.approx([30, 15 / logit(0.8)], rel=1e-3)
    assert best.converged


def test_a_key_that_does_nothing_is_named_and_left_alone():
    """Without a drift the share is the source's position, whatever D is."""
    free = {"source.position": (0.1, 0.9), "box.diffusivity": (0.1, 10)}
    best = optimise(between_walls(), free, miss)
    assert list(best.values.values()) == pytest.approx([0.8, 1], rel=1e-4) and best.converged
    assert [text.split()[0] for text in best.warnings] == ["box.diffusivity"]


@slow
def test_a_map_that_does_nothing_is_named():
    """Under Itô, D is only a clock."""
    case = between_walls({"medium.diffusivity": {"values": [1.0] * 4}, "dynamics.form": "ito"})
    best = optimise(case, {"medium.diffusivity": (0.1, 10)}, "share.left")
    assert best.warnings[0].startswith("medium.diffusivity does not change")


@slow
def test_a_search_stops_before_cases_that_are_refused():
    best = optimise(between_walls(), {"source.position": (-1, 2)}, "share.left")
    assert best.objective < 1e-4 and "source.position stops beside" in best.warnings[0]


@slow
def test_a_function_may_be_undefined_away_from_the_start():
    def miss_of_log(result):
        return np.log(2 - result.case.medium.drift[0]) ** 2

    with np.errstate(invalid="raise", divide="raise"):
        best = optimise(between_walls({DRIFT: [-3.0]}), {DRIFT: (-9, 9)}, miss_of_log)
    assert best.values[DRIFT] == pytest.approx(1, rel=1e-3)


@slow
def test_a_mesh_that_misleads_is_stepped_back_from(monkeypatch):
    """Beyond a drift of 5, this fixed mesh claims the wanted share."""
    honest = FixedMesh.solution

    def misleading(mesh, case, whole=False):
        if case.medium.drift[0] > 5:
            case = case.updated({DRIFT: [2 * logit(0.8)]})
        return honest(mesh, case, whole)

    monkeypatch.setattr(FixedMesh, "solution", misleading)
    best = optimise(between_walls({DRIFT: [1.0]}), {DRIFT: (0, 90)}, miss)
    assert best.values[DRIFT] == pytest.approx(2 * logit(0.8), rel=1e-3) and best.converged


@slow
def test_a_search_that_an_ordinary_solve_contradicts_has_not_converged(monkeypatch):
    honest = FixedMesh.solution
    monkeypatch.setattr(
        FixedMesh, "solution", lambda mesh, case, whole: honest(mesh, case.updated({DRIFT: [3.0]}))
    )
    best = optimise(between_walls(), {"box.diffusivity": (1, 2)}, "share.left")
    assert not best.converged and "an ordinary solve gives" in best.warnings[0]


@pytest.mark.parametrize("limit", [100, pytest.param(20, marks=slow)])
def test_a_free_potential_within_wide_limits_beats_a_ramp(limit):
    """A ramp of 20 kT is within the limits, and has the mean time tanh(5)/40."""
    best = optimise(between_walls(FLAT), {POTENTIAL: (-limit, limit)}, "mean_time.right")
    assert best.first == pytest.approx(0.125) and best.objective < np.tanh(5) / 40
    assert best.objective == pytest.approx(fp.solve(best.case).fem.passage["right"].mean_time)
    assert best.converged and not best.warnings


@slow
def test_a_free_potential_that_outruns_its_mesh_says_so():
    free = {POTENTIAL: (-100, 100)}
    best = optimise(between_walls(FLAT), free, "mean_time.right", maximise=True)
    assert best.objective > 1e6 and not best.converged and best.warnings


@slow
def test_a_free_potential_leaves_a_plateau():
    case = between_walls(FLAT | {DRIFT: [-30.0]})
    best = optimise(case, {POTENTIAL: (-40, 40)}, "share.left")
    assert best.first > 0.999999 and best.objective < 0.01


def test_a_failed_line_search_is_not_convergence(monkeypatch):
    monkeypatch.setattr(many_values, "minimize", lambda *_, **__: OptimizeResult(status=2))
    best = optimise(between_walls(FLAT), {POTENTIAL: (-3, 3)}, "mean_time.right")
    assert best.objective == best.first and not best.converged and "stalled" in best.warnings[0]


@slow
def test_the_penalty_never_makes_a_design_worse_than_its_start():
    step = between_walls({POTENTIAL: {"values": [3.0, 3.0, -3.0, -3.0]}})
    best = optimise(step, {POTENTIAL: (-3, 3)}, "share.left", roughness=10, steps=20)
    assert best.objective <= best.first and not best.converged
