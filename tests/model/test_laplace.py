"""The three inversions, on diffusion across a gap of 3 with D = 1."""

import numpy as np
import pytest
from scipy.special import erfc, kv

from fpcloak.model.laplace import SaddlePoint, inversion_rule, on_parabola


def absorbed(s):
    return np.exp(-3 * np.sqrt(s)) / s


@pytest.mark.parametrize("error", [1e-4, 1e-10])
def test_hyperbolas_keep_an_absolute_error_over_many_decades(error):
    times = np.geomspace(0.01, 1e5, 30)
    nodes, weights = inversion_rule(times, error, sector=0.0)
    missed = np.abs((weights @ absorbed(nodes)).real - erfc(1.5 / np.sqrt(times))).max()
    assert 1e-4 * error < missed < 3 * error


@pytest.mark.parametrize("time", [0.3, 0.035])
def test_a_parabola_keeps_a_relative_error_down_to_1e_minus_30(time):
    found, error = on_parabola(lambda s: np.array([absorbed(s)]), time, (1.5 / time) ** 2, 0, 1e-6)
    assert found[0] == pytest.approx(erfc(1.5 / np.sqrt(time)), rel=1e-6, abs=0) and error < 1e-6


def test_the_saddle_point_is_exact_across_a_gap():
    s, orders = 400.0, np.arange(5) - 0.5
    moments = 3 / np.sqrt(np.pi) * (1.5 / np.sqrt(s)) ** orders * kv(orders, 3 * np.sqrt(s))
    time, log, slope, shape = SaddlePoint.of(moments, s)
    assert time == pytest.approx(0.075) and shape == pytest.approx(3)
    assert log == pytest.approx(np.log(1.5 / np.sqrt(np.pi * time**3)) - 2.25 / time)
    assert slope == pytest.approx(2.25 / time**2 - 1.5 / time)
