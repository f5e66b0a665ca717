"""Which images go on their own grid, and what is refused there."""

import numpy as np
import pytest
from images import PORES, blobs, image_case

import fpcloak as fp

PLANE, STACK = blobs((96, 96), 1.5, 0.7), blobs((8, 8, 8), 1, 0.7)
SPECKS = blobs((32, 32), 0.1, 0.5)


@pytest.mark.parametrize(
    ("image", "keys", "tolerance"),
    [
        (STACK, {}, 0.02),
        (PLANE, {}, 0.01),
        (SPECKS, {"labels": {0: 0.5, 1: 1.0}}, 0.01),
        (blobs((600, 600), 1, 0.7), {"fem_tolerance": 1e-3}, 1e-3),
        (PLANE[:12, :12], {}, None),
        (PLANE[:48], {"fem_tolerance": 1e-4}, None),
        (PLANE[:48], {"fem_image_grid": False}, None),
        (PLANE[:48], {"medium_drift": [0, -1]}, None),
        (PLANE[:48], {"medium_potential": "y"}, None),
        (SPECKS, {"labels": {0: 1e-3, 1: 1.0}}, None),
    ],
)
def test_the_grid_is_taken_where_it_is_faster(image, keys, tolerance):
    case = image_case(image, **{"fem_image_grid": None} | keys)
    assert (case.fem.tolerance if case.voxels else None) == tolerance


def test_defaults_follow_a_changed_route():
    case = image_case(PLANE[:48], fem_image_grid=None)
    meshed = case.updated({"medium.drift": [0, -1]})
    assert (case.fem.tolerance, meshed.fem.tolerance) == (0.01, 1e-4)
    assert (case.particles.count, meshed.particles.count) == (50_000, 200_000)


BALL = {"shape": "ball", "centre": [0, 0, 0], "radius": 0.1, "boundary": "absorbing"}
IN_A_GRAIN = (np.argwhere(STACK == 0)[0][::-1] + 0.5) / 8 * [1, -1, 1] + [-0.5, 0.5, -0.5]
REFUSED = {
    "medium.drift": {"medium_drift": [0, -1, 0]},
    "medium.potential must be one number in each voxel": {"medium_potential": "y"},
    "region": {"region": [BALL]},
    "dynamics.mass": {"dynamics_mass": 0.01},
    "particles.scheme": {"particles_scheme": "paper"},
    "fem.image_grid = false": {"fem_image_grid": False},
    "source.density must be a map": {"source_kind": None, "source_density": "1 + x"},
    "same voxels": {"medium_decay": {"values": 1.0 + STACK[:4], "interpolation": "pixels"}},
    "no medium": {"source_kind": "point", "source_position": IN_A_GRAIN.tolist()},
    "leave no medium": {"labels": {0: "reflecting", 1: "absorbing"}},
    "walls must lie between": {"medium_diffusivity.extent": [-0.55, 0.55, -0.5, 0.5, -0.5, 0.5]},
    "poorest": {"labels": {0: {"potential": 30.0}, 1: 1.0}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_a_stack_cannot_have_is_named(message):
    with pytest.raises(fp.InputError, match=message):
        image_case(STACK, **REFUSED[message]).check_source()


def test_the_grid_needs_an_image():
    with pytest.raises(fp.InputError, match=r"fem\.image_grid = true needs an image"):
        fp.Case(medium=fp.Medium("2 + x"), fem=fp.FemSettings(image_grid=True))


def test_a_stack_that_will_not_fit_is_refused_with_a_crop_that_will(monkeypatch):
    monkeypatch.setattr("fpcloak.fem.image.subdivision.memory_per_rank", lambda comm: 2e7)
    image = blobs((48, 48, 48), 2, 0.6)
    with pytest.raises(
        fp.InputError, match=r"48 × 48 × 48 .* crop = \d+, or use \d+ ranks"
    ) as said:
        fp.transport(image_case(image, PORES), across="z", method="solve")
    side = int(str(said.value).split("crop = ")[1].split(",")[0])
    cropped = image_case(image, **{"medium_diffusivity.crop": side})
    assert side > 10 and fp.transport(cropped, across="z", method="solve").fem.conductance > 0
