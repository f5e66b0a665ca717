"""Errors and tests of fit under noise whose correlation is known, on a linear model."""

import numpy as np
import pytest
from curves import linear_trials, noise

from fpcloak.search.noise import ResidualSeries, SeriesNoise
from fpcloak.search.residual_tests import autocorrelation, chi_squared_test


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_intervals_cover_and_the_test_keeps_its_rate(correlation):
    covered, plain, p_values = linear_trials(50, 50, correlation)
    assert 0.88 < covered <= 0.995 and np.mean(p_values < 0.05) < 0.15 and p_values.min() > 0.001
    assert plain < 0.6 if correlation else plain > 0.88


def test_a_misfit_is_not_taken_for_noise():
    assert np.median(linear_trials(5, 100, misfit=2.0)[2]) < 1e-4


@pytest.mark.parametrize("uneven", [False, True])
def test_bins_give_the_error_of_a_mean_under_a_long_memory(uneven):
    count, correlation = 20_000, 0.99
    times, ones = np.arange(count) ** (2.0 if uneven else 1.0), np.ones((count, 1))
    drawn = noise(count, 1, correlation)
    series = ResidualSeries(times, np.zeros(count, int), drawn - drawn.mean(), ones)
    found = SeriesNoise(series, has_sigma=True).score_covariances(1.0, np.random.default_rng(0))
    assert np.median(found) == pytest.approx(count * (1 + correlation) / (1 - correlation), rel=0.3)


def test_chi_squared_counts_correlated_values_as_fewer():
    runs = [[noise(1000, seed, 0.9)[:, None]] for seed in range(200)]
    assert autocorrelation(runs[0])[1] == pytest.approx(0.9, abs=0.04)
    p_values = np.array([chi_squared_test(each, 1000).p_value for each in runs])
    assert np.mean(p_values < 0.05) < 0.09 and p_values.min() > 0.001
    assert chi_squared_test([1.5 * runs[0][0]], 1000).passed is False
