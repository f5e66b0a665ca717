import numpy as np
import pytest
from support import case, imbalance, largest

import fpcloak as fp


def mismatch(**changes):
    result = fp.solve(case(**changes))
    assert not result.fem.warnings
    assert imbalance(result.fem) < 1e-9
    return largest(result.fem.arrival_map - result.free.arrival_map)


@pytest.mark.parametrize("kind", ["nonlinear", "linear"])
@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_an_aligned_ito_cloak_is_exact(kind, epsilon, tolerance):
    cloak = {"cloak_kind": kind, "cloak_epsilon": epsilon, "cloak_centre": [0.14, -0.1]}
    units = {"box_size": 2, "box_diffusivity": 0.3}
    assert mismatch(cloak_clock="aligned", fem_tolerance=tolerance, **cloak, **units) < tolerance


def test_an_aligned_sphere_is_exact():
    assert mismatch(cloak_clock="aligned", box_dimension=3) < 1e-3


@pytest.mark.parametrize(
    "change",
    [
        {"cloak_clock": "none"},
        {"dynamics_form": "fick"},
        {"dynamics_form": "stratonovich"},
        {"source_kind": "point", "source_position": [0.4, 0.3], "output_times": [0.5]},
    ],
)
def test_without_the_clock_the_form_or_the_direction_it_is_not(change):
    assert mismatch(**{"cloak_clock": "aligned"} | change) > 0.005


def test_inside_an_aligned_cloak_the_density_is_the_free_one_times_the_weight():
    """With w = w_rad·D_yy/D0, from the printed formulas of the paper's tensor."""
    plain = case(output_times=[0.2], fem_tolerance=1e-6)
    r, angle = 0.32, np.linspace(0, 2 * np.pi, 11)
    points = r * np.column_stack([np.sin(angle), np.cos(angle)])
    beta, ratio = 1 - 0.25**2 / 0.35**2, 1 - 0.25**2 / r**2
    along_y = beta * (ratio * np.cos(angle) ** 2 + np.sin(angle) ** 2 / ratio)
    free = fp.solve(plain.updated({"cloak.kind": "none"})).fem.density_at(points, 0.2)
    aligned = fp.solve(plain.updated({"cloak.clock": "aligned"})).fem.density_at(points, 0.2)
    assert aligned == pytest.approx(free * along_y * np.exp(plain.radial.at([r])[2]), rel=1e-4)


def test_the_trace_clock_has_no_lag_and_a_small_mismatch():
    keys = {"cloak_epsilon": 0.05, "output_times": np.geomspace(0.02, 2, 40).tolist()}
    assert 0.006 < mismatch(cloak_clock="trace", **keys) < 0.007
    fem = fp.solve(case(cloak_clock="trace", fem_tolerance=1e-6, **keys)).fem
    assert fem.mean_arrival_time == pytest.approx(0.5, abs=1e-6)


def test_a_matched_gain_is_found_under_a_clock():
    keys = {"cloak_clock": "aligned", "dynamics_form": 0.3, "cloak_epsilon": 0.1}
    result = fp.solve(case(cloak_gain="matched", **keys))
    assert result.case.cloak.gain > 1.005
    assert result.fem.mean_arrival_time == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("clock", ["none", "trace", "aligned"])
def test_the_estimate_covers_the_mass_on_its_way_into_a_trap(clock):
    """A tighter tolerance moves the cut deeper, and so shortens that way."""
    keys = {"cloak_clock": clock, "dynamics_form": 1, "output_times": [0.02, 0.1]}
    keys |= {"fem_small_fractions": False, "fem_max_unknowns": 8000}
    coarse, fine = (fp.solve(case(fem_tolerance=each, **keys)).fem for each in (1e-4, 1e-9))
    assert largest(coarse.trapped - fine.trapped) < (
        coarse.error_estimate if clock != "none" else 1e-6
    )
