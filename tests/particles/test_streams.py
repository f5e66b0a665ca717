import numba
import numpy as np
import pytest
from scipy import stats

from fpcloak.particles.numerics.random_streams import (
    exponential,
    normal_pair,
    on_circle,
    random_words,
    stream_key,
)


@numba.njit
def normals(seed, particles, steps):
    """[particle][step][component]."""
    drawn = np.empty((particles, steps, 2))
    for particle in range(particles):
        key = stream_key(seed, particle)
        for step in range(steps):
            drawn[particle, step] = normal_pair(key, step, 0)
    return drawn


@numba.njit
def transforms(words):
    values = np.empty((len(words), 3))
    for index, word in enumerate(words):
        values[index] = (exponential(word), *on_circle(word))
    return values


@pytest.fixture(scope="module")
def sample():
    return normals(0, 2000, 5000)


def test_the_generator_gives_the_published_answers():
    words = numba.njit(lambda word: random_words((word, word), word, word))
    assert words(np.uint32(0)) == (0x9D1C5EC6, 0x8BD50731)
    assert words(np.uint32(0xFFFFFFFF)) == (0xFD36D048, 0x2D17272C)


@pytest.mark.slow
def test_the_polynomials_are_accurate_to_the_ends_of_their_range():
    words = np.r_[0:1000, np.geomspace(1000, 2**32 - 1, 100_000)].astype(np.uint32)
    log, x, y = transforms(words).T
    assert log == pytest.approx(-np.log((words + 0.5) / 2**32), abs=3e-6)
    assert log.min() >= 0
    assert np.hypot(x, y) == pytest.approx(1, abs=1e-6)


def test_normals_are_normal(sample):
    def chi_squared(values):
        edges = stats.norm.ppf(np.linspace(0, 1, 201))
        return stats.chisquare(np.histogram(values, edges)[0]).pvalue

    assert chi_squared(sample) > 1e-3
    assert chi_squared(1.003 * sample) < 1e-3


@pytest.mark.parametrize("sigmas", [3, 4, 4.5, 5])
def test_the_tails_are_full(sample, sigmas):
    beyond = int((np.abs(sample) > sigmas).sum())
    assert stats.binomtest(beyond, sample.size, 2 * stats.norm.sf(sigmas)).pvalue > 1e-3


@pytest.mark.parametrize("power", [1, 2])
def test_streams_steps_components_and_seeds_are_independent(sample, power):
    def score(a, b):
        return abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) * np.sqrt(a.size)

    some = sample[:500]
    assert score(some[1:], some[:-1]) < 4
    assert score(some[:, 1:], some[:, :-1]) < 4
    assert score(some[1:, :-1], some[:-1, 1:]) < 4
    assert score(some[..., 0], some[..., 1]) < 4
    assert score(some, normals(1, 500, 5000)) < 4
    assert score(some[1:], some[:-1] + 0.1 * some[1:]) > 4


def test_long_sums_spread_as_independent_ones_do(sample):
    for sums in (sample.sum(axis=1) / np.sqrt(5000), sample.sum(axis=0) / np.sqrt(2000)):
        assert stats.kstest(sums.ravel(), "norm").pvalue > 1e-3
