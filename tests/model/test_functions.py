"""A Python function means what it gives at single points."""

import time

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.model.fields.coefficients import spread_points, tensor_field
from fpcloak.model.fields.functions import CheckedFunction


def test_a_drift_whose_norm_would_run_over_all_points():
    case = fp.Case(
        medium=fp.Medium(drift=lambda x, y: -5 * np.array([x, y]) / np.linalg.norm([x, y])),
        regions=[fp.Disc([0, 0], 0.1, boundary="absorbing")],
        fem=fp.FemSettings(1e-3),
    )
    assert fp.solve(case).fem.mean_arrival_time == pytest.approx(0.0837, rel=1e-3)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "function",
    [
        lambda *r: 1 + r[0] / np.linalg.norm(r),
        lambda *r: 1 + np.sum(np.square(r)),
        lambda *r: 2 + r[1] * np.max([r[0], r[1]]),
        lambda *r: 2 + r[0] if np.any(r[1] > 0) else 2 - r[0],
        lambda *r: 2 + r[0] + np.where(np.hypot(r[0], r[1] - 0.2) < 0.03, r[1] / np.sum(r[1]), 0),
        lambda *r: np.eye(len(r)) + np.multiply.outer(r, r) / np.linalg.norm(r),
        lambda *r: 1 + (r[0] > 0).astype(float),
    ],
)
def test_arrays_give_the_values_of_single_points(function, dimension):
    box = fp.Box(2, 0.5, dimension)
    points = spread_points(box.bounds, 1500)
    expected = [np.dot(function(*point), np.eye(dimension)) for point in points]
    np.testing.assert_allclose(tensor_field("D", function, box, box.bounds)(points), expected)


def test_a_sound_function_is_called_on_arrays():
    calls = []

    def sound(x, y):
        calls.append(np.size(x))
        return [np.sqrt(x) * np.exp(y), 1]

    checked, points = (
        CheckedFunction("v", sound, [(0,), (1,)]),
        spread_points(fp.Box().bounds, 9999),
    )
    assert np.isnan(checked(points)).any() and (checked(points, 1) == 1).all()
    assert len(calls) < 50


def test_a_slow_function_that_mixes_its_points_is_refused():
    def slow(x, y):
        time.sleep(0.003)
        return 1 + x / np.linalg.norm([x, y])

    with pytest.raises(fp.InputError, match=r"medium\.potential gives other values.*axis=0"):
        fp.Case(medium=fp.Medium(potential=slow))


def test_a_cloak_whose_function_mixes_its_points():
    radii = np.linspace(0.05, 0.29, 9)
    cloak = fp.ProfileCloak(
        0.1, 0.3, lambda r: 1 + np.max([r, 0 * r + 0.2]), lambda r: np.ones(len(r))
    )
    assert fp.Case(cloak=cloak).radial.at(radii)[0] == pytest.approx(1 + np.maximum(radii, 0.2))
