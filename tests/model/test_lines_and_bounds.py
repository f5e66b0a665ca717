"""Cases in 1D, boxes away from the origin, and what the whole equation refuses."""

from dataclasses import replace

import numpy as np
import pytest
from support import largest

import fpcloak as fp

LINE = fp.Box(bounds=[[0, 2]])
X = np.linspace(0, 2, 41)
CENTRES = (X[1:] + X[:-1]) / 2


def rows(*columns, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (rows(np.exp(CENTRES)), {}),
        ("D\n" + rows(np.exp(CENTRES)), {}),
        ("x,D\n" + rows(X, np.exp(X)), {}),
        ("D (um2/s);x (um)\n" + rows(np.exp(X[::-1]), X[::-1], separator=";"), {}),
        (rows(X, np.exp(X), separator=" "), {}),
        ("depth,error,D\n" + rows(X, 0 * X, np.exp(X)), {"coordinates": ["depth"], "column": "D"}),
    ],
)
def test_a_column_is_a_map_from_left_to_right(text, keys, tmp_path):
    (tmp_path / "d.csv").write_text(text + "\n")
    case = fp.Case(box=LINE, medium=fp.Medium({"file": tmp_path / "d.csv", **keys}))
    result = fp.solve(case)  # under Itô, T = ∫ (2 − x)/D dx
    assert result.fem.mean_arrival_time == pytest.approx(1 + np.exp(-2), rel=1e-4)
    assert "values 1" in str(result) and "laid on x = 0 to 2" in " ".join(str(result).split())


@pytest.mark.parametrize("given", [np.exp(CENTRES), np.exp, lambda x: [np.exp(x)], "exp(x)"])
def test_a_field_in_1d_may_be_an_array_or_a_function(given):
    fem = fp.solve(fp.Case(box=LINE, medium=fp.Medium(given))).fem
    assert fem.exit_time_at(0.0) == pytest.approx(1 + np.exp(-2), rel=1e-4)


