"""The MSD is the plain mean over pairs, and its stated error is its true scatter."""

import numpy as np
import pytest

import fpcloak as fp


def by_pairs(positions):
    squares = [
        ((positions[:, lag:] - positions[:, : positions.shape[1] - lag]) ** 2).sum(axis=2)
        for lag in range(positions.shape[1])
    ]
    return np.array([np.nanmean(s) if np.isfinite(s).any() else np.nan for s in squares])


@pytest.mark.parametrize(("dimension", "unit", "origin"), [(1, 1, 0), (2, 1e-9, 0), (3, 1, 1e7)])
def test_the_msd_is_the_mean_over_all_pairs_also_with_gaps(dimension, unit, origin):
    rng = np.random.default_rng(1)
    positions = origin + unit * rng.normal(0.3, 1, (40, 70, dimension)).cumsum(axis=1)
    first, last = np.sort(rng.integers(0, 66, (2, 40, 1)), axis=0)
    positions[(np.arange(70) < first) | (np.arange(70) > last) | (rng.random((40, 70)) < 0.3)] = (
        np.nan
    )
    positions[7] = np.nan
    expected = by_pairs(positions)
    assert expected[0] == 0 and np.isnan(expected[-1])
    np.testing.assert_allclose(fp.Trajectories(positions, 1).msd(), expected, rtol=1e-10)


def test_many_tracks_of_one_length_have_the_plain_error_of_a_mean():
    positions = np.random.default_rng(2).normal(size=(3000, 30, 2)).cumsum(axis=1)
    each = ((positions[:, 7:] - positions[:, :-7]) ** 2).sum(axis=2).mean(axis=1)
    stderr = fp.Trajectories(positions, 1).msd_stderr()
    assert stderr[0] == 0 and stderr[7] == pytest.approx(each.std(ddof=1) / np.sqrt(3000))


def test_a_long_series_has_the_error_of_overlapping_pairs():
    """With n pairs of a free walk on a line, the variance is 2k(2k² + 1)/3n at the lag k."""
    rng, lags = np.random.default_rng(3), np.array([1, 10, 40])
    sets = (fp.Trajectories(rng.normal(size=4000).cumsum(), 1) for _ in range(60))
    stated = np.sqrt(np.mean([each.msd_stderr()[lags] ** 2 for each in sets], axis=0))
    exact = np.sqrt(2 * lags * (2 * lags**2 + 1) / (3 * (4000 - lags)))
    np.testing.assert_allclose(stated, exact, rtol=0.12)
    as_if_independent = lags * np.sqrt(2 / (4000 - lags))
    assert (stated[1:] > 2 * as_if_independent[1:]).all()


def test_the_error_is_the_scatter_for_unequal_tracks_of_unlike_particles():
    rng, found = np.random.default_rng(4), []
    for _ in range(200):
        lengths, spreads = rng.geometric(1 / 15, 100), rng.choice([0.3, 1], (100, 1, 1))
        positions = spreads * rng.normal(size=(100, lengths.max(), 1)).cumsum(axis=1)
        positions[np.arange(lengths.max()) >= lengths[:, None]] = np.nan
        tracks = fp.Trajectories(positions, 1)
        found.append([tracks.msd()[[1, 5]], tracks.msd_stderr()[[1, 5]]])
    values, errors = np.moveaxis(found, 1, 0)
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, 0)), values.std(axis=0), rtol=0.2)


def test_a_long_track_among_short_ones_has_its_own_error_where_it_is_alone():
    rng = np.random.default_rng(5)
    long, short = rng.normal(size=600).cumsum(), rng.normal(size=(2000, 3))
    alone, among = fp.Trajectories(long, 1), fp.Trajectories([long, *short], 1)
    assert among.msd()[4] == pytest.approx(alone.msd()[4])
    assert among.msd_stderr()[4] == pytest.approx(alone.msd_stderr()[4], rel=0.2)


def test_too_few_pairs_give_no_error_and_no_pairs_no_msd():
    series = fp.Trajectories(np.random.default_rng(6).normal(size=1000).cumsum(), 1)
    assert np.isfinite(series.msd_stderr()[:45]).all() and np.isnan(series.msd_stderr()[70:]).all()
    assert np.isfinite(series.msd()).all()
    once = fp.Trajectories({"particle": [0, 1], "frame": [0, 2], "x": [1, 2]}, 1)
    np.testing.assert_array_equal([once.msd(), once.msd_stderr()], [[0, np.nan, np.nan]] * 2)
    assert "No particle was seen twice" in repr(once)
    assert np.isnan(fp.Trajectories(np.full((2, 3, 1), np.nan), 1).msd_stderr()).all()


def test_the_printed_diffusivity_allows_for_noise_and_takes_the_lag():
    rng = np.random.default_rng(7)
    walks = rng.normal(0, np.sqrt(2 * 3.0 * 0.01), (2000, 20, 2)).cumsum(axis=1)
    pixels = (walks + rng.normal(0, 0.2, walks.shape)) / 0.16

    def printed(**given):
        text = repr(fp.Trajectories(pixels, 0.01, 0.16, **given))
        return [*map(float, text.rpartition("D = ")[2].rstrip(".").split(" ± "))]

    for given, expected in [({"noise": 0.2}, 3), ({}, 7), ({"lag": 4}, 4)]:
        value, error = printed(**given)
        assert abs(value - expected) < 4 * error < 0.2
    assert "alone would give" in repr(fp.Trajectories(pixels, 0.01, 0.16, noise=1))
