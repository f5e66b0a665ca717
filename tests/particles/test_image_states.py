"""States, resets and stages, by particles in an image's voxels."""

import pytest
from images import HELD, PORES, binding, blobs, by_label, gated, image_case, with_inclusions

import fpcloak as fp

LABELS = PORES | {2: {"diffusivity": 0.3, "name": "nucleus"}}


def cells(dimension):
    return with_inclusions(blobs((8,) * dimension, 1.2, 0.85, 2), 0.25)


def media(image):
    shut = {"box.bottom": "reflecting", "medium.diffusivity.labels.2.membrane": 2.0}
    opens = {"start": 0.1, "changes": {"medium.diffusivity.labels.2.potential": -1.5}}
    periodic = {"box_left": "periodic", "box_right": "periodic"}
    return {
        "binding": {"state": binding(by_label(image, 0, 30), "4+4*x"), **periodic},
        "gate": {"state": gated(12, 8, shut), "source_reset": 1.0, "dynamics_form": "ito"},
        "stage": {"stage": [opens], "dynamics_form": "stratonovich"},
        "reservoir": {"state": binding(by_label(image, 2, 20), 8), "box_top": HELD},
        "wash": {"box_top": HELD, "stage": [{"start": 0.1, "changes": {"box.top": 5.0}}]},
    }


def case_of(dimension, name):
    image = cells(dimension)
    keys = {"box_bottom": "absorbing", "output_times": [0.08, 0.3], "source_kind": "uniform"}
    keys |= {"particles_count": {2: 6000, 3: 1500}[dimension], "particles_tolerance": 0.015}
    keys["fem_mesh_size"] = 1 / {2: 40, 3: 24}[dimension]
    keys["fem_tolerance"] = {2: 0.01, 3: 0.04}[dimension]
    return image_case(image, LABELS, **keys | media(image)[name])


@pytest.mark.parametrize(
    ("dimension", "name", "wrong"),
    [
        (2, "binding", {"state.bound.rates.free": "6+4*x"}),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                (2, "gate", {"state.open.rates.shut": 24}),
                (3, "binding", {"state.bound.rates.free": 60}),
                (2, "stage", {"stage.1.start": 0.25}),
                (2, "reservoir", {"state.bound.rates.free": 40}),
                (2, "wash", {"stage.1.start": 0.2}),
            ]
        ),
    ],
)
def test_particles_agree_with_the_grid_and_not_with_a_wrong_one(dimension, name, wrong):
    case = case_of(dimension, name)
    result = fp.compare(case)
    assert result.verdict == "agree"
    elements = fp.solve(case.updated(wrong)).fem
    assert fp.judge(case, elements, result.particles).verdict == "disagree"
