"""The stated number of jumps reveals a cloak as often as is said, and never the plain box."""

import numpy as np
import pytest

from fpcloak.validation import tracked_cloaks as tracked


def test_a_jump_runs_from_one_sighting_to_the_next_of_the_same_particle():
    outside, hidden, ended = [0.4, 0.0], [0.3, 0.0], [np.nan, np.nan]
    next_lap = [1.4, 0.0]
    paths = np.array([[outside, hidden, hidden, next_lap], [outside, outside, ended, ended]])
    counts = tracked.counted_jumps(paths, 0.01)
    assert counts.sum() == 2
    assert counts.max() == 1  # three frames and one frame are told apart
    assert np.count_nonzero(counts.sum(axis=1)) == 1  # both start at the same place


def laws(tilt):
    """Return the chances of [start][outcome], where a tilt changes the outcomes."""
    outcomes = np.exp(np.outer([1, 0.3, 0], tilt * np.linspace(-1, 1, 12)))
    return outcomes / outcomes.sum(axis=1, keepdims=True) / 3


def drawn(chances, jumps, repeats, random):
    return random.multinomial(jumps, chances.ravel(), repeats).reshape(-1, *chances.shape)


def test_the_stated_jumps_reveal_a_difference_nine_times_in_ten():
    random, plain, other = np.random.default_rng(0), laws(0), laws(0.3)
    batches = [drawn(each, 100_000, 16, random) for each in (plain, other)]
    jumps = round(tracked.Giveaway.of(*batches).jumps.value)
    score = np.log(other / plain)
    sums = [
        (drawn(each, jumps, 50_000, random) * score).sum(axis=(1, 2)) for each in (plain, other)
    ]
    assert (sums[1] > np.quantile(sums[0], 0.999)).mean() == pytest.approx(0.9, abs=0.02)


def test_another_density_of_starts_alone_reveals_nothing():
    random, plain = np.random.default_rng(0), laws(0.3)
    crowded = plain * np.array([[2.0], [0.7], [0.3]])
    found = tracked.Giveaway.of(*(drawn(each, 100_000, 16, random) for each in (plain, crowded)))
    assert str(found).startswith("not seen")
