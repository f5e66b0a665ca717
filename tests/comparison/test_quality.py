"""What the particles' figures can be set against."""

import numpy as np
import pytest
from support import case

import fpcloak as fp
from fpcloak.comparison.censoring import passage_until
from fpcloak.comparison.free import free_solution
from fpcloak.comparison.quality import noise_floor


def test_the_noise_floor_of_one_value_is_the_mean_of_a_half_normal():
    free = free_solution(case(cloak_kind="none", output_times=[0.5], output_bins=1))
    stderr = np.sqrt(free.absorbed[0] * (1 - free.absorbed[0]) / 1e5)
    assert noise_floor(free, 100_000) == pytest.approx(np.sqrt(2 / np.pi) * stderr, rel=0.12)


def test_the_noise_floor_is_the_distance_that_free_particles_show():
    def rated(kind, seed):
        changes = {"cloak_kind": kind, "particles_count": 4000, "particles_seed": seed}
        return fp.simulate(case(**changes)).cloaking["particles"]

    free = [rated("none", seed) for seed in range(30)]
    distances = [quality.distance for quality in free]
    assert abs(np.mean(distances) - free[0].noise_floor) < 4 * np.std(distances) / 30**0.5
    assert rated("obstacle", 0).distance > 1.5 * free[0].noise_floor


@pytest.mark.parametrize("source", ["line", "uniform"])
def test_the_moments_up_to_a_time_are_those_of_the_series(source):
    box, end = fp.Box(size=2, diffusivity=0.5), 3.0
    result = fp.solve(fp.Case(box=box, cloak=fp.NoCloak(), source=fp.Source(source), times=[end]))
    waves = np.pi * (np.arange(100_000) + 0.5)
    weights = 2 / waves**2 if source == "uniform" else 2 * np.sin(waves) / waves
    rates = waves**2 / box.time_scale
    late = weights * np.exp(-rates * end)
    share = 1 - late.sum()
    first = (weights / rates).sum() - late @ (end + 1 / rates)
    second = (2 * weights / rates**2).sum() - late @ (end**2 + 2 * end / rates + 2 / rates**2)
    found, mean = passage_until(result.fem, "bottom", end), first / share
    expected = (share, mean, second / share - mean**2)
    assert (found.share, found.mean_time, found.variance) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("source", ["line", "uniform"])
def test_moments_that_would_be_rounding_are_left_out(source):
    """The one has no arrivals yet, and the other's would be a difference of far larger terms."""
    result = fp.solve(case(source_kind=source, output_times=[1e-4], fem_tolerance=1e-2))
    assert passage_until(result.fem, "bottom", 1e-4).mean_time is None
