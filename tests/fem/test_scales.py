"""The elements take their sizes and times from the medium, and box.diffusivity is only a unit."""

import numpy as np
import pytest
from scipy.special import erfc
from scipy.stats import invgauss
from support import largest

import fpcloak as fp

AT_THE_ORIGIN = fp.Source("point", position=[0, 0])


def solved(**parts):
    return fp.solve(fp.Case(**parts)).fem


def absorbed_in_a_plain_box(times):
    """From the top to the bottom, in units of L²/D."""
    k = (np.arange(2000) + 0.5) * np.pi
    return 1 - np.exp(-np.outer(times, k**2)) @ (2 * (-1.0) ** np.arange(2000) / k)


@pytest.mark.parametrize(
    "slow",
    [
        {"medium": fp.Medium(diffusivity=0.01)},
        {"regions": [fp.Disc([0, 0], 0.2, diffusivity=0.01)]},
        {"medium": fp.Medium(diffusivity=0.01), "box": fp.Box(size=3, diffusivity=20)},
    ],
)
def test_a_point_source_in_a_slow_medium_spreads_as_a_gaussian(slow):
    fem = solved(source=AT_THE_ORIGIN, times=[0.01], **slow)
    radii, peak = np.linspace(0, 0.06, 13), 1 / (4 * np.pi * 0.01 * 0.01)
    density = fem.density_at(np.outer(radii, [0.6, 0.8]), 0.01)
    assert density == pytest.approx(peak * np.exp(-np.pi * peak * radii**2), abs=1e-3 * peak)
    assert fem.field.density.min() > -1e-3 * peak and not fem.warnings


@pytest.mark.parametrize(("diffusivity", "times"), [(1e-6, [1e3, 1e4]), (1e5, [0.01, 2])])
def test_the_curves_are_right_far_from_the_output_times(diffusivity, times):
    fem = solved(medium=fp.Medium(diffusivity=diffusivity), times=times)
    natural, passage = np.geomspace(0.01, 30, 300), fem.passage["bottom"]
    error = largest(fem.absorbed_at(natural / diffusivity) - absorbed_in_a_plain_box(natural))
    assert error < fem.error_estimate < 1e-4 and not fem.warnings
    assert abs(passage.mean_time - 1 / (2 * diffusivity)) < passage.mean_time_error
    assert abs(passage.variance - 1 / (6 * diffusivity**2)) < passage.variance_error
    assert passage.variance_error < 1e-4 * passage.variance


def test_a_front_too_thin_to_resolve_is_named_and_spoils_nothing_else():
    coarse = fp.FemSettings(mesh_size=1.0, degree=5)
    fem = solved(medium=fp.Medium(diffusivity=1e-6), fem=coarse)
    natural = np.geomspace(0.05, 30, 300)
    error = largest(fem.absorbed_at(1e6 * natural) - absorbed_in_a_plain_box(natural))
    assert error < fem.error_estimate < 1e-4
    (warning,) = fem.warnings
    assert "density" in warning and fem.density_error[0] > 0.1


def test_the_curves_begin_before_the_arrivals_from_a_source_beside_a_sink():
    fem = solved(
        medium=fp.Medium(diffusivity=2.0), source=fp.Source("point", position=[0.1, -0.48])
    )
    times = np.geomspace(fem.curves.times[0], 0.01, 100)
    expected = erfc(0.02 / np.sqrt(8 * times))
    assert expected[0] < 2 / 3
    assert largest(fem.absorbed_at(times) - expected) < fem.error_estimate < 1e-4


def test_the_curves_begin_before_the_arrivals_with_a_strong_drift():
    speed, depth = 60.0, 0.3
    fem = solved(
        medium=fp.Medium(drift=[0, -speed]),
        source=fp.Source("point", position=[0, depth - 0.5]),
        fem=fp.FemSettings(tolerance=1e-3),
    )
    times, shape = np.geomspace(fem.curves.times[0], 0.1, 100), depth**2 / 2
    expected = invgauss(depth / speed / shape, scale=shape).cdf(times)
    assert expected[0] < 1e-3
    assert largest(fem.absorbed_at(times) - expected) < fem.error_estimate < 1e-3


def test_the_curves_go_on_until_a_tiny_slow_share_has_made_up_the_variance():
    fem = solved(regions=[fp.Disc([0, 0], 0.1, diffusivity=1e-6)], form="fick")
    passage, times = fem.passage["bottom"], np.geomspace(*fem.curves.times[[0, -1]], 20_000)
    square = np.trapezoid(fem.rate_at(times) * times**3, np.log(times))
    assert fem.curves.settled and 1 - fem.absorbed_at(100) < 1e-4
    assert square == pytest.approx(passage.variance + passage.mean_time**2, rel=1e-4)


def test_the_cells_round_a_point_source_shrink_until_its_cloud_is_resolved():
    fem = solved(source=fp.Source("point", position=[0, 0.43]), times=[1e-5, 1])
    radii = np.linspace(0, 0.02, 21)
    density = fem.density_at(np.array([0, 0.43]) + np.outer(radii, [0.6, 0.8]), 1e-5)
    assert 4e-5 * np.pi * density == pytest.approx(np.exp(-(radii**2) / 4e-5), abs=1e-3)
    assert fem.degree == 4 and not fem.warnings
