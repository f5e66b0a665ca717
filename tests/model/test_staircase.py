"""A result says that its error leaves out the staircase, where a sink or a neck is narrow."""

import numpy as np
import pytest
from images import PORES, ball, blobs, image_case

import fpcloak as fp
from fpcloak.report.image_wording import staircase_warnings

SINKS = PORES | {2: {"boundary": "absorbing", "name": "trap"}}


def capped_ball(count, half_angle):
    places = (np.indices((count,) * 3) + 0.5) / count - 0.5
    radii = np.linalg.norm(places, axis=0)
    return np.where(radii < 0.47, 1, 2 * (places[0] > radii * np.cos(half_angle)))


def plate_with_a_hole(dimension, width):
    across, *along = np.indices((32,) * dimension) - 15.5
    is_open = (np.abs(across) > 1) | (np.linalg.norm(along, axis=0) < width / 2)
    return np.moveaxis(is_open, 0, -2).astype(int)


def with_trap(shape, where):
    image = np.ones(shape, int)
    image[where] = 2
    return image


IMAGES = {
    "small cap": (capped_ball(48, 0.2), "sink 'trap'"),
    "large cap": (capped_ball(48, 0.8), None),
    "small ball": (2 - ball(16, 0.2), "sink 'trap'"),
    "large ball": (2 - ball(32, 0.3), None),
    "large ball through a wall": (np.roll(2 - ball(32, 0.3), 16, axis=2), None),
    "one pixel": (with_trap((32, 32), (9, 9)), "sink 'trap'"),
    "line": (with_trap((24, 24, 24), (9, 9)), "sink 'trap'"),
    "flat layer": (with_trap((24, 24, 24), 9), None),
    "narrow hole": (plate_with_a_hole(3, 5), "necks"),
    "wide hole": (plate_with_a_hole(3, 14), None),
    "narrow slit": (plate_with_a_hole(2, 3), "necks"),
    "wide slit": (plate_with_a_hole(2, 14), None),
    "fine pores": (blobs((48, 48, 48), 1.2, 0.5), "necks"),
    "coarse pores": (blobs((64, 64, 64), 4, 0.6), None),
}


@pytest.mark.parametrize("name", IMAGES)
def test_only_narrow_places_warn(name):
    image, place = IMAGES[name]
    keys = {"box_left": "periodic", "box_right": "periodic", "box_bottom": "absorbing"}
    warnings = staircase_warnings(image_case(image, SINKS, source_kind="uniform", **keys))
    assert [place in text for text in warnings] == [True] * bool(place)


def test_a_point_source_behind_a_neck_warns_however_small_its_chamber():
    image = np.zeros((40, 60), int)
    image[:, :40], image[19:21, 40:46], image[14:26, 46:58] = 1, 1, 1
    case = image_case(image, box_left="absorbing", source_kind="uniform")
    in_chamber = case.updated({"source.kind": "point", "source.position": [0.37, 0.0]})
    assert staircase_warnings(in_chamber) and not staircase_warnings(case)


@pytest.mark.parametrize("on_grid", [True, False])
def test_results_carry_it_on_the_grid_and_on_a_mesh(on_grid):
    case = image_case(plate_with_a_hole(2, 3), fem_image_grid=on_grid, fem_tolerance=0.01)
    across = fp.transport(case, across="y", method="solve")
    arrivals = fp.solve(case.updated({"box.bottom": "absorbing"}))
    for result in (across, arrivals):
        assert "leaves out the staircase" in " ".join(result.warnings)
