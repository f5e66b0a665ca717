"""Particles in an image that has reservoirs, or an axis."""

import numpy as np
import pytest
from images import HELD, ROUND, crank_cylinder, image_case
from support import largest, slow_but

import fpcloak as fp
from fpcloak.particles.scheme_choice import scheme_for

LOOSE = {"particles_tolerance": 0.02}


def test_a_cylinder_releases_by_cranks_series_and_a_slab_does_not():
    times, image = np.array([0.01, 0.05, 0.2]), np.ones((2, 2), int)
    keys = {"box_right": "absorbing", "source_kind": "uniform", "output_times": times.tolist()}
    keys |= LOOSE | {"particles_count": 4000}
    for shape, is_round in ((ROUND, True), ({}, False)):
        found = fp.simulate(image_case(image, **keys, **shape)).particles
        deviations = (found.absorbed - crank_cylinder(times)) / found.stderr(found.absorbed)
        assert (largest(deviations) < 3.5) == is_round


def depot(dimension=2, concentration=1.0, **changes):
    """A held voxel with convex edges, which touches a reactive wall and a well."""
    image = np.ones((4,) * dimension, int)
    image[(1,) * (dimension - 2) + (0, 1)] = 2
    image[..., 2] = 3
    held = {"boundary": {"concentration": concentration}, "name": "depot"}
    labels = {1: 1.0, 2: held, 3: {"diffusivity": 0.5, "potential": -1.0}}
    return image_case(image, labels, **LOOSE | {"box_top": 4.0, "output_times": [0.3]} | changes)


@pytest.mark.parametrize("name", slow_but(["plane", "round", "solid"], "round"))
def test_a_skin_takes_the_steady_flux_that_its_decay_would(name):
    keys = {"plane": {}, "round": ROUND, "solid": {"dimension": 3}}[name] | {"output_times": [3]}
    (supply,) = scheme_for(case := depot(**keys)).supplies
    fine = {"fem_mesh_size": 1 / (24 if name == "solid" else 128)}
    found = fp.solve(depot(medium_decay=1 / supply.delay, **keys, **fine)).fem.permeation
    flux, loss = -found["depot"].steady_flux, found["top"].steady_flux
    assert supply.rate * case.amount_unit == pytest.approx(flux, rel=0.02)
    in_skin = supply.skin_amounts.sum() / supply.delay
    assert (supply.rate - in_skin) * case.amount_unit == pytest.approx(loss, rel=0.1)


def test_a_slow_transfer_starts_on_the_true_area_of_its_faces():
    slow = {"box_top": HELD | {"transfer": 0.5}}
    case = image_case(np.ones((2, 2), int), **slow, **ROUND, **LOOSE)
    (supply,) = scheme_for(case).supplies
    assert supply.rate * case.amount_unit == pytest.approx(2 * 0.5 * np.pi)
    assert np.mean(supply.points[:, 0] + 0.5) == pytest.approx(2 / 3, abs=0.005)


def test_a_held_voxel_supplies_what_the_elements_find_and_no_other_concentration_does():
    found = fp.simulate(depot(particles_count=2000)).particles
    for concentration, agrees in ((1.0, True), (1.5, False)):
        fem = fp.solve(depot(concentration=concentration)).fem
        deviations = [
            (found.absorbed_by_wall[sink] - own) / found.absorbed_stderr[sink]
            for sink, own in fem.absorbed_by_wall.items()
        ]
        assert (largest(deviations) < 3.5) == agrees
