"""A name only adds up what its holes take. Each of them keeps its own boundary."""

import numpy as np
import pytest

import fpcloak as fp

PIXELS = np.array([[0, 0, 0, 0], [0, 1, 0, 2], [0, 0, 0, 0], [0, 0, 0, 0]])


def shares(boundaries, names, pixels=PIXELS):
    """Of two labels, and of a disc if there is a third boundary."""
    holes = [{"boundary": kind, "name": name} for kind, name in zip(boundaries, names, strict=True)]
    image = {"values": pixels, "labels": {0: 1.0, 1: holes[0], 2: holes[1]}}
    regions = [fp.Disc([0.2, -0.25], 0.1, **hole) for hole in holes[2:]]
    settings = fp.FemSettings(1e-3)
    fem = fp.solve(fp.Case(medium=fp.Medium(diffusivity=image), regions=regions, fem=settings)).fem
    assert not fem.warnings
    return {name: passage.share for name, passage in fem.passage.items()}


def test_an_absorbing_and_a_reactive_label_with_one_name():
    assert shares(["absorbing", 2.0], "tt")["bottom"] == pytest.approx(0.0242, abs=1e-4)


@pytest.mark.parametrize(
    ("boundaries", "pixels"),
    [
        (["absorbing", "reflecting"], PIXELS),
        ([0.5, 8.0, "absorbing"], PIXELS),
        (["absorbing", 2.0], np.array([[0, 0, 0, 0], [0, 1, 2, 0], [0, 0, 0, 0], [0, 0, 0, 0]])),
    ],
)
def test_one_name_takes_the_sum_of_what_several_would(boundaries, pixels):
    count = len(boundaries)
    joined, apart = (shares(boundaries, names[:count], pixels) for names in ("ttt", "abc"))
    assert joined["bottom"] == pytest.approx(apart.pop("bottom"), abs=1e-4)
    assert joined["t"] == pytest.approx(sum(apart.values()), abs=1e-4)


def test_two_balls_with_one_name_are_refused():
    balls = [
        fp.Disc([x, 0, 0], 0.1, boundary=kind, name="t")
        for x, kind in [(-0.2, "absorbing"), (0.2, 2.0)]
    ]
    with pytest.raises(fp.InputError, match="'t' is given twice"):
        fp.Case(box=fp.Box(dimension=3), regions=balls)
