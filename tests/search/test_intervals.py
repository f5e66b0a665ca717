"""The search and its errors, on likelihoods whose shape is known."""

import numpy as np
import pytest

from fpcloak.search.curvature import curvature_at
from fpcloak.search.intervals import SIGMAS, Intervals
from fpcloak.search.maximum import Maximum, maximise
from fpcloak.search.scores import Scores

SPREAD = 0.01


class Squares:
    """ln L = −(a² + b²)/2, as rows whose gradients scatter ``scatter`` times as a true model's."""

    counts, needs_a_solve, is_rough = np.full(4, 100.0), np.ones(2, bool), np.zeros(2, bool)
    sizes = staticmethod(np.abs)

    def __init__(self, residuals, scatter=1.0, lower=(0, 0), upper=(1, 1)):
        self.residuals, self.scatter = residuals, scatter
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)

    def terms(self, points):
        found = [np.array(self.residuals(*(point - 0.5) / SPREAD)) for point in points]
        return [-(r @ r) / 800 + self.scatter * np.r_[r, -r] / 200**0.5 for r in found]


def valley(skew, bend, **more):
    """Here a is a skewed x, and b is y less a parabola in x. So the profile in x is −a²/2."""
    return Scores(Squares(lambda x, y: (np.expm1(skew * x) / skew, y - bend * x**2), **more))


# In the second, the skew and the bend cancel along the straight ridge, at the lower end alone.
@pytest.mark.parametrize(("skew", "bend"), [(1e-3, 0), (0.14, 0.25), (0.3, 0), (-0.05, 1)])
def test_an_interval_ends_where_the_profile_does(skew, bend):
    scores = valley(skew, bend)
    best = maximise(scores, np.array([0.52, 0.47]))
    shape = curvature_at(scores, best)
    assert shape.is_a_peak and shape.promised < 0.01
    found = Intervals(scores, shape.better, shape)
    exact = np.log1p(skew * SIGMAS * np.array([-1, 1])) / skew
    assert (found.ends[0] - 0.5) / SPREAD == pytest.approx(exact, abs=0.06)
    assert (0 in found.profiled) == (skew != 1e-3)


@pytest.mark.parametrize("scatter", [0.02, 0.5, 1, 3, 50])
@pytest.mark.parametrize("lower", [(0, 0), (0.4993, -1e9)])
def test_errors_come_from_the_curvature_however_the_rows_scatter(scatter, lower):
    scores = Scores(Squares(lambda x, y: (x, y - 3 * x), scatter, lower))
    near = curvature_at(scores, maximise(scores, np.array([0.6, 0.3]))).better
    shape = curvature_at(scores, near)
    assert (abs(shape.better.point - 0.5) < 0.01 * shape.stderr).all()
    assert shape.stderr == pytest.approx(SPREAD * np.sqrt([1, 10]), rel=1e-3)
    assert shape.sandwich == pytest.approx(scatter * shape.stderr, rel=1e-3)


def test_a_saddle_is_not_taken_for_a_maximum():
    scores, saddle = Scores(Squares(lambda x, y: (x**2 - 4, y))), np.array([0.5, 0.5])
    shape = curvature_at(scores, Maximum(saddle, scores.totals([saddle])[0]))
    assert not shape.is_a_peak and shape.better.log_likelihood > -7
    assert abs(maximise(scores, shape.better.point).point[0] - 0.5) == pytest.approx(0.02, abs=2e-4)
