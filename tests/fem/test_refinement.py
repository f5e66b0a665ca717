"""The adaptive mesh of general media, and the honesty of its estimate."""

import json

import numpy as np
import pytest
from random_media import harsh_case, largest_difference, random_case, solved_twice, whole_case
from support import general_case, imbalance, launch
from true_errors import errors_over_estimates

import fpcloak as fp


def lattice(radius, rows=10, tolerance=1e-2):
    places = np.linspace(-0.45, 0.45, 10)
    holes = [fp.Disc([x, y], radius, boundary="absorbing") for x in places for y in places[-rows:]]
    box = fp.Box(left="reflecting", right="reflecting", bottom="reflecting")
    return fp.Case(box=box, regions=holes, fem=fp.FemSettings(tolerance=tolerance))


@pytest.mark.slow
def test_a_facet_through_an_arc_is_flipped_away():
    fem = fp.solve(lattice(0.02)).fem
    assert fem.ever_absorbed == pytest.approx(1) and imbalance(fem) < 1e-9 and not fem.warnings


@pytest.mark.slow
def test_the_estimate_covers_a_mean_time_far_before_the_first_output():
    coarse, fine = solved_twice(lattice(0.01, rows=4), tighter=30)
    assert fine.mean_arrival_time < 0.003
    assert largest_difference(coarse, fine) < coarse.error_estimate < 1e-2


@pytest.mark.slow
def test_the_estimate_covers_the_bin_where_a_source_meets_the_bottom():
    coarse, fine = solved_twice(whole_case(6), tighter=30)
    assert 0.5 < largest_difference(coarse, fine) / coarse.error_estimate < 1.3


def test_a_smooth_error_is_not_overstated_tenfold():
    coarse, fine = solved_twice(general_case("tensor-square-ito", fem_tolerance=1e-5), tighter=30)
    assert 0.1 < largest_difference(coarse, fine) / coarse.error_estimate < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 9, 29])
def test_the_estimate_covers_the_error_in_random_media(seed):
    coarse, fine = solved_twice(random_case(seed), tighter=30)
    assert not coarse.warnings
    assert 0 < largest_difference(coarse, fine) < 2 * coarse.error_estimate


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 16, 18, 19, 37])
def test_each_quantity_is_within_twice_its_own_estimate_in_harsh_media(seed):
    case = harsh_case(seed)
    coarse, fine = solved_twice(case, tighter=20)
    ratios = errors_over_estimates(coarse, fine, case.times)
    assert all("the exit time's estimated" in warning for warning in coarse.warnings)
    assert max(ratios.values()) < 2, ratios
    assert min(ratios["curves"], ratios["density"]) > 0.02, "the estimates are too gloomy to use"
    assert sum(entry.share for entry in coarse.passage.values()) == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_ranks_agree_on_the_estimates_and_on_when_the_curves_begin():
    code = """
import fpcloak as fp
block = fp.Rectangle([0.2, -0.45], [0.2, 0.2], diffusivity=3)
source, loose = fp.Source("point", position=[0, -0.48]), fp.FemSettings(tolerance=1e-3)
fem = fp.solve(fp.Case(regions=[block], source=source, form="fick", fem=loose)).fem
found = [fem.curves.times[0], fem.error_estimate, fem.passage["bottom"].variance_error]
fp.is_root() and print([float(value) for value in (*found, *fem.density_error)])
"""
    serial, parallel = (json.loads(launch("-c", code, ranks=ranks).stdout) for ranks in (1, 2))
    assert serial[0] < 0.001 and parallel == pytest.approx(serial, rel=0.02)


def test_a_disc_that_nearly_touches_either_periodic_wall():
    def solved(x):
        disc = fp.Disc([x, 0], 0.2, diffusivity=0.3)
        return fp.solve(fp.Case(regions=[disc], fem=fp.FemSettings(tolerance=1e-3))).fem

    low, high = solved(-0.2995), solved(0.2995)
    assert high.arrival == pytest.approx(low.arrival[:, ::-1], abs=1e-3)


@pytest.mark.parametrize("width", [0.4, 0.43])
def test_a_step_in_the_arrivals_stays_out_of_the_next_bin(width):
    block = fp.Rectangle([0, -0.4], [width, 0.4], diffusivity=10)
    coarse, fine = solved_twice(fp.Case(regions=[block], form="fick"), tighter=30)
    assert largest_difference(coarse, fine) < coarse.error_estimate < 1e-4
    assert coarse.unknowns < 10_000
