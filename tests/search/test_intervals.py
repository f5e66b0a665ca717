from types import SimpleNamespace

import numpy as np
import pytest

from fpcloak.search.maximum import maximise
from fpcloak.search.uncertainty import SIGMAS, uncertainty_of

SPREAD = 0.01


class Valley:
    """ln L = −(a² + b²)/2, where a is a skewed x, and b is y less a parabola in x.

    The profile in x is −a²/2, whatever the ``bend``.
    """

    unknowns = SimpleNamespace(each=[SimpleNamespace(path="key")] * 2)

    def __init__(self, skew, bend):
        self.skew, self.bend = skew, bend

    def _residuals(self, point):
        x, y = (point - 0.5) / SPREAD
        growth = np.exp(self.skew * x)
        slopes = np.array([[growth, 0], [-2 * self.bend * x, 1]]) / SPREAD
        return np.array([(growth - 1) / self.skew, y - self.bend * x**2]), slopes

    def totals(self, points):
        return [-np.sum(self._residuals(point)[0] ** 2) / 2 for point in points]

    def scores(self, point, coordinates):
        residuals, slopes = self._residuals(point)
        slopes = slopes[:, coordinates]
        return -residuals @ slopes, slopes.T @ slopes


# In the second, the skew and the bend cancel along the straight ridge, at the lower end alone.
@pytest.mark.parametrize(("skew", "bend"), [(1e-3, 0), (0.14, 0.25), (0.3, 0), (-0.05, 1)])
def test_an_interval_ends_where_the_profile_does(skew, bend):
    valley = Valley(skew, bend)
    best = maximise(valley, np.array([0.52, 0.47]))
    assert best.converged
    found = uncertainty_of(valley, best)
    exact = np.log1p(skew * SIGMAS * np.array([-1, 1])) / skew
    assert (np.array(found.intervals[0]) - 0.5) / SPREAD == pytest.approx(exact, abs=0.06)
    assert (0 in found.profiled) == (skew != 1e-3)
