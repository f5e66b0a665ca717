"""Particles meet their tolerance beside small sinks, in necks, and where fast voxels touch."""

import math

import numpy as np
import pytest
from images import PORES, blobs, image_case
from support import slow_but

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.image import voxel_table
from fpcloak.particles.image.sharp_edges import SharpEdges, edge_exponent


def test_the_exponents_of_known_wedges():
    """A wedge of angle θ has π/θ, or π/2θ between a sink and a wall. Kellogg gave the last."""
    assert edge_exponent(1, 2, 6, 3) == pytest.approx(1)
    assert edge_exponent(1, 1, 1, 0) == edge_exponent(1, 1, 1, 1e40) == pytest.approx(2 / 3)
    assert edge_exponent(1, 1, 0, 1e40) == pytest.approx(1 / 2)
    assert edge_exponent(30, 1, 30, 1) == pytest.approx(4 / math.pi * math.atan(30**-0.5))


def tile(dimension, name):
    """Return a period of 4 voxels, with a sink that is free, or in a reflecting plate."""
    image = np.ones((4,) * dimension, int)
    image[1] = name == "speck"
    image[(1,) * (2 if name == "line" else dimension)] = 2
    return image


def without_shorter_steps(monkeypatch):
    monkeypatch.setattr(SharpEdges, "codes", lambda _: np.zeros(0, np.int32))


@pytest.fixture
def whole_steps(monkeypatch):
    """Give a few voxels the steps that they would have in a large image."""
    monkeypatch.setattr(voxel_table, "_FEWEST_VOXELS", 1)


FEATURES = [(2, "patch", math.inf), (3, "patch", math.inf), (3, "speck", math.inf)]
FEATURES += [(3, "line", math.inf), (3, "patch", 100.0)]


@pytest.mark.usefixtures("whole_steps")
@pytest.mark.parametrize("feature", slow_but(FEATURES, FEATURES[0]), ids=str)
def test_the_mean_time_to_a_sink_of_one_voxel(feature, monkeypatch):
    """The truth is from the elements: on a mesh in 2D, and with voxels cut in 512 in 3D.

    An error of 1.4% in the mean time is one of 0.005 in A(t), which is the tolerance.
    """
    dimension, name, reactivity = feature
    labels = PORES | {2: "absorbing" if reactivity == math.inf else {"boundary": reactivity}}
    keys = {"source_kind": "uniform", "output_times": [20.0], "particles_count": 60_000}
    case = image_case(tile(dimension, name), labels, "periodic", **keys)
    finer = {"fem.image_grid": False} if dimension == 2 else {"fem.mesh_size": 1 / 32}
    truth = fp.solve(case.updated(finer)).fem.mean_arrival_time

    def error():
        return abs(fp.simulate(case).particles.passage["label-2"].mean_time / truth - 1)

    assert error() < 0.018
    without_shorter_steps(monkeypatch)
    assert error() > 0.03


@pytest.mark.slow
@pytest.mark.usefixtures("whole_steps")
def test_a_checkerboard_is_within_twice_the_tolerance(monkeypatch):
    """The truth is from a mesh that is graded towards the corners."""
    keys = {"box_left": "periodic", "box_right": "periodic", "box_bottom": "absorbing"}
    keys |= {"output_times": [0.0548], "particles_count": 30_000}
    case = image_case([[0, 1], [1, 0]], {0: 1.0, 1: 30.0}, **keys)
    truth = fp.solve(case.updated({"fem.image_grid": False, "fem.tolerance": 1e-3})).fem.absorbed
    found = fp.simulate(case)
    assert abs(found.particles.absorbed - truth) < 0.01 and not found.particles.warnings
    without_shorter_steps(monkeypatch)
    assert abs(fp.simulate(case).particles.absorbed - truth) > 0.03


def test_a_contact_that_no_step_resolves_warns_with_the_bias():
    keys = {"box_bottom": "absorbing", "output_times": [1e-7], "particles_count": 100}
    case = image_case([[0, 1], [1, 0]], {0: 1.0, 1: 1e4}, **keys)
    assert "a bias of up to 0.2" in " ".join(fp.simulate(case).warnings)


def is_plain(image, labels=PORES):
    case = image_case(image, labels, box_bottom="absorbing")
    return voxel_table.tabulate_voxels(ScaledCase.of(case), case.voxels).is_plain


def test_ordinary_pores_and_layers_keep_their_steps_and_a_lone_neck_does_not():
    plate = np.ones((12, 12, 12), int)
    plate[:, 5] = 0
    assert is_plain(blobs((32, 32, 32), 2, 0.5)) and is_plain(plate, {0: 1e-3, 1: 1.0})
    plate[5, 5, 5] = 1
    assert not is_plain(plate)
