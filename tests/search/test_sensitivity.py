"""Sensitivities and the gradients of free maps, against identities and ordinary solves."""

import math

import numpy as np
import pytest
from designs import between_walls, penalised

import fpcloak as fp

slow = pytest.mark.slow
REACTIVE = {"box.right": 2.0}
HOLE = {"shape": "disc", "name": "hole", "centre": [0.2, 0], "radius": 0.3, "boundary": 2.0}
PLANE = {"box.size": 2.0, "box.diffusivity": 0.7, "box.bottom": 3.0, "region": [HOLE]}
EVERYTHING = REACTIVE | {"medium.drift": [1.0], "medium.decay": 0.7}


def integral(found, values):
    sides = found.points[found.cells[:, 1:]] - found.points[found.cells[:, :1]]
    volumes = np.abs(np.linalg.det(sides)) / math.factorial(sides.shape[1])
    return volumes @ values[found.cells].mean(axis=1)


def solved(case, objective):
    result = fp.solve(case)
    if objective == "cloaking":
        return np.sqrt(np.mean((result.fem.arrival - result.free.arrival) ** 2))
    kind, sink = objective.split(".")
    return getattr(result.fem.passage[sink], kind)


def test_a_reactive_wall_has_its_part_in_the_sensitivity():
    """The share is (½ + D/κ)/(1 + D/κ), whose slope in ln D is 1/9. A constant U does nothing."""
    found = fp.sensitivity(between_walls(REACTIVE), "share.left")
    assert integral(found, found.diffusivity) == pytest.approx(1 / 9, rel=1e-6)
    assert integral(found, found.potential) == pytest.approx(0, abs=1e-9)
    assert found.points[found.on_reactive_edge, 0] == pytest.approx([1])


def line(form, **changes):
    return between_walls(EVERYTHING | {"dynamics.form": form} | changes, 2.0, 1.5)


def plane(form, **changes):
    return fp.Case().updated(PLANE | {"cloak.kind": "none", "dynamics.form": form} | changes)


UNIFORM = {"source.kind": "uniform", "source.position": None}


@pytest.mark.parametrize(
    ("case", "objective"),
    [
        (line("ito"), "mean_time.right"),
        (line("stratonovich", **UNIFORM), "share.decay"),
        (line("fick"), "share.left"),
        pytest.param(line("transformed"), "mean_time.decay", marks=slow),
        pytest.param(plane("stratonovich"), "share.hole", marks=slow),
        pytest.param(plane("ito", **{"medium.drift": [0.5, -1]}), "cloaking", marks=slow),
        pytest.param(plane("fick", **{"medium.decay": 1.0}), "mean_time.hole", marks=slow),
    ],
)
def test_the_sensitivity_matches_differences_of_ordinary_solves(case, objective):
    found, axis, step = fp.sensitivity(case, objective), "xy"[case.box.dimension - 1], 0.01
    shape = 1 + 0.5 * found.points[:, -1]
    assert abs(integral(found, found.potential)) < 1e-6 * integral(found, abs(found.potential))
    formulas = {
        "diffusivity": f"{case.box.diffusivity} * exp({{}} * (1 + 0.5*{axis}))",
        "potential": f"{{}} * (1 + 0.5*{axis})",
    }
    for name, formula in formulas.items():
        above, below = (
            solved(case.updated({f"medium.{name}": formula.format(size)}), objective)
            for size in (step, -step)
        )
        expected = (above - below) / (2 * step)
        # The map is linear in small pieces, so its error goes by its size and not by its sum.
        weighted = getattr(found, name) * shape
        assert abs(integral(found, weighted) - expected) < 2e-3 * integral(found, abs(weighted))


@pytest.mark.parametrize("form", ["ito", pytest.param("fick", marks=slow)])
def test_the_gradient_of_free_maps_at_a_reactive_wall_matches_ordinary_solves(form):
    ramp, step = np.linspace(0.5, 1.5, 4), 0.01
    free = {"medium.diffusivity": (0.1, 10), "medium.potential": (-3, 3)}

    def case(size):
        values = np.exp(ramp + size * (2 + ramp)), (1 + size) * ramp
        return line(form, **{key: {"values": each} for key, each in zip(free, values, strict=True)})

    function, point = penalised(case(0), "mean_time.right", free, roughness=0)
    above, middle, below = (solved(case(size), "mean_time.right") for size in (step, 0, -step))
    along = np.r_[(2 + ramp) / np.log(100), ramp / 6]
    expected = (above - below) / (2 * step * middle)
    assert function(point)[1] @ along == pytest.approx(expected, rel=2e-3)


def test_a_well_too_deep_for_the_gradient_is_refused():
    case = between_walls({"medium.potential": "-40 * exp(-40 * (x - 0.5)**2)"})
    with pytest.raises(fp.ComputationError, match="gradient"):
        fp.sensitivity(case, "mean_time.right")
