import numpy as np
import pytest
from support import case, largest

import fpcloak as fp

BETA = 1 - 0.25**2 / 0.35**2


def free_density(y, time):
    """For L = 2 and D0 = 3."""
    k = (2 * np.arange(60) + 1) * np.pi / 4
    return np.cos(np.outer(1 - y, k)) @ np.exp(-3 * k**2 * time) / 2


def test_the_density_is_the_free_one_carried_through_the_map():
    exact = case(box_size=2, box_diffusivity=3, dynamics_form=0.5, fem_tolerance=1e-7)
    free = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    rho = np.linalg.norm(free, axis=1)
    points = free * (exact.cloak.map(rho) / rho)[:, None]
    expected = free_density(free[:, 1], 0.37) / np.where(rho < 0.7, BETA, 1)
    fem = fp.solve(exact).fem
    assert largest(fem.density_at(points, 0.37) - expected) < 1e-5
    assert fem.density_at([0, 0.2], 0.37) == 0


def test_the_density_jumps_at_the_outer_radius():
    fem = fp.solve().fem
    inside, outside = fem.density_at([[0.35 - 1e-9, 0], [0.35 + 1e-9, 0]], 0.5)
    assert inside / outside == pytest.approx(1 / BETA**2, rel=1e-6)


def test_arrivals_between_the_bins_and_times():
    fem = fp.solve(case(dynamics_form="fick")).fem
    fine = fp.solve(case(dynamics_form="fick", output_times=[0.23], output_bins=1000))
    assert largest(fem.arrival_at(fine.bin_centres, 0.23) - fine.fem.arrival[0]) < 1e-4
    with pytest.warns(UserWarning, match="output.times"):
        fem.arrival_at([0], 1e-4)
    with pytest.raises(fp.InputError, match="not in the box"):
        fem.arrival_at([0.6], 0.23)


def test_the_drawn_field_holds_the_remaining_mass():
    fem = fp.solve(case(box_size=5, cloak_epsilon=1.0)).fem
    corners = fem.field.points[fem.field.cells]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(25)
    masses = fem.field.density[:, fem.field.cells].mean(axis=2) @ areas
    assert masses == pytest.approx(fem.remaining, rel=5e-3)