def moved(shift):
    x, y = shift
    grid = np.linspace(-0.5, 0.5, 9)
    energy = {"values": np.cos(2 * np.pi * grid[1:]) + grid[1:, None] ** 2}
    return {
        "a cloak": {
            "cloak": fp.NonlinearCloak(0.2, 0.3),
            "source": fp.Source("point", [x + 0.3, y + 0.4]),
        },
        "a diamond": {"cloak": fp.DiamondCloak(0.2, 0.3)},
        "fields": {
            "medium": fp.Medium(f"1 + (y - {y})^2", lambda a, b: [b - y, 0 * a], energy),
            "regions": [fp.Disc([x + 0.45, y], 0.2, membrane=2, decay=f"1 + y - {y}")],
        },
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", moved([0, 0]))
def test_bounds_only_move_the_coordinates(name):
    shift, points = np.array([1000.0, -3.0]), np.array([[0.4, 0.1], [-0.3, -0.45]])
    box = fp.Box(bounds=shift[:, None] + [-0.5, 0.5])
    here, there = (
        fp.solve(fp.Case(**moved([0, 0])[name])),
        fp.solve(fp.Case(box=box, **moved(shift)[name])),
    )
    assert largest(here.fem.arrival - there.fem.arrival) < 1e-4
    assert there.free.arrival == pytest.approx(here.free.arrival, abs=1e-9)
    assert there.bin_centres == pytest.approx(here.bin_centres + 1000)
    assert there.fem.steady_at(points + shift) == pytest.approx(here.fem.steady_at(points), 1e-3)
    assert there.fem.arrival_at([1000.2], 0.5) == pytest.approx(
        here.fem.arrival_at([0.2], 0.5), 1e-3
    )
    assert np.array(there.fem.to_pyvista().center[:2]) == pytest.approx(shift)
    with pytest.raises(fp.InputError, match=r"which has x from 999\.5 to 1000\.5"):
        there.fem.density_at(points, 0.5)


def test_a_box_keeps_its_interface():
    box = replace(fp.Box(bounds=[[0, 2], [1, 2]]), diffusivity=3)
    assert box.bounds.tolist() == [[0, 1], [2, 2]] and box.sides == (2, 1)
    assert fp.Box(2).bounds.tolist() == [[-1, -1], [1, 1]]
    line = fp.Case(cloak=fp.NoCloak()).updated({"box.dimension": 1, "box.bounds": [[0, 3]]})
    assert line.box.walls == {"left": "reflecting", "right": "absorbing"} and line.box.sides == (3,)


def test_a_hole_that_is_called_decay_keeps_its_name():
    hole = fp.Disc([0, 0], 0.1, boundary="absorbing", name="decay")
    named, other = (fp.solve(fp.Case(regions=[replace(hole, name=n)])).fem for n in ("decay", "b"))
    assert named.passage["decay"] == other.passage["b"]
    with pytest.raises(fp.InputError, match="Rename the hole"):
        fp.Case(regions=[hole], medium=fp.Medium(decay=1))
    rock = replace(hole, boundary="reflecting")
    assert (
        fp.solve(fp.Case(regions=[rock], medium=fp.Medium(decay=1))).fem.passage["decay"].share
        > 0.3
    )


DISC = {"shape": "disc", "centre": [0, 0], "radius": 0.2}
MASK = np.eye(3).tolist()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"box": {"bounds": [[0, 1]], "size": 2}}, "takes the place of box.size"),
        ({"box": {"bounds": [[1, 0]]}}, "box.bounds must be .low, high."),
        ({"box": {"bounds": [[0, 1]], "dimension": 2}}, "box.bounds must be .* for 2 axes"),
        ({"box": {"bounds": [[1e9, 1e9 + 1]]}}, "Subtract an offset"),
        ({"box": {"dimension": 1, "top": "absorbing"}}, "exist only in 2D and 3D"),
        ({"box": {"dimension": 1}, "cloak": {"kind": "linear"}}, 'cloak.kind = "none"'),
        ({"box": {"dimension": 1}, "region": [DISC | {"decay": 1}]}, '"interval" in 1D'),
        ({"box": {"dimension": 1}, "medium": {"drift": "y"}}, "'y' is unknown"),
        ({"box": {"dimension": 1, "left": "absorbing"}}, "lies on the left wall"),
        ({"box": {"dimension": 1}, "source": {"wall": "top"}}, "one of left, right"),
        ({"source": {"wall": "lefft"}}, "Did you mean 'left'"),
        (
            {"source": {"wall": "a"}, "region": [DISC | {"name": "a", "decay": 1}]},
            "no hole or curve",
        ),
        (
            {"source": {"wall": "a"}, "region": [DISC | {"name": "a", "boundary": "absorbing"}]},
            "at once",
        ),
        ({"source": {"wall": "left", "kind": "uniform"}}, "source.wall means nothing"),
        ({"medium": {"decay": -1}}, "medium.decay must be at least 0"),
        ({"region": [DISC | {"decay": "x"}]}, "region.1.decay is -"),
        ({"medium": {"decay": "1 + y"}, "cloak": {}}, "a medium.decay that varies"),
        ({"region": [DISC | {"boundary": 1, "membrane": 1}]}, "has no region.membrane"),
        ({"region": [DISC | {"radius": 2, "membrane": 1}]}, "membrane would do nothing"),
        ({"region": [DISC | {"diffusivity": [2, 0, 1], "membrane": 1}]}, "where a current runs"),
        (
            {"region": [DISC | {"membrane": 1}], "source": {"kind": "point", "position": [0.2, 0]}},
            "on a membrane",
        ),
        ({"region": [DISC | {"radius": 0.6, "potential": "x"}]}, "region.1.potential differs"),
        (
            {"medium": {"potential": {"values": MASK, "labels": {0: 0, 1: {"membrane": 1}}}}},
            "Only the labels of",
        ),
        (
            {"medium": {"diffusivity": {"values": MASK, "labels": {0: 1, 1: {"membran": 1}}}}},
            "Did you mean 'membrane'",
        ),
    ],
)
def test_what_cannot_be_computed_is_refused_by_name(tables, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(fp.Case.from_dict(tables))


@pytest.mark.parametrize("term", ["decay", "membrane", "potential"])
def test_steps_of_a_fixed_dt_refuse_what_they_cannot_follow(term):
    case = fp.Case.from_dict({"region": [DISC | {term: 1}], "particles": {"scheme": "paper"}})
    with pytest.raises(fp.InputError, match=f"fixed dt .*{term}"):
        fp.simulate(case)
