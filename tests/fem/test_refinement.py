"""The adaptive mesh of general media, and the honesty of its estimate."""

import numpy as np
import pytest
from random_media import largest_difference, random_case, solved_twice
from support import imbalance

import fpcloak as fp


def lattice(radius, rows=10, tolerance=1e-2):
    places = np.linspace(-0.45, 0.45, 10)
    holes = [fp.Disc([x, y], radius, boundary="absorbing") for x in places for y in places[-rows:]]
    box = fp.Box(left="reflecting", right="reflecting", bottom="reflecting")
    return fp.Case(box=box, regions=holes, fem=fp.FemSettings(tolerance=tolerance))


def test_a_facet_through_an_arc_is_flipped_away():
    fem = fp.solve(lattice(0.02)).fem
    assert fem.ever_absorbed == pytest.approx(1) and imbalance(fem) < 1e-9 and not fem.warnings


def test_the_estimate_covers_a_mean_time_far_before_the_first_output():
    coarse, fine = solved_twice(lattice(0.01, rows=4), tighter=30)
    assert fine.mean_arrival_time < 0.003
    assert largest_difference(coarse, fine) < coarse.error_estimate < 1e-2


@pytest.mark.parametrize("seed", [3, 9, 29])
def test_the_estimate_covers_the_error_in_random_media(seed):
    coarse, fine = solved_twice(random_case(seed), tighter=30)
    assert not coarse.warnings
    assert 0 < largest_difference(coarse, fine) < 2 * coarse.error_estimate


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
