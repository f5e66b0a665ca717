"""The picture of the medium shows what the solvers see."""

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.report.cut import Cut

BOX = fp.Box(size=[20, 10], diffusivity=3.0, bottom=0.5)


def drawn(cut, kind):
    line = cut.outlines[kind]
    return line[np.isfinite(line[:, 0])]


def test_fields_holes_and_walls_are_in_the_cases_units():
    medium = fp.Medium(["2 + y/10", 0.5, 4], drift=["y", -2], potential="y/5")
    regions = [
        fp.Disc([-5, 1], 1, boundary="absorbing", name="trap"),
        fp.Rectangle([5, 0], 2, diffusivity=7),
    ]
    cut = Cut(fp.Case(box=BOX, medium=medium, regions=regions))
    points = np.array([[0.0, 2], [5, 0], [-5, 1]])
    tensors = cut.diffusivity(points)
    np.testing.assert_allclose(tensors[:2], [[[2.2, 0.5], [0.5, 4]], 7 * np.eye(2)])
    np.testing.assert_allclose(cut.field("drift", points)[0], [2, -2])
    assert cut.field("potential", points)[0] == pytest.approx(0.4) and np.isnan(tensors[2]).all()
    np.testing.assert_allclose(np.linalg.norm(drawn(cut, "absorbing") - [-5, 1], axis=1), 1)
    np.testing.assert_allclose(np.abs(drawn(cut, "interface") - [5, 0]), 1, atol=1e-12)
    assert (drawn(cut, "reactive")[:, 1] == -5).all() and (
        drawn(cut, "reflecting")[:, 1] == 5
    ).all()
    assert cut.sink_places["trap"] == pytest.approx([-5, 2], abs=0.05)


@pytest.mark.parametrize("medium", [fp.Medium(), fp.Medium(drift=[0, -1])])
def test_a_radial_cloak_has_the_papers_tensor(medium):
    cut = Cut(fp.Case(box=BOX, medium=medium, cloak=fp.NonlinearCloak(2, 4, centre=[1, 0])))
    beta, ratio = 1 - 2**2 / 4**2, 1 - 2**2 / 3**2
    beside, in_core, outside = cut.diffusivity(np.array([[4.0, 0], [1, 1], [8, 0]]))
    np.testing.assert_allclose(beside, 3 * beta * np.diag([ratio, 1 / ratio]), atol=1e-12)
    assert np.isnan(in_core).all() and (outside == 3 * np.eye(2)).all()


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_clocks_and_the_gain_are_drawn(dimension):
    def tensors(clock):
        cloak = fp.NonlinearCloak(0.2, 0.4, clock=clock, gain=2)
        case = fp.Case(box=fp.Box(diffusivity=3, dimension=dimension), cloak=cloak)
        return Cut(case).diffusivity(np.array([[0.1, 0.25], [-0.3, 0.05]]))

    np.testing.assert_allclose(tensors("aligned")[:, 1, 1], 6)
    np.testing.assert_allclose(np.einsum("pii->p", tensors("trace")), 6 * dimension)


def test_the_first_row_of_a_map_is_drawn_on_top():
    steps = {"values": [[1.0, 1.0], [5.0, 5.0]], "interpolation": "pixels"}
    cut = Cut(fp.Case(medium=fp.Medium(steps)))
    assert cut.diffusivity(np.array([[0, 0.3], [0, -0.3]]))[:, 0, 0].tolist() == [1, 5]


def test_in_3d_the_plane_meets_the_most_balls():
    balls = [([-0.3, 0, 0.3], 0.1), ([0.1, 0, 0.36], 0.1), ([0, 0.3, 0], 0.05)]
    regions = [fp.Disc(*ball, boundary=2.0) for ball in balls]
    cut = Cut(fp.Case(box=fp.Box(dimension=3), regions=regions))
    assert cut.plane.through[2] == pytest.approx(0.3) and set(cut.sink_places) == {
        "region-1",
        "region-2",
    }
    assert drawn(cut, "reactive")[:, 0].max() == pytest.approx(0.1 + 0.08)


@pytest.mark.parametrize(
    ("parts", "lost", "outside"),
    [
        ({"medium": fp.Medium(lambda x, y: 2 + y)}, "medium.diffusivity", np.nan),
        ({"cloak": fp.MapCloak(0.1, 0.2, lambda rho: 0.1 + rho / 2)}, "cloak", 1),
    ],
)
def test_a_function_that_is_gone_is_left_blank_and_the_rest_is_drawn(parts, lost, outside):
    case = fp.Case(regions=[fp.Disc([0.3, 0.3], 0.1, diffusivity=4)], **parts)
    cut = Cut(fp.Case.from_dict(case.to_dict()))
    assert cut.lost == [lost]
    found = cut.diffusivity(np.array([[0.3, 0.3], [-0.3, 0.3], [0.15, 0]]))[:, 0, 0]
    np.testing.assert_array_equal(found, [4, outside, np.nan])
