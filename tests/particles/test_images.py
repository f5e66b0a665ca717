"""Particles in the voxels of an image."""

import numpy as np
import pytest
from images import PORES, blobs, image_case, with_inclusions
from layered import absorbed
from support import largest, slow_but

import fpcloak as fp

GEL = {"diffusivity": 0.2, "potential": -1.0, "decay": 0.5, "membrane": 3.0}
STACK = with_inclusions(blobs((12, 12, 12), 1.2, 0.7), 0.1)


@pytest.mark.parametrize("alpha", slow_but([0.0, 0.3, 1.0], 0.3))
def test_arrivals_through_a_gel_are_those_of_the_exact_layers(alpha):
    times, image = [0.02, 0.1, 0.5], np.reshape([0] * 5 + [1] * 3 + [0] * 2, (-1, 1, 1))
    keys = {"box_back": "absorbing", "box_front": "absorbing", "particles_count": 40_000}
    keys |= {"source_kind": "point", "source_position": [0.0, 0.0, -0.25], "output_times": times}
    found = fp.simulate(image_case(image, {0: 1.0, 1: GEL}, dynamics_form=alpha, **keys)).particles
    counted = np.array([found.absorbed_by_wall[wall] for wall in ("back", "front")])

    def sigmas(gel):
        layers = [{"width": 0.25}, {"width": 0.25}, {"width": 0.3} | gel, {"width": 0.2}]
        exact = absorbed(layers, 1, times, alpha).clip(min=1e-4)
        return largest((counted - exact) / found.stderr(exact))

    assert sigmas(GEL) < 3.5 and sigmas(GEL | {"membrane": 2.0}) > 5


def test_none_slips_between_cubes_that_share_an_edge_or_a_corner():
    image = (np.indices((4, 4, 4)).sum(axis=0) % 2).astype(np.uint8)
    case = image_case(image, walls="periodic", source_kind="point", source_position=[0.125] * 3)
    keys = {"box.bottom": "absorbing", "box.top": "absorbing", "particles.count": 2000}
    found = fp.simulate(case.updated(keys | {"output.times": [0.5]})).particles
    assert found.absorbed == 0 and found.steps > 1e6


MEDIA = {
    "reactive": (PORES | {2: {"boundary": 2.0}}, {}),
    "gel": (PORES | {2: GEL}, {"dynamics_form": "ito", "source_kind": "uniform"}),
    "from a grain": (PORES | {2: {"boundary": 0.0, "name": "grain"}}, {"source_wall": "grain"}),
    "flat voxels": (PORES | {2: "absorbing"}, {"box_size": [2, 1, 1.5], "box_diffusivity": 3}),
    "periodic": (PORES | {2: 1.5}, {"box_left": "periodic", "box_right": "periodic"}),
}


@pytest.mark.parametrize("name", slow_but(MEDIA, "reactive"))
def test_both_methods_agree_and_another_medium_does_not(name):
    labels, keys = MEDIA[name]
    keys = keys | {"box_bottom": "absorbing", "output_times": [0.05, 0.3, 1], "output_bins": 4}
    case = image_case(STACK, labels, particles_count=20_000, **keys)
    result = fp.compare(case)
    assert result.verdict == "agree"
    wrong = fp.solve(case.updated({"medium.diffusivity.labels.1": 1.5})).fem
    assert fp.judge(case, wrong, result.particles).verdict == "disagree"


@pytest.mark.slow
@pytest.mark.parametrize(("walls", "across"), [("reflecting", "z"), ("periodic", None)])
def test_transport_by_both_methods(walls, across):
    labels = PORES | {2: {"diffusivity": 0.3, "potential": -0.5}}
    result = fp.transport(image_case(STACK, labels, walls, particles_count=30_000), across=across)
    assert result.verdict == "agree" and all("staircase" in text for text in result.warnings)


def test_threads_change_nothing():
    case = image_case(STACK, PORES | {2: GEL}, box_bottom="absorbing", particles_count=1500)
    one, two = (fp.simulate(case, threads=threads).particles for threads in (1, 2))
    np.testing.assert_equal(vars(one.tracks), vars(two.tracks))
