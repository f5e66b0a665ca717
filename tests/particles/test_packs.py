"""What the steps in packs are made of."""

from typing import NamedTuple

import numba
import numpy as np
import pytest
from support import fitted_order, launch

from fpcloak.model.fields.tensors import square_roots
from fpcloak.particles.general.edge_hops import drift_time_factor
from fpcloak.particles.numerics.elementary import angle_of, exp
from fpcloak.particles.numerics.numba_internals import WIDTH, gathered, load, scatter, store, where
from fpcloak.particles.tables.field_steps import _missing_terms

ROW = np.dtype(
    [("place", float, 2), ("count", np.int32), ("weights", np.float32, 3), ("is_on", bool)],
    align=True,
)


class Changed(NamedTuple):
    place: tuple
    count: int
    weights: tuple


@numba.njit
def swapped_where_on(rows, numbers):
    row = gathered(rows, load(numbers, 0, 0))
    (x, y), (a, b, c) = row.place, row.weights
    own, swapped = Changed((x, y), row.count, (a, b, c)), Changed((y, x), -row.count, (c, b, a))
    scatter(rows, load(numbers, 0, 0), where(row.is_on, swapped, own))


def test_records_go_into_packs_and_back():
    random, rows = np.random.default_rng(0), np.zeros(40, ROW)
    rows["place"], rows["weights"] = random.random((40, 2)), random.random((40, 3))
    rows["count"], rows["is_on"] = np.arange(40), random.random(40) < 0.5
    numbers, expected = random.permutation(40)[:WIDTH].astype(np.int32), rows.copy()
    for row in (expected[number] for number in numbers if rows["is_on"][number]):
        row["place"], row["weights"] = row["place"][::-1].copy(), row["weights"][::-1].copy()
        row["count"] *= -1
    swapped_where_on(rows, numbers[None])
    assert (rows == expected).all()
    assert (rows["count"] < 0).any()


@numba.njit
def elementary(rows):
    for lane in range(0, rows.shape[1], WIDTH):
        x, y = load(rows, 0, lane), load(rows, 1, lane)
        store(rows, 0, lane, exp(x))
        store(rows, 1, lane, angle_of(x, y))


def test_the_polynomials_are_the_functions():
    x, y = rows = np.random.default_rng(0).uniform(-60, 60, (2, 100 * WIDTH)).astype(np.float32)
    expected = np.exp(x.astype(float)), np.arctan2(y, x)
    elementary(rows)
    np.testing.assert_allclose(rows[0], expected[0], rtol=1e-5)
    np.testing.assert_allclose(rows[1], expected[1], atol=2e-5)


@numba.njit
def time_factor(push, height, back):
    return drift_time_factor(push, height, back)


@pytest.mark.parametrize("push", [-0.28, -0.1, 0.1, 0.28])
@pytest.mark.parametrize("height", [1e-9, 0.5, 1.0])
def test_a_step_at_an_edge_takes_the_time_of_an_exit_under_the_drift(push, height):
    # The far side is where the scale function gives the step's chance of landing.
    far_side = -np.log1p(np.expm1(-push * height) * (height + 1) / height) / push
    exact = 2 * (far_side - height - 1) / (push * (height + 1))
    two_terms = 1 + push * (2 + height) / 3 + push**2 * (6 + 6 * height + height**2) / 12
    assert abs(time_factor(push, height, 1.0) - exact) < abs(two_terms - exact) / 4


RATE, WAVE = 0.7, np.array([0.9, 1.3])


def backward_solution(points, time):
    return np.exp(RATE * time) * np.sin(points @ WAVE)


def medium(points):
    """√D and a drift, which is chosen so that the solution above is one."""
    x, y = points.T
    tensor = np.array(
        [[1 + 0.5 * np.cos(2 * x + y), 0.3 * np.sin(x - y)], [0 * x, np.exp(x * y + y)]]
    )
    tensor[1, 0] = tensor[0, 1]
    tensor = tensor.transpose(2, 0, 1)
    along = (tensor @ WAVE @ WAVE - RATE) * np.tan(points @ WAVE) / (WAVE @ WAVE)
    drift = along[:, None] * WAVE + np.sin(x + 2 * y)[:, None] * [-WAVE[1], WAVE[0]]
    return np.column_stack([square_roots(tensor)[:, [0, 0, 1], [0, 1, 1]], drift])


@pytest.mark.parametrize(("share", "order"), [(1, 6), (0, 4)])
def test_a_step_in_a_field_misses_by_the_sixth_power_of_its_radius(share, order):
    start, angles = np.array([[0.3, 0.2]]), np.pi * np.arange(32) / 16
    values, radii, misses = medium(start)[0], np.array([0.02, 0.04, 0.08]), []
    root, drift = values[[[0, 1], [1, 2]]], values[3:]
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for r in radii:
        terms = {
            k: share * v[0] for k, v in _missing_terms(medium, start, np.array([r / 2])).items()
        }
        bend = np.outer(np.cos(2 * angles), terms["with_cosine"])
        bend += np.outer(np.sin(2 * angles), terms["with_sine"])
        spread = circle @ terms["spread"][[[0, 1], [1, 2]]] + r * terms["shift"]
        ends = start + r * (circle + r * (bend + r * spread)) @ root
        # Two times with the mean and the variance of the exit from a disc.
        times = r * r * (1 / 4 + np.array([-1, 1]) / np.sqrt(32))
        after = np.mean([backward_solution(ends + t * drift, t) for t in times])
        misses.append(after - backward_solution(start, 0.0)[0])
    assert fitted_order(radii, misses) == pytest.approx(order, abs=0.1)


RENEWING = """
import fpcloak as fp
from fpcloak.particles.general import scalar_walk, walk_kernel
scalar_walk.MOST_STEPS = walk_kernel.MOST_STEPS = 8
disc = fp.Disc([0.1, 0], 0.2, diffusivity=0.3)
case = fp.Case(medium=fp.Medium(decay=1.0), regions=[disc]).updated({"particles.count": 20_000})
result = fp.compare(case)
wrong = fp.judge(case, fp.solve(case.updated({"medium.decay": 1.2})).fem, result.particles)
print(result.verdict, wrong.verdict, result.particles.steps > 100 * result.particles.count)
"""


@pytest.mark.slow
def test_a_particle_whose_counter_runs_out_goes_on_with_a_new_stream(tmp_path):
    done = launch("-c", RENEWING, env={"FPCLOAK_CACHE": str(tmp_path)})
    assert done.stdout.split() == ["agree", "disagree", "True"], done.stderr
