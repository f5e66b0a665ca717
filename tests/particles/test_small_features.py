"""Small sinks beside other edges, and narrow windows. The mean times are the finite elements'."""

import numba
import numpy as np
import pytest
from random_media import line_case

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.general import setup as scheme
from fpcloak.particles.tables.distance_query import cell_of
from fpcloak.particles.tables.small_features import step_near_features
from fpcloak.particles.tables.step_limits import StepLimits

COUNT = 30_000
# Not uniform to the kernel, which therefore steps onto the walls and off them.
ALMOST_ONE = fp.Medium(diffusivity="1 + 1e-9*y")


def search(*regions, **keys):
    box, source = fp.Box(bottom="reflecting"), fp.Source("uniform")
    return fp.Case(box=box, source=source, regions=regions, times=[1, 100], **keys)


def trap(x, y):
    return fp.Disc([x, y], 1e-3, boundary="absorbing")


def window(**keys):
    wall = fp.Rectangle([0.125, -0.04], [0.242, 0.01], boundary="reflecting")
    return fp.Case(box=fp.Box(size=[0.25, 0.2]), regions=[wall], times=[100], **keys)


def error_in_sigmas(case, mean_time, count=COUNT):
    run = fp.simulate(case.updated({"particles.count": count, "particles.keep": 0})).particles
    (passage,) = run.passage.values()
    return (passage.mean_time - mean_time) / passage.mean_time_stderr


BESIDE_AN_INTERFACE = search(fp.Rectangle([0, -0.25], [2, 0.5], diffusivity=1.0), trap(0, 0.003))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "mean_time", "count"),
    [
        (search(trap(0, -0.497)), 1.6576, 10 * COUNT),
        (search(trap(0, -0.497), medium=ALMOST_ONE), 1.6576, COUNT // 3),
        (BESIDE_AN_INTERFACE, 0.8908, COUNT),
        (search(fp.Rectangle([0, -0.5], [2e-3, 2e-4], boundary="absorbing")), 2.1122, 4 * COUNT),
    ],
    ids=["a wall", "a wall in a field", "an interface", "a patch on a wall"],
)
def test_a_tiny_sink_is_found_in_time_beside(case, mean_time, count):
    assert abs(error_in_sigmas(case, mean_time, count)) < 3.5


@pytest.mark.slow
def test_with_steps_that_span_most_of_the_way_to_it_it_is_not(monkeypatch):
    usual = StepLimits.of
    monkeypatch.setattr(StepLimits, "of", lambda scaled: usual(scaled)._replace(feature=2.0))
    assert error_in_sigmas(BESIDE_AN_INTERFACE, 0.8908) > 5


@pytest.mark.slow
def test_a_narrow_window_is_passed_in_time():
    assert abs(error_in_sigmas(window(), fp.solve(window()).fem.mean_arrival_time, 60_000)) < 3.5


@numba.njit
def compiled_step(features, geometry, point):
    return step_near_features(features, cell_of(geometry, point, 2)[0], point, 2)


def test_steps_shrink_towards_a_sink_and_its_periodic_image():
    tables = scheme.prepare_adaptive(ScaledCase.of(search(trap(0.495, 0.1))))[1][0]
    for x in (0.49, 0.47, 0.3, -0.499, -0.48, -0.3):
        point, distance = (x, 0.1, 0.0), min(abs(x - 0.495), abs(x + 0.505))
        step = compiled_step(tables.features, tables.geometry, point)
        assert step == pytest.approx(tables.limits.feature * distance, rel=0.2)


def test_a_slow_disc_that_gathers_the_particles_lets_them_go_on_time():
    """Under Itô, P jumps a hundredfold into it. Steps that ignored that were 4 tolerances early."""
    tolerance, slow = 4e-3, fp.Disc([0, 0], 0.136, diffusivity=0.01)
    settings = fp.ParticleSettings(100_000, tolerance=tolerance)
    result = fp.compare(fp.Case(regions=[slow], times=[0.05, 0.7, 1.2], particles=settings))
    assert np.abs(result.particles.absorbed - result.fem.absorbed).max() < 2 * tolerance


@pytest.mark.parametrize("sink", ["a wall", "a hole across the seam", "a ball"])
def test_steps_are_sized_for_the_first_arrivals_from_a_source_beside(sink):
    box, region, position = {
        "a wall": (fp.Box(size=2, diffusivity=3), [], [0.3, -0.98]),
        "a hole across the seam": (fp.Box(), [fp.Disc([0.4, 0], 0.095, boundary=1e9)], [-0.495, 0]),
        "a ball": (fp.Box(dimension=3), [fp.Disc([0, 0, 0], 0.1, boundary=200)], [0.105, 0, 0]),
    }[sink]
    case = fp.Case(box=box, regions=region, source=fp.Source("point", position))
    assert StepLimits.of(ScaledCase.of(case)).earliest == pytest.approx(4 * 0.01**2, rel=0.02)


@pytest.mark.slow
def test_the_early_arrivals_from_a_source_beside_a_sink_are_within_a_coarse_tolerance():
    case = line_case(1).updated({"particles.count": 100_000, "particles.tolerance": 4e-3})
    assert fp.compare(case).verdict == "agree"
