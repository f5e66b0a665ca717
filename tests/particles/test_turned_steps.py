"""No wall or axis is special to the particles, so a turned or mirrored case has the same errors."""

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.model.box import WALLS
from fpcloak.particles.scheme_choice import scheme_for

COUNT = 4096


def towards(wall, dimension=2, others=(), **keys):
    """A field and a disc, laid out by the height above the wall that absorbs."""
    axis, side = divmod(WALLS.index(wall), 2)
    height = f"(0.5 + {1 - 2 * side}*{'xyz'[axis]})"
    walls = dict.fromkeys(WALLS[: 2 * dimension], "reflecting")
    walls |= dict.fromkeys((wall, *others), "absorbing")
    centre = 0.3 * (2 * side - 1) * np.eye(dimension)[axis]
    general = {
        "medium": fp.Medium(diffusivity=f"1 + 3*{height}^2"),
        "regions": [fp.Disc(centre.tolist(), 0.12, diffusivity=0.5)],
        "source": fp.Source("uniform"),
    }
    return fp.Case(box=fp.Box(dimension=dimension, **walls), times=[0.05], **general | keys)


def steps_of(case):
    return scheme_for(case).run(0, COUNT, 0, np.zeros(1, np.uint8)).steps[0] / COUNT


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_steps_are_as_many_whichever_wall_absorbs(dimension):
    cases = [towards(wall, dimension) for wall in WALLS[: 2 * dimension]]
    assert len({scheme_for(case).tables[0].limits[:-2] for case in cases}) == 1
    steps = [steps_of(case) for case in cases]
    assert np.ptp(steps) < 0.06 * np.mean(steps)


def test_and_whichever_two_do():
    steps = [steps_of(towards(wall, others=[other])) for wall, other in (WALLS[:2], WALLS[2:4])]
    assert steps[0] == pytest.approx(steps[1], rel=0.06)


def test_they_are_not_if_the_disc_is_moved_from_the_wall():
    far = [fp.Disc([0, 0.3], 0.12, diffusivity=0.5)]
    assert steps_of(towards("bottom", regions=far)) != pytest.approx(
        steps_of(towards("bottom")), rel=0.06
    )


def test_a_plain_box_absorbs_as_near_to_any_wall_that_faces_the_source():
    def skin(sink, source):
        walls = dict.fromkeys(WALLS[:4], "reflecting") | {sink: "absorbing"}
        case = fp.Case(box=fp.Box(**walls), source=fp.Source(wall=source), times=[0.01])
        return scheme_for(case).tables[0].skin

    assert skin("bottom", "top") == skin("top", "bottom") == skin("right", "left")
    assert skin("bottom", "top") > skin("bottom", "left") == skin("right", "top")
